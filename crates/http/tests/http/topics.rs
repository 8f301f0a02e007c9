use serde_json::json;

use crate::server::{Server, column};

#[test]
fn creating_a_topic_again_succeeds_only_if_it_agrees() {
    let server = Server::start();
    let shape =
        r#"{"partitions":3,"config":{"retention.ms":"1h","segment.bytes":4096,"table":false}}"#;
    assert_eq!(server.call("PUT /v1/topics/t", shape).status, 201);
    assert_eq!(server.call("PUT /v1/topics/t", shape).status, 200);
    assert_eq!(server.call("PUT /v1/topics/t", "").status, 200);
    server.call("PUT /v1/topics/t", r#"{"partitions":2}"#).refused("409 topic_exists", "");

    let topic = server.get("/v1/topics/t");
    assert_eq!(topic["config"]["retention.ms"], "3600000");
    assert_eq!(topic["config"]["durability"], "fsync");
    assert_eq!(column(&topic["partitions"], "partition"), "0 1 2");
    assert_eq!(column(&topic["partitions"], "high_water_mark"), "0 0 0");
}

#[test]
fn null_resets_a_setting_and_partitions_only_grow() {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"config":{"retention.ms":"1h"}}"#);
    let topic =
        server.ok("PATCH /v1/topics/t", r#"{"partitions":2,"config":{"retention.ms":null}}"#);
    assert_eq!(topic["config"]["retention.ms"], "604800000");
    assert_eq!(column(&topic["partitions"], "partition"), "0 1");
    assert_eq!(server.call("PATCH /v1/topics/t", r#"{"partitions":1}"#).status, 400);
}

#[test]
fn a_topic_made_again_inherits_nothing() {
    let server = Server::start();
    server.ok("POST /v1/topics/t/raw", "old");
    let id = server.get("/v1/topics/t")["id"].clone();
    assert_eq!(server.call("DELETE /v1/topics/t", "").status, 204);
    server.call("GET /v1/topics/t/records", "").refused("404 topic_not_found", "");
    assert_ne!(server.ok("PUT /v1/topics/t", "")["id"], id);
    assert_eq!(server.read("/v1/topics/t/records", "value_text"), "");
    assert_eq!(column(&server.get("/v1/topics")["topics"], "name"), "t");
}

#[test]
fn a_bad_shape_or_name_creates_nothing() {
    let server = Server::start();
    for (body, expected, words) in [
        (r#"{"partitons":3}"#, "400 unknown_field", r#"did you mean "partitions""#),
        (r#"{"partitions":3,"partitions":3}"#, "400 repeated_field", "partitions"),
        (r#"{"partitions":0}"#, "400 invalid_request", "partitions"),
        (r#"{"partitions":"3"}"#, "400 invalid_request", "a number"),
        (r#"{"config":{"retention.mss":1}}"#, "400 invalid_setting", r#""retention.ms""#),
        (r#"{"config":{"flush.ms":1,"flush.ms":2}}"#, "400 repeated_field", "flush.ms"),
        (r#"{"config":{"flush.ms":[]}}"#, "400 invalid_request", "flush.ms"),
        (r#"{"config":{"flush.ms":null}}"#, "400 invalid_request", "PATCH"),
        ("[]", "400 invalid_request", "an object"),
        ("{}\n{}", "400 invalid_json", "line 2"),
    ] {
        server.call("PUT /v1/topics/t", body).refused(expected, words);
    }
    for name in ["%2e%2e", "a%2Fb", "a%00", "%ff", &"n".repeat(250)] {
        server.call(&format!("PUT /v1/topics/{name}"), "").refused("400 invalid_name", "");
        server.call(&format!("POST /v1/topics/{name}/raw"), "x").refused("400 invalid_name", "");
    }
    assert_eq!(server.get("/v1/topics"), json!({"topics": []}));
}

#[test]
fn wrong_routes_methods_and_parameters_are_problems_too() {
    let server = Server::start();
    assert_eq!(server.get("/healthz")["status"], "ok");
    assert_eq!(server.get("/readyz")["status"], "ready");
    server.call("GET /v2", "").refused("404 route_not_found", "/v2");
    server.call("GET /v1/topics/", "").refused("404 route_not_found", "slash");
    server.call("GET /v1/topics?all", "").refused("400 unknown_parameter", "all");
    let reply = server.call("GET /v1/topics/t/raw", "");
    reply.refused("405 method_not_allowed", "GET");
    assert_eq!(reply.header("allow"), "POST");
}

#[test]
fn a_compacted_topic_gains_partitions_only_by_force() {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"config":{"cleanup.policy":"compact"}}"#);
    server
        .call("PATCH /v1/topics/t", r#"{"partitions":4}"#)
        .refused("409 keys_would_move", "force");
    let topic = server.ok("PATCH /v1/topics/t", r#"{"partitions":2,"force":true}"#);
    assert_eq!(column(&topic["partitions"], "partition"), "0 1");
}
