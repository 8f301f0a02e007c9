use serde_json::json;

use crate::server::{Server, column};

fn commit(entries: &[(&str, u64)]) -> String {
    let entry =
        |(topic, offset): &(&str, u64)| json!({"topic": topic, "partition": 0, "offset": offset});
    json!({"offsets": Vec::from_iter(entries.iter().map(entry))}).to_string()
}

fn two_topics() -> Server {
    let server = Server::start();
    let records =
        r#"{"value":0,"timestamp":1000}{"value":1,"timestamp":2000}{"value":2,"timestamp":3000}"#;
    server.ok("POST /v1/topics/a/records", records);
    server.ok("POST /v1/topics/b/records", records);
    server
}

#[test]
fn a_commit_lasts_and_shows_its_lag() {
    let server = two_topics();
    let body = r#"{"offsets":[{"topic":"a","partition":0,"offset":1,"metadata":"note"}]}"#;
    server.ok("POST /v1/groups/g/offsets", body);
    let server = server.restart();
    let offsets = &server.get("/v1/groups/g")["offsets"];
    let row =
        ["topic", "partition", "offset", "lag", "lost", "metadata"].map(|it| column(offsets, it));
    assert_eq!(row, ["a", "0", "1", "2", "0", "note"]);
    assert_eq!(column(&server.get("/v1/groups")["groups"], "name"), "g");
}

#[test]
fn a_commit_is_all_or_none() {
    let server = two_topics();
    let send = |body: &str| server.call("POST /v1/groups/g/offsets", body);
    send(&commit(&[("a", 1), ("b", 4)])).refused("416 offset_out_of_range", "");
    send(&commit(&[("a", 1), ("c", 0)])).refused("404 topic_not_found", "");
    send(r#"{"offsets":[{"topic":"a","offset":1}]}"#).refused("400 invalid_request", "offsets[0]");
    send(r#"{"offsets":[{"topic":"a","partition":0,"offset":-1}]}"#)
        .refused("400 invalid_request", "-1");
    send("").refused("400 invalid_request", "offsets");
    server.call("GET /v1/groups/g", "").refused("404 group_not_found", "");
}

#[test]
fn a_reset_moves_a_group_to_an_end_or_a_time() {
    let server = two_topics();
    server.ok("POST /v1/groups/g/offsets", commit(&[("a", 1)]));
    let reset =
        |to| server.call("POST /v1/groups/g/reset", json!({"topic": "a", "to": to}).to_string());
    for (to, offset) in [
        (json!("latest"), "3"),
        (json!("earliest"), "0"),
        (json!(2500), "2"),
        (json!("1970-01-01T00:00:02Z"), "1"),
    ] {
        assert_eq!(column(&reset(to).json()["offsets"], "offset"), offset);
    }
    reset(json!("soon")).refused("400 invalid_request", "earliest");
}

#[test]
fn a_group_can_forget_one_topic_or_all() {
    let server = two_topics();
    server.ok("POST /v1/groups/g/offsets", commit(&[("a", 1), ("b", 2)]));
    assert_eq!(server.call("DELETE /v1/groups/g/topics/a", "").status, 204);
    assert_eq!(column(&server.get("/v1/groups/g")["offsets"], "topic"), "b");
    assert_eq!(server.call("DELETE /v1/groups/g", "").status, 204);
    server.call("DELETE /v1/groups/g", "").refused("404 group_not_found", "");
}
