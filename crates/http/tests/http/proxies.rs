//! What must get through a reverse proxy that has its default settings, such as nginx.

use std::collections::BTreeSet;
use std::time::Duration;

use lowwater_http::Limits;
use serde_json::{Value, json};

use crate::server::{Events, Server};

const RECORDS: &str = "/v1/topics/t/records";
const NDJSON: [(&str, &str); 1] = [("accept", "application/x-ndjson")];

/// Gives each partition that many records, whose values differ. Returns how many there are.
fn fill(server: &Server, counts: impl Iterator<Item = usize> + Clone) -> usize {
    server.ok("PUT /v1/topics/t", json!({ "partitions": counts.clone().count() }).to_string());
    let partitions = counts.enumerate().flat_map(|(at, count)| std::iter::repeat_n(at, count));
    let line = |(value, at)| format!("{{\"partition\":{at},\"value\":{value}}}\n");
    let lines = Vec::from_iter(partitions.enumerate().map(line));
    server.ok(&format!("POST {RECORDS}"), lines.concat());
    lines.len()
}

/// The next block's id and its record's value, if it has them.
fn next(events: &mut Events) -> (Option<String>, Option<u64>) {
    let block = events.block().unwrap();
    let field = |name| block.lines().find_map(|line| line.strip_prefix(name));
    let value = |data| serde_json::from_str::<Value>(data).unwrap()["value"].as_u64();
    (field("id: ").map(str::to_owned), field("data: ").and_then(value))
}

#[test]
fn a_key_or_a_group_can_be_named_outside_the_path() {
    let server = Server::start();
    server.ok("PUT /v1/topics/kv", r#"{"config":{"cleanup.policy":"compact","table":true}}"#);
    let keys = [("..%2F..%2Forders", "../../orders"), ("..", ".."), ("a+b%2B%FF", "a%20b%2B%FF")];
    for (encoded, listed) in keys.into_iter().chain([("-", "-")]) {
        let key = format!("/v1/topics/kv/keys/-?key={encoded}");
        let written = server.send(&format!("PUT {key}"), &[("if-none-match", "*")], "1");
        assert_eq!(server.call(&format!("GET {key}"), "").header("etag"), written.header("etag"));
        assert_eq!(server.get("/v1/topics/kv/keys")["keys"], json!([listed]));
        server.ok(&format!("DELETE {key}"), "");
        server.call(&format!("GET {key}"), "").refused("404 key_not_found", "");
    }

    let group = "?group=..%2Ftopics%2Fkv";
    let made = server.ok(&format!("PUT /v1/groups/-{group}"), r#"{"topics":["kv"]}"#);
    assert_eq!(made["name"], "../topics/kv");
    assert_eq!(server.ok(&format!("POST /v1/groups/-/poll{group}"), "")["attempts"], 1);
    assert_eq!(server.call(&format!("DELETE /v1/groups/-/topics/kv{group}"), "").status, 204);
    assert_eq!(server.get("/v1/groups"), json!({"groups": []}));

    for (rest, refusal, words) in [
        ("a?key=b", "400 invalid_request", "both"),
        ("-?key=", "400 invalid_request", "empty"),
        ("-?key=a&key=b", "400 repeated_parameter", "key"),
        ("-?kee=a", "400 unknown_parameter", "did you mean \"key\""),
        (&format!("-?key={}", ".".repeat(30_000)), "400 invalid_request", "too long"),
    ] {
        server.call(&format!("DELETE /v1/topics/kv/keys/{rest}"), "").refused(refusal, words);
    }
}

#[test]
fn ids_are_a_small_part_of_a_wide_stream_and_resuming_skips_nothing() {
    let server = Server::start();
    let count = fill(&server, (0..300).map(|at| 5 + at % 11));
    // Pages of one record are what a follower gets at the end of the log.
    for page in [500, 1] {
        let path = format!("{RECORDS}?max_records={page}");
        let (mut id, mut id_bytes, mut seen) = (String::new(), 0, BTreeSet::new());
        while seen.len() < count {
            let mut events = server.follow(&path, &[("last-event-id", &id)]);
            // Each connection breaks at a record that has no id, after at least one that has.
            let mut ids = 0;
            while seen.len() < count {
                let (given, value) = next(&mut events);
                let is_new = value.is_some_and(|value| seen.insert(value));
                match given {
                    Some(given) if value.is_some() => {
                        (id_bytes, ids, id) = (id_bytes + given.len(), ids + 1, given);
                    }
                    None if is_new && ids > 2 => break,
                    _ => {}
                }
            }
        }
        assert!(id_bytes > 0 && id_bytes < 10 * count, "{id_bytes} bytes for {count} records");
    }
}

#[test]
fn a_wide_stream_opens_with_an_id_and_has_one_once_it_is_quiet() {
    let limits = Limits { keep_alive_interval: Duration::from_millis(5), ..Limits::default() };
    let server = Server::limited(limits);
    fill(&server, (0..100).map(|at| usize::from(at == 99)));
    let mut events = server.follow(&format!("{RECORDS}?time=0"), &[]);
    let (start, _) = events.of_type("start");
    assert_eq!(next(&mut events), (None, Some(0)));
    let after = next(&mut events).0.unwrap();

    server.ok("POST /v1/topics/t/raw?partition=99", "1");
    for (id, value) in [(start, 0), (after, 1)] {
        let mut resumed = server.follow(RECORDS, &[("last-event-id", &id)]);
        assert_eq!(
            [next(&mut resumed), next(&mut resumed)],
            [(Some(id), None), (None, Some(value))]
        );
    }
}

#[test]
fn the_cursor_of_3000_partitions_fits_a_proxys_headers_or_is_in_the_body() {
    let server = Server::start();
    fill(&server, (0..3000).map(|at| 1 + at % 3));
    let page = server.send(&format!("GET {RECORDS}?max_records=10000"), &NDJSON, "");
    assert_eq!(page.text().lines().count(), 6000);
    let cursor = page.header("lowwater-cursor");
    assert!(cursor.len() < 3000, "{}", cursor.len());
    assert_eq!(server.read(&format!("{RECORDS}?cursor={cursor}"), "value"), "");

    // These sizes have no pattern, and so cannot be packed into a header.
    let mut random = fastrand::Rng::with_seed(1);
    let sizes = Vec::from_iter((0..3000).map(|_| random.usize(..150)));
    fill(&server, sizes.into_iter());
    let page = server.send(&format!("GET {RECORDS}?offset=latest"), &NDJSON, "");
    assert!(!page.headers.contains_key("lowwater-cursor"));
    server.ok("POST /v1/topics/t/raw?partition=7", "7");
    let page = server.send(&format!("POST {RECORDS}/read"), &NDJSON, page.text());
    let [record, cursor] = Vec::from_iter(page.text().lines())[..] else { panic!() };
    assert!(record.contains("\"value\":7"), "{record}");
    assert_eq!(server.ok(&format!("POST {RECORDS}/read"), cursor)["records"], json!([]));
}
