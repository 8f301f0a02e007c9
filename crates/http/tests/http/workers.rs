use serde_json::{Value, json};

use crate::server::{Reply, Server, column};

/// Topic `t` with three records, and group `g` at its start.
fn subscribed() -> Server {
    let server = Server::start();
    let records =
        r#"{"value":0,"timestamp":1000}{"value":1,"timestamp":2000}{"value":2,"timestamp":3000}"#;
    server.ok("POST /v1/topics/t/records", records);
    server.ok("PUT /v1/groups/g", r#"{"topics":["t"]}"#);
    server
}

#[track_caller]
fn poll(server: &Server, body: Value) -> Value {
    server.ok("POST /v1/groups/g/poll", body.to_string())
}

/// Sends the receipt of `delivery` to `ack`, `release` or `extend`.
fn with_receipt(server: &Server, verb: &str, delivery: &Value) -> Reply {
    let body = json!({"receipt": delivery["receipt"]});
    server.call(&format!("POST /v1/groups/g/{verb}"), body.to_string())
}

fn values(delivery: &Value) -> String {
    column(&delivery["records"], "value")
}

fn committed(server: &Server) -> String {
    column(&server.get("/v1/groups/g")["offsets"], "offset")
}

#[test]
fn a_subscription_starts_where_it_is_told_and_never_moves_a_group() {
    let server = subscribed();
    for (group, start, offset) in [
        ("a", json!("earliest"), "0"),
        ("b", json!("latest"), "3"),
        ("c", json!(2500), "2"),
        ("d", json!("1970-01-01T00:00:02Z"), "1"),
        ("g", json!("latest"), "0"),
    ] {
        let body = json!({"topics": ["t"], "start": start}).to_string();
        let reply = server.ok(&format!("PUT /v1/groups/{group}"), body);
        assert_eq!(reply["name"], group);
        assert_eq!(column(&reply["offsets"], "offset"), offset, "{start}");
    }
}

#[test]
fn a_refused_subscription_or_poll_makes_no_group() {
    let server = subscribed();
    let (put, poll) = ("PUT /v1/groups/new", "POST /v1/groups/new/poll");
    for (line, body, expected, words) in [
        (put, "", "400 invalid_request", "topics"),
        (put, r#"{"topics":[]}"#, "400 invalid_request", "at least one"),
        (put, r#"{"topics":"t"}"#, "400 invalid_request", "an array"),
        (put, r#"{"topics":["t"],"start":"soon"}"#, "400 invalid_request", "earliest"),
        (put, r#"{"topics":["t","u"]}"#, "404 topic_not_found", "\"u\""),
        (poll, "", "404 group_not_found", "subscribe"),
        (poll, r#"{"topics":["t","u"]}"#, "404 topic_not_found", "\"u\""),
        (poll, r#"{"topic":"t"}"#, "400 unknown_field", "did you mean \"topics\""),
        (poll, r#"{"topics":["t"],"lease":0}"#, "400 invalid_request", "lease"),
        (poll, r#"{"topics":["t"],"max_records":0}"#, "400 invalid_request", "max_records"),
        (poll, r#"{"topics":["t"],"ack":7}"#, "400 invalid_request", "a string"),
        (poll, r#"{"topics":["t"],"ack":"stale"}"#, "409 lease_lost", "poll again"),
    ] {
        server.call(line, body).refused(expected, words);
    }
    assert_eq!(column(&server.get("/v1/groups")["groups"], "name"), "g");
}

#[test]
fn a_worker_can_pass_the_last_receipt_blindly() {
    let server = subscribed();
    server.call("DELETE /v1/groups/g", "");
    let mut last = json!({"receipt": null});
    for expected in ["0 1", "2", "", ""] {
        last = poll(&server, json!({"topics": ["t"], "max_records": 2, "ack": last["receipt"]}));
        assert_eq!(values(&last), expected);
    }
    assert_eq!(last, json!({"records": [], "receipt": null, "attempts": 0, "gaps": []}));
    assert_eq!(committed(&server), "3");
}

#[test]
fn a_poll_takes_a_size_and_a_form_for_values() {
    let delivery = poll(&subscribed(), json!({"max_bytes": 1, "values": "base64"}));
    assert_eq!(column(&delivery["records"], "value_base64"), "MA==");
}

#[test]
fn leased_records_go_to_nobody_else_until_they_are_released() {
    let server = subscribed();
    let first = server.ok("POST /v1/groups/g/poll", "");
    assert_eq!((values(&first).as_str(), &first["attempts"]), ("0 1 2", &json!(1)));
    assert_eq!(values(&poll(&server, json!({}))), "");
    assert_eq!(with_receipt(&server, "release", &first).status, 200);
    let second = poll(&server, json!({}));
    assert_eq!((values(&second).as_str(), &second["attempts"]), ("0 1 2", &json!(2)));
    assert_eq!(committed(&server), "0");
}

#[test]
fn a_lease_that_ran_out_is_lost_and_its_records_come_again() {
    let server = subscribed();
    let first = poll(&server, json!({"lease": "1h"}));
    assert_eq!(with_receipt(&server, "extend", &first).json()["lease_ms"], 3_600_000);
    let shorten = json!({"receipt": first["receipt"], "lease": 1}).to_string();
    assert_eq!(server.ok("POST /v1/groups/g/extend", shorten)["lease_ms"], 1);
    assert_eq!(values(&poll(&server, json!({"wait": "1h"}))), "0 1 2");
    for verb in ["ack", "release", "extend"] {
        with_receipt(&server, verb, &first).refused("409 lease_lost", "poll again");
    }
    let stale = json!({"ack": first["receipt"]}).to_string();
    server.call("POST /v1/groups/g/poll", stale).refused("409 lease_lost", "");
    assert_eq!(committed(&server), "0");
}

#[test]
fn an_unknown_receipt_is_a_lost_lease_whatever_its_form() {
    let server = subscribed();
    for verb in ["ack", "release", "extend"] {
        for receipt in ["", "null", "é", &"0".repeat(32)] {
            with_receipt(&server, verb, &json!({"receipt": receipt})).refused("409 lease_lost", "");
        }
        with_receipt(&server, verb, &json!({"receipt": null}))
            .refused("400 invalid_request", "receipt");
    }
}

#[test]
fn an_ack_can_be_repeated_but_a_restart_ends_a_lease() {
    let server = subscribed();
    let first = poll(&server, json!({"max_records": 1}));
    assert_eq!(with_receipt(&server, "ack", &first).status, 200);
    let second = poll(&server, json!({"ack": first["receipt"]}));
    assert_eq!(values(&second), "1 2");
    let server = server.restart();
    assert_eq!(with_receipt(&server, "ack", &first).status, 200);
    with_receipt(&server, "ack", &second).refused("409 lease_lost", "");
    assert_eq!(committed(&server), "1");
}

#[test]
fn a_waiting_poll_is_woken_by_an_append() {
    let server = subscribed();
    let first = poll(&server, json!({}));
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| poll(&server, json!({"ack": first["receipt"], "wait": "1h"})));
        // Its ack shows that the poll is under way.
        while committed(&server) != "3" {
            assert!(!waiting.is_finished(), "the poll did not wait");
        }
        server.ok("POST /v1/topics/t/raw", "3");
        assert_eq!(values(&waiting.join().unwrap()), "3");
    });
}

#[test]
fn a_gap_is_repeated_until_it_is_acked() {
    let server = subscribed();
    server.ok("POST /v1/topics/t/partitions/0/trim", r#"{"before":2,"force":true}"#);
    let gaps = json!([{"topic": "t", "partition": 0, "from": 0, "to": 2, "reason": "trim"}]);
    let first = poll(&server, json!({}));
    assert_eq!((values(&first).as_str(), &first["gaps"]), ("2", &gaps));
    with_receipt(&server, "release", &first);
    let second = poll(&server, json!({}));
    assert_eq!(second["gaps"], gaps);
    assert_eq!(poll(&server, json!({"ack": second["receipt"]}))["gaps"], json!([]));
}
