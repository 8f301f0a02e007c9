//! Any node answers any request.

use std::io::{BufRead, BufReader, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::nodes::{ADMIN, Founders, coordinator_first, send};
use crate::harness::{Broker, Outcome, Process, agent, eventually};

const READ: &str = "GET /v1/topics/t/partitions/0/records";

fn values(page: &Value) -> Value {
    page["records"].as_array().unwrap().iter().map(|it| it["value"].clone()).collect()
}

#[test]
fn every_feature_works_through_nodes_that_do_not_coordinate() {
    let founders = Founders::new(3);
    let [_coordinator, a, b] =
        coordinator_first(founders.start_all("--cors-origin https://app.example"));
    topics_and_records(&a, &b);
    groups_and_transactions(&a, &b);
    tables(&a, &b);
    retention(&a, &b);
    users(&a, &b);
    limits_and_browsers(&a);
    half_closed_requests(&a);
}

fn topics_and_records(a: &Broker, b: &Broker) {
    a.ok("PUT /v1/topics/t", "{}");
    a.ok("PATCH /v1/topics/t", r#"{"partitions":2}"#);
    a.ok("POST /v1/topics/t/raw?partition=1", "other");
    let partition = &b.ok("GET /v1/topics/t", "")["partitions"][1];
    assert_eq!(partition["high_water_mark"], 1);
    assert!(partition["replicas"].as_array().unwrap().contains(&partition["leader"]));

    let follow = agent().get(format!("{}/v1/topics/t/partitions/0/records", a.url));
    let follow = follow
        .header("accept", "text/event-stream")
        .header("authorization", format!("Bearer {ADMIN}"));
    let mut events = BufReader::new(follow.call().unwrap().into_body().into_reader()).lines();
    b.ok("POST /v1/topics/t/records?partition=0", r#"{"value":1}"#);
    assert!(events.any(|line| line.unwrap().contains(r#""value":1"#)));

    let line = "POST /v1/topics/t/records?partition=0";
    for node in [a, b] {
        let reply = node.send(line, &[("idempotency-key", "k")], r#"{"value":2}"#);
        assert_eq!(reply.json()["offsets"][0]["offset"], 1, "{}", reply.text);
    }
    assert_eq!(a.send(line, &[("lowwater-after", "k")], r#"{"value":3}"#).status, 200);
    a.send(&format!("{line}&expected%5Foffset=2"), &[], r#"{"value":0}"#)
        .is(409, "offset_conflict");
    a.ok(&format!("{line}&expected_offset=3"), r#"{"value":4}"#);
    assert_eq!(values(&b.ok(READ, "")), json!([1, 2, 3, 4]));

    a.ok("POST /v1/topics/made/raw", "on demand");
    assert_eq!(b.ok("GET /v1/topics", "")["topics"].as_array().unwrap().len(), 2);
    b.ok("DELETE /v1/topics/made", "");
    a.send("GET /v1/topics/made", &[], "").is(404, "topic_not_found");
}

fn groups_and_transactions(a: &Broker, b: &Broker) {
    a.ok("PUT /v1/groups/g", r#"{"topics":["t"]}"#);
    let receipt =
        || json!({ "receipt": a.ok("POST /v1/groups/g/poll", "")["receipt"] }).to_string();
    let first = receipt();
    b.ok("POST /v1/groups/g/extend", &first);
    b.ok("POST /v1/groups/g/release", &first);
    b.send("POST /v1/groups/g/ack", &[], &first).is(409, "lease_lost");
    b.ok("POST /v1/groups/g/ack", &receipt());
    assert_eq!(a.ok("GET /v1/groups/g", "")["lag"], 0);
    assert_eq!(b.ok("POST /v1/groups/g/reset", r#"{"topic":"t","to":"earliest"}"#)["lag"], 5);
    b.ok("POST /v1/groups/g/offsets", r#"{"offsets":[{"topic":"t","partition":1,"offset":1}]}"#);
    let transaction = r#"{"records":[{"topic":"out","value":9}],
        "offsets":[{"group":"g","topic":"t","partition":0,"offset":2}]}"#;
    a.ok("POST /v1/transactions", transaction);
    assert_eq!(values(&b.ok("GET /v1/topics/out/records", "")), json!([9]));
    assert_eq!(b.ok("GET /v1/groups", "")["groups"][0]["lag"], 2);
    assert_eq!(a.as_admin("consume t --group g").text(), "3\n4\n");
    b.ok("DELETE /v1/groups/g/topics/t", "");
    a.ok("PUT /v1/groups/g", r#"{"topics":["t"]}"#);
    b.ok("DELETE /v1/groups/g", "");
}

fn tables(a: &Broker, b: &Broker) {
    a.ok("PUT /v1/topics/kv", r#"{"config":{"cleanup.policy":"compact","table":true}}"#);
    // Larger than every buffer on the way.
    let (key, large) = ("/v1/topics/kv/keys/a%2Fb", "x".repeat(900_000));
    let put = a.send(&format!("PUT {key}"), &[("if-none-match", "*")], &large);
    for node in [a, b] {
        let value = node.send(&format!("GET {key}"), &[], "");
        assert!(value.text == large);
        assert_eq!(value.headers["etag"], put.headers["etag"]);
    }
    b.send(&format!("PUT {key}"), &[("if-match", "\"7\"")], "y").is(412, "precondition_failed");
    assert_eq!(b.ok("POST /v1/topics/kv/records/read", "")["records"][0]["key"], "a/b");
    assert_eq!(b.ok("GET /v1/topics/kv/keys", "")["keys"], json!(["a/b"]));
    b.ok("DELETE /v1/topics/kv/keys/-?key=a%2Fb", "");
    a.send(&format!("GET {key}"), &[], "").is(404, "key_not_found");
}

fn retention(a: &Broker, b: &Broker) {
    a.ok("POST /v1/topics/t/partitions/0/trim", r#"{"before":1}"#);
    assert_eq!(b.ok("GET /v1/topics/t/retention", "")["partitions"][0]["low_water_mark"], 1);
    assert_eq!(b.ok("GET /v1/topics/t/segments", "")["partitions"].as_array().unwrap().len(), 2);
    b.ok("POST /v1/topics/t/retention/preview", "");
    a.ok("POST /v1/retention/pause", "");
    assert_eq!(b.ok("GET /v1/retention", "")["paused"], true);
    b.ok("POST /v1/retention/resume", "");
    a.ok("POST /v1/topics/kv/retention/run", "");
    assert!(a.as_admin("backup nightly").text().starts_with("backed up"));
}

fn users(a: &Broker, b: &Broker) {
    let user = r#"{"name":"u","grants":[{"allow":["read","write"],"topics":"t"}]}"#;
    let bearer = format!("Bearer {}", a.ok("POST /v1/users", user)["token"].as_str().unwrap());
    let token = [("authorization", &*bearer)];
    assert_eq!(b.send("GET /v1/whoami", &token, "").json()["name"], "u");
    assert_eq!(b.send("POST /v1/topics/t/raw", &token, "1").status, 200);
    b.send("GET /v1/topics/kv", &token, "").is(403, "forbidden");
    b.send("DELETE /v1/topics/t", &token, "").is(403, "forbidden");
    b.send("GET /v1/groups", &[("authorization", "Bearer x")], "").is(401, "unauthenticated");
    assert_eq!(b.ok("GET /v1/users", "")["users"][0]["name"], "u");
    a.ok("DELETE /v1/users/u", "");
    a.send("POST /v1/topics/t/raw", &token, "1").is(401, "unauthenticated");
    b.send(READ, &token, "").is(401, "unauthenticated");
}

fn limits_and_browsers(a: &Broker) {
    // The coordinator refuses before it has read the body.
    let unread = "x".repeat(4 << 20);
    a.send("POST /v1/transactions?x=1", &[], &unread).is(400, "unknown_parameter");
    let head = a.send("HEAD /v1/groups", &[], "");
    assert_eq!((head.status, &*head.text), (200, ""));
    let listed = a.send("GET /v1/groups", &[("origin", "https://app.example")], "");
    assert_eq!((listed.status, listed.headers.get_all("vary").iter().count()), (200, 1));
    a.send("GET /v1/groups", &[("origin", "https://other.example")], "").is(403, "foreign_origin");
}

/// The coordinator must learn that the client sends no more, or this poll would wait for an hour.
fn half_closed_requests(node: &Broker) {
    let ask = |line: &str, body: &str| {
        let mut stream = TcpStream::connect(node.url.trim_start_matches("http://")).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let head = format!("authorization: Bearer {ADMIN}\r\ncontent-length: {}", body.len());
        write!(stream, "{line} HTTP/1.1\r\n{head}\r\n\r\n{body}").unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    let subscription = r#"{"topics":["t"],"start":"latest"}"#;
    assert!(ask("PUT /v1/groups/half", subscription).starts_with("HTTP/1.1 200"));
    assert!(ask("POST /v1/groups/half/poll", r#"{"wait":"1h"}"#).contains(r#""receipt":null"#));
    node.ok("DELETE /v1/groups/half", "");
}

/// A long poll through `node`, from when it has reached the coordinator. Its ack shows when that is.
fn waiting_poll(node: &Broker, group: &str) -> thread::JoinHandle<super::nodes::Reply> {
    let (url, path) = (node.url.clone(), format!("/v1/groups/{group}"));
    let line = format!("POST {path}/poll");
    let receipt = node.ok(&line, r#"{"topics":["t"]}"#)["receipt"].clone();
    let body = json!({ "ack": receipt, "wait": "10m" }).to_string();
    let poll = thread::spawn(move || send(&url, &line, &[], &body));
    eventually(|| node.ok(&format!("GET {path}"), "")["lag"] == 0);
    poll
}

#[test]
fn nobody_hangs_on_a_paused_coordinator_or_a_stopping_node() {
    let founders = Founders::new(3);
    let [coordinator, a, b] = coordinator_first(founders.start_all(""));
    a.ok("POST /v1/topics/t/raw", "first");
    let poll = waiting_poll(&a, "g");
    let words = format!("consume t --group cli --follow --token {ADMIN}");
    let worker = Process::spawn(&mut b.command(&words));
    assert_eq!(worker.next_line().unwrap(), "first");

    coordinator.process.signal(Signal::STOP);
    let reply = poll.join().unwrap();
    reply.is(503, "unavailable");
    assert_eq!(reply.headers["retry-after"], "1");
    a.feed(&format!("produce t --token {ADMIN}"), "second").text();
    while worker.next_line().unwrap() != "second" {}

    coordinator.process.signal(Signal::CONT);
    let mut nodes = vec![coordinator, a, b];
    nodes.iter().for_each(|node| node.await_verdict("healthy"));
    nodes.sort_by_key(|node| node.status()["node"].as_u64());
    let [_coordinator, mut a, _b] = coordinator_first(nodes);
    let poll = waiting_poll(&a, "h");
    let (status, log) = a.stop(Signal::TERM);
    assert!(status.success() && !log.contains("did not finish"), "{log}");
    assert_eq!(poll.join().unwrap().status, 503);
}

#[test]
fn a_stream_is_told_to_come_back_while_there_is_no_majority() {
    let founders = Founders::new(3);
    let alone = founders.start(1, "");
    let headers = [("accept", "text/event-stream"), ("last-event-id", "7")];
    let reply = alone.send("GET /v1/topics/t/partitions/0/records", &headers, "");
    assert_eq!(
        (reply.status, &reply.headers["content-type"]),
        (200, &headers[0].1.parse().unwrap())
    );
    let problem = reply.text.strip_prefix("retry: 1000\nid: 7\nevent: error\ndata: ").unwrap();
    assert!(problem.contains(r#""code":"unavailable""#) && problem.ends_with("}\n\n"), "{problem}");
}
