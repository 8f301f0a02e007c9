use serde_json::json;

use crate::server::{Server, column};

const KEY: &[(&str, &str)] = &[("idempotency-key", "first")];

fn table() -> Server {
    let server = Server::start();
    server.ok(
        "PUT /v1/topics/t",
        r#"{"partitions":3,"config":{"cleanup.policy":"compact","table":true}}"#,
    );
    server
}

#[test]
fn a_repeat_gets_the_first_reply_before_any_condition_and_another_request_is_refused() {
    let (server, line) = (Server::start(), "POST /v1/topics/t/raw?partition=0&expected_offset=0");
    let first = server.send(line, KEY, "a").json();
    let server = server.restart();
    assert_eq!(server.send(line, KEY, "a").json(), first);
    assert_eq!(
        server.call(line, "a").refused("409 offset_conflict", "not 0")["high_water_mark"],
        1
    );
    for (line, body) in
        [(line, "b"), ("POST /v1/topics/t/raw", "a"), ("POST /v1/transactions", "{}")]
    {
        server.send(line, KEY, body).refused("422 idempotency_key_reused", "new key");
    }
    server
        .call("POST /v1/topics/t/raw?expected_offset=1", "a")
        .refused("400 invalid_request", "partition=");
    server
        .send(line, &[("idempotency-key", "")], "a")
        .refused("400 invalid_request", "Idempotency-Key");
    assert_eq!(server.read("/v1/topics/t/records", "value_text"), "a");
}

#[test]
fn a_transaction_does_all_or_none_and_uses_no_offsets_for_markers() {
    let server = Server::start();
    server.ok("POST /v1/topics/in/records", r#"{"value":1}"#);
    let receipt = server.ok("POST /v1/groups/g/poll", r#"{"topics":["in"]}"#)["receipt"].clone();
    let transact = |high: u64| {
        let body = json!({
            "records": [{"topic": "a", "value": 1}, {"topic": "b", "value": 2}, {"topic": "a", "value": 3}],
            "offsets": [{"group": "audit", "topic": "in", "partition": 0, "offset": 1}],
            "ack": {"group": "g", "receipt": receipt},
            "expect": [{"topic": "in", "partition": 0, "high_water_mark": high}],
        });
        server.call("POST /v1/transactions", body.to_string())
    };
    transact(0).refused("409 offset_conflict", "in/0");
    assert_eq!(column(&server.get("/v1/topics")["topics"], "name"), "in");
    assert_eq!(column(&transact(1).json()["offsets"], "offset"), "0 0 1");
    transact(1).refused("409 lease_lost", "");
    assert_eq!(server.get("/v1/topics/a")["partitions"][0]["high_water_mark"], 2);
    assert_eq!(column(&server.get("/v1/groups")["groups"], "lag"), "0 0");
    server
        .call("POST /v1/transactions", r#"{"records":[{"value":1}]}"#)
        .refused("400 invalid_request", "record 1");
    assert_eq!(server.ok("POST /v1/transactions", "{}"), json!({"offsets": []}));
}

#[test]
fn a_keyed_produce_of_no_records_still_has_its_topic_checked() {
    Server::start()
        .send("POST /v1/topics/a%20b/records", KEY, "[]")
        .refused("400 invalid_name", "a b");
}

#[test]
fn a_table_gets_puts_deletes_and_lists_any_key() {
    let server = table();
    for key in ["b%2F1", "b/2", "a%20%2B", "%FF", "gone"] {
        server.ok(&format!("PUT /v1/topics/t/keys/{key}"), key);
    }
    server.ok("DELETE /v1/topics/t/keys/gone", "");
    assert_eq!(server.call("GET /v1/topics/t/keys/b/1", "").text(), "b%2F1");
    server.call("GET /v1/topics/t/keys/gone", "").refused("404 key_not_found", "gone");
    assert_eq!(server.get("/v1/topics/t/keys")["keys"], json!(["a +", "b/1", "b/2", "%FF"]));
    assert_eq!(
        server.get("/v1/topics/t/keys?prefix=b&after=b/1&keys=base64")["keys"],
        json!(["Yi8y"])
    );
    server.ok("PUT /v1/topics/plain", "");
    server.call("PUT /v1/topics/plain/keys/k", "v").refused("400 not_a_table", "table=true");
}

#[test]
fn a_listing_says_that_it_was_cut() {
    let server = table();
    let records = (0..12_000).map(|key| json!({"key": format!("{key:05}"), "value": 1}));
    server.ok("POST /v1/topics/t/records", serde_json::Value::from_iter(records).to_string());
    for (query, count, more) in [
        ("limit=20000", 10_000, true),
        ("limit=20000&after=09999", 2000, false),
        ("after=10998", 1000, true),
        ("after=10999", 1000, false),
    ] {
        let list = server.get(&format!("/v1/topics/t/keys?{query}"));
        assert_eq!((list["keys"].as_array().unwrap().len(), &list["more"]), (count, &json!(more)));
    }
}

#[test]
fn no_two_keys_are_listed_alike() {
    let server = table();
    for key in ["%FF", "%25FF", "%2525FF", "5%25%20off"] {
        server.ok(&format!("PUT /v1/topics/t/keys/{key}"), key);
    }
    let listed = json!(["%2525FF", "%25FF", "5% off", "%FF"]);
    assert_eq!(server.get("/v1/topics/t/keys")["keys"], listed);
}

#[test]
fn a_request_that_names_its_predecessor_is_stored_after_it_or_not_at_all() {
    let server = Server::start();
    let produce = |key, after: Option<&str>| {
        let mut headers = vec![("idempotency-key", key)];
        headers.extend(after.map(|after| ("lowwater-after", after)));
        server.send("POST /v1/topics/t/raw", &headers, key)
    };
    produce("b", Some("a")).refused("409 predecessor_missing", "send that one first");
    assert_eq!(server.get("/v1/topics"), json!({"topics": []}));
    for (offset, key, after) in [(0, "a", None), (1, "b", Some("a")), (1, "b", Some("a"))] {
        assert_eq!(produce(key, after).json()["offsets"][0]["offset"], offset);
    }
}
