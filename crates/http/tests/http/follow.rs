use std::time::Duration;

use lowwater_http::Limits;

use crate::server::Server;

#[test]
fn a_stream_follows_and_resumes_after_the_last_event() {
    let server = Server::start();
    for (topic, route) in [("a", "records"), ("b", "partitions/0/records")] {
        let produce = format!("POST /v1/topics/{topic}/raw?split=lines");
        let path = format!("/v1/topics/{topic}/{route}");
        server.ok(&produce, "1\n2");
        let mut events = server.follow(&path, &[]);
        let (first_id, first) = events.record();
        server.ok(&produce, "3");
        assert_eq!(
            [&first["value"], &events.record().1["value"], &events.record().1["value"]],
            [1, 2, 3]
        );

        let mut resumed =
            server.follow(&format!("{path}?offset=latest"), &[("last-event-id", &first_id)]);
        assert_eq!(resumed.record().1["value"], 2);
    }
}

#[test]
fn resuming_in_the_middle_of_a_page_misses_no_partition() {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"partitions":2}"#);
    server.ok("POST /v1/topics/t/raw?split=lines&partition=0", "1\n2");
    server.ok("POST /v1/topics/t/raw?split=lines&partition=1", "3\n4");
    let (mut id, mut seen) = (String::new(), Vec::new());
    for _ in 0..4 {
        let (next, record) =
            server.follow("/v1/topics/t/records", &[("last-event-id", &id)]).record();
        seen.push(record["value"].as_u64().unwrap());
        id = next;
    }
    seen.sort();
    assert_eq!(seen, [1, 2, 3, 4]);
}

#[test]
fn a_value_cannot_forge_an_event() {
    let server = Server::start();
    server.ok("POST /v1/topics/t/raw", "[\n\n1]");
    assert_eq!(server.follow("/v1/topics/t/records", &[]).record().1["value_text"], "[\n\n1]");
}

#[test]
fn a_quiet_stream_sends_comments_and_ends_with_its_topic() {
    let limits = Limits { keep_alive_interval: Duration::from_millis(5), ..Limits::default() };
    let server = Server::limited(limits);
    let accept = [("accept", "text/event-stream")];
    server.send("GET /v1/topics/t/records", &accept, "").refused("404 topic_not_found", "");
    server.ok("PUT /v1/topics/t", "");
    let mut events = server.follow("/v1/topics/t/records", &[]);
    assert_eq!([events.block().unwrap(), events.block().unwrap()], [": keep-alive"; 2]);
    server.call("DELETE /v1/topics/t", "");
    let last = events.event().unwrap();
    assert!(
        last.starts_with("event: error\ndata: {") && last.contains("topic_not_found"),
        "{last}"
    );
    assert_eq!(events.block(), None);
}
