use serde_json::{Value, json};

use crate::server::{Server, column};

const PARTITION: &str = "/v1/topics/t/partitions/0/records";
const NDJSON: (&str, &str) = ("accept", "application/x-ndjson");
const BATCHES: (&str, &str) = ("accept", "application/vnd.kafka.batches");

/// Values 0 to 4, a second apart.
fn five_records() -> Server {
    let server = Server::start();
    let records: Value = (0..5).map(|n| json!({"value": n, "timestamp": n * 1000})).collect();
    server.ok("POST /v1/topics/t/records", records.to_string());
    server
}

#[test]
fn a_read_starts_where_it_is_told() {
    let server = five_records();
    for (query, values, next) in [
        ("", "0 1 2 3 4", 5),
        ("offset=earliest&max_records=2", "0 1", 2),
        ("max_bytes=1", "0", 1),
        ("offset=latest", "", 5),
        ("offset=3&isolation=read_uncommitted", "3 4", 5),
        ("offset=5&wait=1ms", "", 5),
        ("offset=-2", "3 4", 5),
        ("offset=-99", "0 1 2 3 4", 5),
        ("time=2500", "3 4", 5),
        ("time=1970-01-01T02:00:04+02:00", "4", 5),
        ("time=2100-01-01T00:00:00Z", "", 5),
    ] {
        let page = server.get(&format!("{PARTITION}?{query}"));
        assert_eq!(column(&page["records"], "value"), values, "{query}");
        let marks = [&page["next_offset"], &page["low_water_mark"], &page["high_water_mark"]];
        assert_eq!(marks, [next, 0, 5], "{query}");
    }
    assert_eq!(server.read("/v1/topics/t/records?time=3000", "value"), "3 4");
}

#[test]
fn a_bad_read_says_what_to_change() {
    let server = five_records();
    let get = |path: &str| server.call(&format!("GET {path}"), "");
    for (query, expected, words) in [
        ("ofset=1", "400 unknown_parameter", r#"did you mean "offset""#),
        ("offset=1&offset=1", "400 repeated_parameter", "offset"),
        ("offset=first", "400 invalid_request", "earliest"),
        ("offset=99999999999999999999", "400 invalid_request", "offset"),
        ("offset=1&time=1", "400 invalid_request", "keep one"),
        ("time=yesterday", "400 invalid_request", "RFC 3339"),
        ("max_records=0", "400 invalid_request", "max_records"),
        ("max_bytes=lots", "400 invalid_request", "max_bytes"),
        ("wait=-1", "400 invalid_request", "wait"),
        ("values=hex", "400 invalid_request", "base64"),
    ] {
        get(&format!("{PARTITION}?{query}")).refused(expected, words);
    }
    let past = get(&format!("{PARTITION}?offset=6")).refused("416 offset_out_of_range", "");
    assert_eq!(past["high_water_mark"], 5);
    get("/v1/topics/t/partitions/1/records").refused("404 partition_not_found", "");
    get("/v1/topics/t/partitions/x/records").refused("400 invalid_request", "partition");
    get("/v1/topics/t/records?offset=3").refused("400 invalid_request", "/partitions/");
    get("/v1/topics/t/records?cursor=%21").refused("400 invalid_cursor", "");
    server
        .send("GET /v1/topics/t/records", &[BATCHES], "")
        .refused("406 not_acceptable", "partition");
}

#[test]
fn a_record_of_any_kind_can_be_read_and_produced_again_unchanged() {
    let server = Server::start();
    let kinds: [(&[u8], &str, &str); 11] = [
        (b"{\"a\":1.0}", "value", "value"),
        (b"\xff\x00", "value_base64", "value_base64"),
        (b"\"quoted\"", "value", "value"),
        (b"7", "value", "value"),
        (b"007", "value_text", "value_text"),
        (b"null", "value_text", "value_text"),
        (b" 1", "value_text", "value_text"),
        (b"{}\n", "value_text", "value_text"),
        (b"{} {}", "value_text", "value_text"),
        (b"", "value_text", "value_text"),
        (b"[1,\r2]", "value", "value_text"),
    ];
    for (bytes, ..) in kinds {
        server.ok("POST /v1/topics/t/raw?key=%00%ff", bytes);
    }
    server.ok(
        "POST /v1/topics/t/records",
        r#"{"value":null,"headers":[{"key_base64":"/w==","value":"\n"}]}"#,
    );

    let page = server.get(PARTITION);
    let lines = server.send(&format!("GET {PARTITION}"), &[NDJSON], "");
    for (index, ((bytes, in_page, in_line), line)) in
        kinds.iter().zip(lines.text().lines()).enumerate()
    {
        assert!(page["records"][index].get(in_page).is_some(), "{bytes:?}");
        assert!(serde_json::from_str::<Value>(line).unwrap().get(in_line).is_some(), "{bytes:?}");
    }
    server.ok("POST /v1/topics/copy/records", &lines.bytes);
    let stored = |topic| {
        let reply =
            server.send(&format!("GET /v1/topics/{topic}/records?values=base64"), &[NDJSON], "");
        reply.text().replace(&format!(r#""topic":"{topic}""#), "")
    };
    assert_eq!(stored("copy"), stored("t"));
    assert_eq!(stored("t").matches("\"value_base64\"").count(), kinds.len());
    assert_eq!(
        server.get(&format!("{PARTITION}?values=text"))["records"][0]["value_text"],
        "{\"a\":1.0}"
    );
}

#[test]
fn a_cursor_gives_each_record_once_even_across_a_restart() {
    let mut server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"partitions":3}"#);
    let records: Value = (0..9).map(|n| json!({"value": n, "partition": n % 3})).collect();
    server.ok("POST /v1/topics/t/records", records.to_string());
    let (mut seen, mut start) = (Vec::new(), "offset=earliest".to_owned());
    for _ in 0..6 {
        let page = server.get(&format!("/v1/topics/t/records?max_records=2&{start}"));
        seen.extend(
            page["records"].as_array().unwrap().iter().map(|it| it["value"].as_u64().unwrap()),
        );
        start = format!("cursor={}", page["cursor"].as_str().unwrap());
        server = server.restart();
    }
    seen.sort();
    assert_eq!(seen, Vec::from_iter(0..9));
}

#[test]
fn lines_and_batches_carry_the_next_place_in_a_header() {
    let server = five_records();
    let lines = server.send(&format!("GET {PARTITION}?max_records=2"), &[NDJSON], "");
    assert_eq!((lines.text().lines().count(), lines.header("lowwater-next-offset")), (2, "2"));

    let prefers_lines = ("accept", "application/json;q=0.5, application/x-ndjson, */*");
    let lines = server.send("GET /v1/topics/t/records?max_records=2", &[prefers_lines], "");
    let rest = format!("/v1/topics/t/records?cursor={}", lines.header("lowwater-cursor"));
    assert_eq!(server.read(&rest, "value"), "2 3 4");

    let batches = server.send(&format!("GET {PARTITION}"), &[BATCHES], "");
    assert_eq!(
        (batches.header("content-type"), batches.header("lowwater-next-offset")),
        (BATCHES.1, "5")
    );
    assert_eq!(lowwater_record::batches(&batches.bytes).map(Result::unwrap).count(), 1);
}

#[test]
fn a_long_poll_returns_the_record_that_it_waited_for() {
    let server = five_records();
    std::thread::scope(|scope| {
        let poll = scope.spawn(|| server.read(&format!("{PARTITION}?offset=5&wait=1h"), "value"));
        server.ok("POST /v1/topics/t/raw", "5");
        assert_eq!(poll.join().unwrap(), "5");
    });
}
