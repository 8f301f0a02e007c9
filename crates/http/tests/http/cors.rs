//! Every request here goes to the test's own listener; only its headers name other origins.

use lowwater_http::Options;
use serde_json::json;

use crate::server::{Reply, Server};

const APP: &str = "https://app.example";
const ALLOW_ORIGIN: &str = "access-control-allow-origin";

fn listing(origin: &str) -> Options {
    Options { cors_origins: vec![origin.to_owned()], ..Options::default() }
}

fn preflight(server: &Server, origin: &str) -> Reply {
    let headers = [
        ("origin", origin),
        ("sec-fetch-site", "cross-site"),
        ("access-control-request-method", "PUT"),
        ("access-control-request-headers", "authorization,idempotency-key"),
    ];
    server.send("OPTIONS /v1/topics/t", &headers, "")
}

#[test]
fn nothing_is_said_of_cors_unless_origins_are_listed() {
    let server = Server::start();
    let refusal = preflight(&server, APP);
    refusal.refused("403 foreign_origin", APP);
    for reply in [refusal, server.call("GET /v1/topics", "")] {
        let mut names = reply.headers.keys().map(|name| name.as_str());
        assert!(!names.any(|name| name.starts_with("access-control") || name == "vary"));
    }
}

#[test]
fn a_listed_origin_can_read_replies_errors_and_their_headers() {
    let server = Server::with(listing(APP));
    let page =
        [("origin", APP), ("sec-fetch-site", "cross-site"), ("accept", "application/x-ndjson")];
    for (line, status) in [
        ("POST /v1/topics/t/raw", 200),
        ("GET /v1/topics/t/records", 200),
        ("GET /v1/topics/t/partitions/0/records", 200),
        ("GET /v1/topics/missing", 404),
        ("OPTIONS /v1/topics", 405),
    ] {
        let reply = server.send(line, &page, "");
        assert_eq!((reply.status, reply.header(ALLOW_ORIGIN)), (status, APP), "{line}");
        assert_eq!(reply.header("vary"), "Origin");
        let exposed = reply.header("access-control-expose-headers").to_lowercase();
        let ours = reply.headers.keys().map(|name| name.as_str());
        for name in ours.filter(|name| name.starts_with("lowwater-")).chain(["etag", "retry-after"])
        {
            assert!(exposed.split(", ").any(|it| it == name), "{name}");
        }
    }
}

#[test]
fn only_the_very_origin_that_is_listed_gets_in() {
    let server = Server::with(listing(APP));
    for origin in
        ["http://app.example", "https://app.example:1", "https://app.example.other", "null"]
    {
        let produce = server.send("POST /v1/topics/t/raw", &[("origin", origin)], "x");
        for reply in [preflight(&server, origin), produce] {
            reply.refused("403 foreign_origin", origin);
            assert!(!reply.headers.contains_key(ALLOW_ORIGIN));
            assert_eq!(reply.header("vary"), "Origin");
        }
    }
    let rebound = server.send("GET /v1/topics", &[("origin", APP), ("host", "other.example")], "");
    rebound.refused("403 foreign_host", "other.example");
    assert_eq!(server.get("/v1/topics"), json!({"topics": []}));
}

#[test]
fn a_preflight_needs_no_token_but_the_request_does() {
    for listed in [APP, "*"] {
        let server = Server::secured_with(listing(listed));
        let reply = preflight(&server, APP);
        assert_eq!((reply.status, reply.header(ALLOW_ORIGIN)), (204, APP));
        assert!(reply.header("access-control-allow-methods").contains("PUT"));
        assert_eq!(reply.header("access-control-allow-headers"), "Authorization, *");
        assert!(!reply.headers.contains_key("access-control-allow-credentials"));

        let reply = server.send("PUT /v1/topics/t", &[("origin", APP)], "");
        assert_eq!((reply.status, reply.header(ALLOW_ORIGIN)), (401, APP));
    }
}

#[test]
fn every_origin_is_never_let_into_a_broker_that_asks_for_no_token() {
    preflight(&Server::with(listing("*")), APP).refused("403 foreign_origin", APP);
}
