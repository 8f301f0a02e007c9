//! `ETag`, `If-Match`, `If-None-Match` and `Cache-Control`.

use crate::server::{Server, column};

const TABLE: &str = r#"{"config":{"cleanup.policy":"compact","table":true}}"#;
const PUT: &str = "PUT /v1/topics/t/keys/k";
const GET: &str = "GET /v1/topics/t/keys/k";

fn table() -> Server {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", TABLE);
    server
}

#[test]
fn a_request_can_depend_on_the_keys_etag_or_offset() {
    let server = table();
    let put = |name, tag: &str| server.send(PUT, &[(name, tag)], "v");
    put("if-match", "*").refused("412 precondition_failed", "no value");
    let first = put("if-none-match", "*").header("etag").to_owned();
    put("if-none-match", "*").refused("412 precondition_failed", "offset 0");
    assert_eq!(put("if-match", &format!("\"7\", {first}")).status, 200);
    put("if-match", &first).refused("412 precondition_failed", "offset 1");
    put("if-match", "1").refused("400 invalid_request", "with its quotes");
    let second = put("if-match", "\"1\"").header("etag").to_owned();
    let latest = put("if-match", &second).header("etag").to_owned();
    assert!(latest.starts_with("\"3@"), "{latest}");

    assert_eq!(server.call(GET, "").header("etag"), latest);
    for (name, tag, status) in [
        ("if-none-match", &latest, 304),
        ("if-none-match", &first, 200),
        ("if-match", &latest, 200),
        ("if-match", &first, 412),
    ] {
        assert_eq!(server.send(GET, &[(name, tag)], "").status, status, "{name}: {tag}");
    }
}

#[test]
fn an_etag_of_a_deleted_table_matches_nothing_in_the_next() {
    let server = table();
    let old = server.call(PUT, "old").header("etag").to_owned();
    let server = server.restart();
    assert_eq!(server.send(GET, &[("if-none-match", &old)], "").status, 304);
    server.call("DELETE /v1/topics/t", "");
    server.ok("PUT /v1/topics/t", TABLE);
    server.ok(PUT, "new");
    for line in [PUT, "DELETE /v1/topics/t/keys/k"] {
        server.send(line, &[("if-match", &old)], "").refused("412 precondition_failed", "");
    }
    assert_eq!(server.send(GET, &[("if-none-match", &old)], "").text(), "new");
}

#[test]
fn a_route_that_cannot_keep_a_condition_refuses_it() {
    let server = table();
    server.ok("PUT /v1/groups/g", r#"{"topics":["t"]}"#);
    for (line, body) in [
        ("POST /v1/topics/t/records", r#"{"key":"k","value":1}"#),
        ("POST /v1/topics/t/raw?key=k", "1"),
        ("POST /v1/transactions", r#"{"records":[{"topic":"t","key":"k","value":1}]}"#),
        ("PUT /v1/topics/new", ""),
        ("PATCH /v1/topics/t", ""),
        ("DELETE /v1/groups/g", ""),
        ("DELETE /v1/topics/t", ""),
    ] {
        for (name, tag) in
            [("If-Match", "\"9\""), ("If-None-Match", "*"), ("If-None-Match", "\"9\"")]
        {
            server.send(line, &[(name, tag)], body).refused("400 invalid_request", name);
        }
    }
    assert_eq!(column(&server.get("/v1/topics")["topics"], "name"), "t");
    assert_eq!(server.get("/v1/groups/g")["lag"], 0);

    let read = |name| server.send("GET /v1/topics/t/records", &[(name, "\"9\"")], "").status;
    assert_eq!([read("if-match"), read("if-none-match")], [400, 200]);
}

#[test]
fn no_value_or_error_may_be_cached() {
    let server = table();
    let missing = server.call(GET, "");
    server.ok(PUT, "v");
    let known = server.send(GET, &[("if-none-match", "*")], "");
    let paths = ["/v1/topics/t/keys/k", "/v1/topics/t/keys", "/v1/topics/t/records", "/v1/none"];
    let others = paths.map(|path| server.call(&format!("GET {path}"), ""));
    for reply in [missing, known].into_iter().chain(others) {
        assert_eq!(reply.header("cache-control"), "no-store", "{}", reply.status);
    }
    assert_eq!(server.call("GET /", "").header("cache-control"), "no-cache");
}
