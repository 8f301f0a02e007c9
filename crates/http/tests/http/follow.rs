use std::time::Duration;

use lowwater_http::{Limits, Options};
use lowwater_net::Seats;
use serde_json::json;

use crate::server::{Server, rest_of};

const ROUTES: [&str; 2] = ["/v1/topics/t/records", "/v1/topics/t/partitions/0/records"];
const PRODUCE: &str = "POST /v1/topics/t/raw?split=lines";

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

#[test]
fn a_stream_that_breaks_before_its_first_record_skips_nothing() {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", "");
    // The first round begins before offset 0.
    for (value, start) in (1..).zip(["offset=latest", "offset=latest", "time=2100-01-01T00:00:00Z"])
    {
        let paths = ROUTES.map(|route| format!("{route}?{start}"));
        let ids = paths.each_ref().map(|path| server.follow(path, &[]).of_type("start").0);
        for (path, id) in paths.iter().zip(&ids) {
            let opening = server.follow(path, &[("last-event-id", id)]).block().unwrap();
            assert!(opening.ends_with(&format!("\nid: {id}")), "{opening}");
        }
        server.ok(PRODUCE, value.to_string());
        for (path, id) in paths.iter().zip(&ids) {
            assert_eq!(server.follow(path, &[("last-event-id", id)]).record().1["value"], value);
        }
    }
}

#[test]
fn an_id_outlives_a_restart_but_not_its_topic() {
    let server = Server::start();
    server.ok(PRODUCE, "1\n2");
    let ids = ROUTES.map(|route| server.follow(route, &[]).record().0);
    let server = server.restart();
    for (route, id) in ROUTES.into_iter().zip(&ids).chain([(ROUTES[1], &"0".to_owned())]) {
        assert_eq!(server.follow(route, &[("last-event-id", id)]).record().1["value"], 2);
    }
    server.call("DELETE /v1/topics/t", "");
    server.ok(PRODUCE, "3\n4");
    let resume = |route, id| server.send(&format!("GET {route}"), &[("last-event-id", id)], "");
    for (route, id) in ROUTES.into_iter().zip(&ids) {
        resume(route, id).refused("400 invalid_cursor", "a deleted one");
    }
    for id in ["-2", "0@", "@0", "0@x", "18446744073709551615"] {
        resume(ROUTES[1], id).refused("400 invalid_request", "Last-Event-ID");
    }
}

#[test]
fn a_stream_tells_of_records_that_went_unread_and_goes_on() {
    let server = Server::start();
    server.ok(PRODUCE, "0\n1\n2\n3");
    let ids = ROUTES.map(|route| server.follow(route, &[]).record().0);
    server.ok("POST /v1/topics/t/partitions/0/trim", r#"{"before":3}"#);
    let expected = json!({"topic": "t", "partition": 0, "from": 1, "to": 3, "reason": "trim"});
    for (route, id) in ROUTES.into_iter().zip(&ids) {
        let mut events = server.follow(route, &[("last-event-id", id)]);
        let (after_gap, gap) = events.of_type("gap");
        assert_eq!(gap, expected);
        assert_eq!(events.record().1["value"], 3);
        assert_eq!(server.follow(route, &[("last-event-id", &after_gap)]).record().1["value"], 3);
    }
    let from_offset = format!("{}?offset=1", ROUTES[1]);
    assert_eq!(server.follow(&from_offset, &[]).of_type("gap").1, expected);
}

#[test]
fn a_stream_that_finds_no_seat_is_told_to_come_back() {
    let cors_origins = vec!["https://app.example".to_owned()];
    let server = Server::with(Options { seats: Seats::new(0), cors_origins, ..Options::default() });
    let ask = |accept| {
        rest_of(server.connect(&format!(
            "GET /v1/topics/t/records HTTP/1.1\r\nOrigin: https://app.example\r\n\
             Accept: {accept}\r\nLast-Event-ID: abc\r\n\r\n"
        )))
    };
    let reply = ask("text/event-stream");
    for part in [
        "HTTP/1.1 200 OK\r\n",
        "content-type: text/event-stream\r\n",
        "access-control-allow-origin: https://app.example\r\n",
        "\r\n\r\nretry: 1000\nid: abc\nevent: error\ndata: {\"status\":503,",
        "max.connections\"}\n\n",
    ] {
        assert!(reply.contains(part), "no {part:?} in {reply}");
    }
    let reply = ask("application/json");
    assert!(reply.starts_with("HTTP/1.1 503") && reply.contains("retry-after: 1\r\n"), "{reply}");
}
