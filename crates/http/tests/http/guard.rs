//! Every request here goes to the test's own listener; only its headers name other hosts.

use lowwater_http::Options;
use serde_json::json;

use crate::server::Server;

#[test]
fn a_page_from_another_origin_cannot_drive_the_broker() {
    let server = Server::start();
    let produce = |header| server.send("POST /v1/topics/t/raw", &[header], "x");
    for origin in ["https://other.example", "null", "http://127.0.0.1:1", "http://127.0.0.1"] {
        produce(("origin", origin)).refused("403 foreign_origin", origin);
    }
    produce(("sec-fetch-site", "cross-site")).refused("403 foreign_origin", "Sec-Fetch-Site");
    assert_eq!(server.get("/v1/topics"), json!({"topics": []}));
    assert_eq!(server.send("GET /", &[("sec-fetch-site", "cross-site")], "").status, 200);

    let own = format!("http://{}", server.address);
    assert_eq!(produce(("origin", &own)).status, 200);
}

#[test]
fn a_public_broker_answers_to_no_name_that_a_stranger_could_own() {
    let extra_hosts = vec!["broker.example".into()];
    let server = Server::with(Options { is_public: true, extra_hosts, ..Options::default() });
    let get = |host| server.send("GET /v1/topics", &[("host", host)], "");
    for host in
        ["192.0.2.7:8082", "[2001:db8::1]:8082", "lowwater:8082", "localhost", "Broker.example"]
    {
        assert_eq!(get(host).status, 200, "{host}");
    }
    for host in ["other.example:8082", "example.", "192.0.2.7.other.example", "a.broker.example"] {
        get(host).refused("403 foreign_host", "--advertise");
    }
}

#[test]
fn only_loopback_and_listed_names_are_answered() {
    let server =
        Server::with(Options { extra_hosts: vec!["broker.example".into()], ..Options::default() });
    let get = |host| server.send("GET /v1/topics", &[("host", host)], "");
    for host in
        ["localhost", "LOCALHOST:8082", "127.0.0.2:1", "[::1]", "[::1]:8082", "broker.example:80"]
    {
        assert_eq!(get(host).status, 200, "{host}");
    }
    for host in [
        "other.example",
        "localhost.other.example",
        "127.0.0.1.other.example:1",
        "0.0.0.0",
        "other",
    ] {
        get(host).refused("403 foreign_host", host);
    }
    for reply in [get("localhost"), get("other.example")] {
        assert_eq!(reply.header("x-content-type-options"), "nosniff");
    }
}
