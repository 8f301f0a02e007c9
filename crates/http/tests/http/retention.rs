use serde_json::{Value, json};

use crate::server::{Server, column};

const RECORDS: &str = "/v1/topics/t/partitions/0/records";
const TRIM: &str = "POST /v1/topics/t/partitions/0/trim";
const PREVIEW: &str = "POST /v1/topics/t/retention/preview";
const RUN: &str = "POST /v1/topics/t/retention/run";

/// Topic `t` with four records, each in a segment of its own, and group `billing` at offset 1.
fn held() -> Server {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"config":{"segment.bytes":"1KiB"}}"#);
    for _ in 0..4 {
        server.ok("POST /v1/topics/t/raw", "x".repeat(1024));
    }
    let commit = r#"{"offsets":[{"topic":"t","partition":0,"offset":1}]}"#;
    server.ok("POST /v1/groups/billing/offsets", commit);
    server
}

fn set(server: &Server, config: Value) {
    server.ok("PATCH /v1/topics/t", json!({"config": config}).to_string());
}

#[track_caller]
fn preview(server: &Server, config: Value) -> Value {
    server.ok(PREVIEW, json!({"config": config}).to_string())["partitions"][0].take()
}

#[test]
fn the_explanation_shows_the_settings_and_where_each_group_stands() {
    let server = held();
    let explanation = server.get("/v1/topics/t/retention");
    assert_eq!(explanation["topic"], "t");
    let config = explanation["config"].as_object().unwrap();
    assert_eq!([&config["cleanup.policy"], &config["retention.ms"]], ["delete", "604800000"]);
    assert!(config.contains_key("max.compaction.lag.ms") && !config.contains_key("durability"));

    let partition = &explanation["partitions"][0];
    let (oldest, group) = (&partition["oldest_appended_at"], &partition["groups"][0]);
    assert!(oldest.as_i64().unwrap() <= group["stalled_since"].as_i64().unwrap());
    assert!((1..=14 * 86_400_000).contains(&group["idle_in_ms"].as_u64().unwrap()));
    let expected = json!({
        "partition": 0, "low_water_mark": 0, "high_water_mark": 4, "next_low_water_mark": 0,
        "bytes": server.get("/v1/topics/t")["partitions"][0]["bytes"], "segments": 4,
        "oldest_appended_at": oldest, "compaction": null,
        "wanted": null, "held_by": null, "held_bytes": 0, "reclaimable_bytes": 0,
        "groups": [{
            "group": "billing", "offset": 1, "lag": 3, "lost": 0, "would_lose": 0, "state": "holding",
            "stalled_since": group["stalled_since"], "idle_in_ms": group["idle_in_ms"],
        }],
    });
    assert_eq!(*partition, expected);
}

#[test]
fn a_preview_names_the_holder_changes_nothing_and_is_what_a_run_then_does() {
    let server = held();
    let plan = preview(&server, json!({"retention.bytes": 1}));
    let (segment, since) =
        (plan["bytes"].as_u64().unwrap() / 4, &plan["groups"][0]["stalled_since"]);
    assert_eq!(plan["wanted"], json!({"offset": 3, "by": "retention.bytes"}));
    assert_eq!(plan["held_by"], json!({"group": "billing", "offset": 1, "since": since}));
    assert_eq!([&plan["reclaimable_bytes"], &plan["held_bytes"]], [segment, 2 * segment]);
    assert_eq!(plan["next_low_water_mark"], 1);

    let unheld = preview(&server, json!({"retention.bytes": 1, "retention.consumers": "ignore"}));
    assert_eq!((&unheld["next_low_water_mark"], &unheld["held_by"]), (&json!(3), &Value::Null));
    assert_eq!(column(&unheld["groups"], "state"), "ignored");
    assert_eq!(column(&server.ok(RUN, "")["partitions"], "low_water_mark"), "0");

    set(&server, json!({"retention.bytes": 1}));
    let done = &server.ok(RUN, "{}")["partitions"][0];
    assert_eq!([&done["low_water_mark"], &done["bytes"]], [1, 3 * segment]);
    assert_eq!(server.read(RECORDS, "offset"), "1 2 3");
}

#[test]
fn a_trim_passes_a_group_only_by_force_and_readers_are_told() {
    let server = held();
    let refusal = server.call(TRIM, r#"{"before":3}"#).refused("409 held_by_group", "force");
    assert_eq!((&refusal["group"], &refusal["offset"]), (&json!("billing"), &json!(1)));
    assert_eq!(server.ok(TRIM, r#"{"before":1}"#), json!({"low_water_mark": 1}));
    assert_eq!(server.ok(TRIM, r#"{"before":3,"force":true}"#)["low_water_mark"], 3);
    assert_eq!(server.ok(TRIM, r#"{"before":0}"#)["low_water_mark"], 3);

    let server = server.restart();
    let gone =
        server.call(&format!("GET {RECORDS}?offset=1"), "").refused("410 offset_expired", "");
    assert_eq!((&gone["low_water_mark"], &gone["reason"]), (&json!(3), &json!("trim")));
    let group = &server.get("/v1/topics/t/retention")["partitions"][0]["groups"][0];
    assert_eq!([&group["lag"], &group["lost"]], [1, 2]);
}

#[test]
fn a_cap_passes_a_group_and_says_what_it_missed() {
    let server = held();
    let (cap, reason) = (json!({"retention.max.bytes": 1500}), "retention.max.bytes");
    assert_eq!(preview(&server, cap.clone())["wanted"], json!({"offset": 3, "by": reason}));
    set(&server, cap);
    server.ok(RUN, "");
    let gone =
        server.call(&format!("GET {RECORDS}?offset=1"), "").refused("410 offset_expired", "");
    assert_eq!(gone["reason"], reason);
    let delivery = server.ok("POST /v1/groups/billing/poll", "");
    assert_eq!(column(&delivery["records"], "offset"), "3");
    let gap = json!({"topic": "t", "partition": 0, "from": 1, "to": 3, "reason": reason});
    assert_eq!(delivery["gaps"], json!([gap]));
}

#[test]
fn a_full_topic_that_rejects_writes_takes_them_again_after_a_trim() {
    let server = held();
    set(&server, json!({"retention.max.bytes": 5000, "retention.max.action": "reject"}));
    let produce = || server.call("POST /v1/topics/t/raw", "x".repeat(1024));
    produce().refused("507 retention_full", "retention.max.bytes");
    assert_eq!(server.read(RECORDS, "offset"), "0 1 2 3");
    let room = || server.get("/v1/topics/t/retention")["partitions"][0]["room_bytes"].as_u64();
    assert!(room().unwrap() < 1024);
    server.ok(TRIM, r#"{"before":1}"#);
    assert!(room().unwrap() > 1024);
    assert_eq!(column(&produce().json()["offsets"], "offset"), "4");
}

#[test]
fn a_compacted_topic_needs_keys_and_a_run_keeps_the_newest_of_each() {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"config":{"cleanup.policy":"compact"}}"#);
    let produce = "POST /v1/topics/t/records";
    server.call(produce, r#"{"key":"a","value":0}{"value":1}"#).refused("400 key_required", "key");
    assert!(server.get("/v1/topics/t/retention")["partitions"][0]["oldest_appended_at"].is_null());
    server.ok(produce, r#"{"key":"a","value":0}{"key":"b","value":1}{"key":"a","value":2}"#);
    let compaction = &server.ok(RUN, "")["partitions"][0]["compaction"];
    assert_eq!(*compaction, json!({"clean_until": 3, "due": false, "error": null}));
    assert_eq!(server.read(RECORDS, "offset"), "1 2");
}

#[test]
fn a_bad_request_removes_nothing() {
    let server = held();
    for (line, body, expected, words) in [
        (TRIM, "", "400 invalid_request", "before"),
        (TRIM, r#"{"before":-1}"#, "400 invalid_request", "offset"),
        (TRIM, r#"{"before":2,"force":"false"}"#, "400 invalid_request", "true or false"),
        (TRIM, r#"{"before":2,"force":false}"#, "409 held_by_group", "billing"),
        (TRIM, r#"{"before":5,"force":true}"#, "416 offset_out_of_range", "4"),
        ("POST /v1/topics/t/partitions/1/trim", r#"{"before":1}"#, "404 partition_not_found", ""),
        (PREVIEW, r#"{"config":{"retension.ms":1}}"#, "400 invalid_setting", "retention.ms"),
        (RUN, r#"{"config":{"retention.ms":1}}"#, "400 unknown_field", "config"),
        ("GET /v1/topics/u/retention", "", "404 topic_not_found", ""),
    ] {
        server.call(line, body).refused(expected, words);
    }
    assert_eq!(server.read(RECORDS, "offset"), "0 1 2 3");
}

#[test]
fn a_pause_lasts_across_a_restart_and_the_explanation_shows_what_a_resume_removes() {
    let server = held();
    assert_eq!(server.ok("POST /v1/retention/pause", ""), json!({"paused": true}));
    set(&server, json!({"retention.ms": 0}));
    let server = server.restart();
    assert_eq!(server.get("/v1/retention"), json!({"paused": true}));
    let explanation = server.get("/v1/topics/t/retention");
    assert_eq!(explanation["paused"], true);
    assert_eq!(explanation["partitions"][0]["next_low_water_mark"], 1);
    server.call(RUN, "").refused("409 retention_paused", "--resume");
    assert_eq!(server.ok("POST /v1/retention/resume", ""), json!({"paused": false}));
    assert_eq!(server.ok(RUN, "")["partitions"][0]["low_water_mark"], 1);
}
