//! Slow and greedy clients: what they hold is bounded, and others are served meanwhile.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::server::{Server, rest_of};

const LINES: &str = "POST /v1/topics/t/raw?split=lines";

/// An upload that has stopped after `sent` of its `claimed` bytes.
fn stalled_upload(server: &Server, sent: usize, claimed: usize) -> TcpStream {
    let head = format!("POST /v1/topics/slow/raw HTTP/1.1\r\ncontent-length: {claimed}\r\n\r\n");
    let mut stream = server.connect(&head);
    stream.write_all(&vec![b'x'; sent]).unwrap();
    stream
}

fn status(stream: &mut TcpStream) -> String {
    let mut line = [0; 12];
    stream.read_exact(&mut line).unwrap();
    String::from_utf8_lossy(&line[9..]).into()
}

#[test]
fn two_slow_uploads_of_the_largest_size_hold_up_no_ordinary_write() {
    let server = Server::budgeted("256MiB", Duration::ZERO);
    let _uploads = [(); 2].map(|()| stalled_upload(&server, (64 << 20) - 1, 64 << 20));
    for _ in 0..3 {
        server.ok("POST /v1/topics/t/raw", vec![b'x'; 500_000]);
    }
}

#[test]
fn a_stalled_upload_gives_way_to_one_that_waits_for_its_memory() {
    let server = Server::budgeted("0", Duration::from_secs(50));
    // More than the sockets' buffers take, so the broker has begun to charge it.
    let mut stalled = stalled_upload(&server, 32 << 20, 64 << 20);
    server.ok(LINES, format!("{}\n", "x".repeat(100_000)).repeat(60));
    assert_eq!(status(&mut stalled), "408");
}

#[test]
fn what_small_records_grow_to_is_paid_for() {
    let server = Server::budgeted("0", Duration::ZERO);
    let keyed = format!("{LINES}&key={}", "k".repeat(10_000));
    let requests = [
        (&keyed[..], "x\n".repeat(100)),
        (LINES, "x\n".repeat(10_000)),
        ("POST /v1/topics/t/records", r#"{"value":1}"#.repeat(4000)),
    ];
    requests.iter().for_each(|(line, body)| _ = server.ok(line, body));

    // It has the only room that there is for ordinary requests, once the broker has read it.
    let mut stalled = stalled_upload(&server, 200_000, 1 << 20);
    while server.call(&keyed, &requests[0].1).status == 200 {
        stalled = stalled_upload(&server, 200_000, 1 << 20);
        std::thread::sleep(Duration::from_millis(20));
    }
    for (line, body) in &requests {
        server.call(line, body).refused("503 overloaded", "nothing was stored");
    }
    server.ok(&format!("{LINES}&key=k"), "x\n".repeat(100));
    drop(stalled);
}

#[test]
fn offsets_that_nobody_reads_hold_no_memory() {
    let server = Server::budgeted("0", Duration::ZERO);
    // Its reply is too long for the sockets' buffers.
    let many = "x\n".repeat(500_000);
    let request = format!("{LINES} HTTP/1.1\r\ncontent-length: {}\r\n\r\n{many}", many.len());
    let mut unread = server.connect(&request);
    assert_eq!(status(&mut unread), "200");

    let offsets = &server.ok(LINES, &many)["offsets"];
    let expected = (500_000..1_000_000).map(|offset| json!({"partition": 0, "offset": offset}));
    assert!(offsets.as_array().unwrap().iter().cloned().eq(expected));
}

#[test]
fn long_lists_of_offsets_keep_the_order_of_their_records() {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"partitions":2}"#);
    let partitions = (0..5000).map(|nth| usize::from(nth % 7 < 3));
    let body = String::from_iter(
        partitions.clone().map(|it| json!({"value": 1, "partition": it}).to_string()),
    );
    let mut next = [0, 0];
    let expected = partitions.map(|partition| {
        next[partition] += 1;
        json!({"partition": partition, "offset": next[partition] - 1})
    });
    assert_eq!(server.ok("POST /v1/topics/t/records", body)["offsets"], Value::from_iter(expected));
}

#[test]
fn a_record_that_is_far_longer_as_json_comes_whole_in_every_form() {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"config":{"max.message.bytes":"8MiB"}}"#);
    let text = "\u{1}\u{2}\u{3}\u{4}\u{5}€".repeat(600_000);
    server.ok("POST /v1/topics/t/raw", &text);
    server.ok("POST /v1/topics/t/raw", "last");

    let page = server.call("GET /v1/topics/t/records", "");
    assert_eq!(page.header("content-length"), page.bytes.len().to_string());
    assert!(page.json()["records"][0]["value_text"] == text);
    let lines = server.send("GET /v1/topics/t/records", &[("accept", "application/x-ndjson")], "");
    let first: Value = serde_json::from_str(lines.text().lines().next().unwrap()).unwrap();
    assert!(first["value_text"] == text);
    let polled = server.ok("POST /v1/groups/g/poll", r#"{"topics":["t"],"values":"base64"}"#);
    assert!(polled["records"][0]["value_base64"] == STANDARD.encode(&text));
}

#[test]
fn followers_each_get_a_page_that_is_too_long_to_share() {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"config":{"max.message.bytes":"8MiB"}}"#);
    let followers = [(); 3].map(|()| server.follow("/v1/topics/t/records", &[]));
    let text = "\u{1}".repeat(3_000_000);
    server.ok("POST /v1/topics/t/raw", &text);
    server.ok("POST /v1/topics/t/raw", "last");
    for mut follower in followers {
        assert!(follower.record().1["value_text"] == text);
        assert_eq!(follower.record().1["value_text"], "last");
    }
}

#[test]
fn a_long_list_of_groups_is_streamed_and_those_who_do_not_read_it_hold_up_nobody() {
    let server = Server::budgeted("256MiB", Duration::ZERO);
    server.ok("PUT /v1/topics/t", r#"{"partitions":25}"#);
    let names = Vec::from_iter((0..150).map(|nth| format!("g{nth:03}")));
    for (nth, name) in names.iter().enumerate() {
        // Some are longer than a piece, and some shorter.
        let commits = (0..if nth % 3 == 0 { 3 } else { 25 }).map(|partition| {
            json!({"topic": "t", "partition": partition, "offset": 0, "metadata": "m".repeat(4000)})
        });
        let body = json!({"offsets": Vec::from_iter(commits)}).to_string();
        server.ok(&format!("POST /v1/groups/{name}/offsets"), body);
    }
    let mut unread = [(); 8].map(|()| server.connect("GET /v1/groups HTTP/1.1\r\n\r\n"));
    assert!(unread.iter_mut().all(|stream| status(stream) == "200"));

    server.ok("POST /v1/topics/other/raw", vec![b'x'; 500_000]);
    let list = server.call("GET /v1/groups", "");
    assert_eq!(list.header("transfer-encoding"), "chunked");
    let described = names.iter().map(|name| server.get(&format!("/v1/groups/{name}")));
    assert!(list.json()["groups"] == Value::from_iter(described));
}

#[test]
fn a_list_of_long_keys_is_streamed_up_to_its_limit() {
    let server = Server::start();
    server.ok(
        "PUT /v1/topics/t",
        r#"{"partitions":3,"config":{"table":true,"cleanup.policy":"compact"}}"#,
    );
    let keys = Vec::from_iter((0..200).map(|nth| format!("{nth:03}{}", "k".repeat(30_000))));
    let body =
        String::from_iter(keys.iter().map(|key| json!({"key": key, "value": 1}).to_string()));
    server.ok("POST /v1/topics/t/records", body);

    let list = server.call("GET /v1/topics/t/keys", "");
    assert_eq!(list.header("transfer-encoding"), "chunked");
    assert!(list.json() == json!({"keys": keys, "more": false}));
    for limit in [69, 70, 71, 199, 200] {
        let expected = json!({"keys": keys[..limit], "more": limit < 200});
        assert!(server.get(&format!("/v1/topics/t/keys?limit={limit}")) == expected, "{limit}");
    }
}

#[test]
fn a_list_that_is_not_read_gives_way_to_one_that_waits_for_its_memory() {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"partitions":4000}"#);
    let commits = (0..4000).map(|partition| {
        json!({"topic": "t", "partition": partition, "offset": 0, "metadata": "m".repeat(4000)})
    });
    server.ok("POST /v1/groups/g/offsets", json!({"offsets": Vec::from_iter(commits)}).to_string());
    for path in ["/v1/groups/g", "/v1/groups"] {
        let mut unread = server.connect(&format!("GET {path} HTTP/1.1\r\n\r\n"));
        assert_eq!(status(&mut unread), "200");
        assert_eq!(server.get("/v1/groups/g")["offsets"].as_array().unwrap().len(), 4000);
        assert!(rest_of(unread).len() < 4000 * 4000, "{path} was not broken off");
    }
}
