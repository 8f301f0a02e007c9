use std::io::Write;

use lowwater_http::Limits;
use serde_json::json;

use crate::server::{Server, column};

const PRODUCE: &str = "POST /v1/topics/t/records";
const RECORDS: &str = "/v1/topics/t/records";

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

#[test]
fn every_form_of_body_is_stored_in_order() {
    let server = Server::start();
    let reply = server.ok(PRODUCE, r#"{"value":0}"#);
    assert_eq!(reply, json!({"offsets": [{"partition": 0, "offset": 0}]}));
    for (body, offsets) in [
        (r#" [ {"value":1} , {"value":2} ] "#, "1 2"),
        (r#"{"records":[{"value":3},{"value":4}]}"#, "3 4"),
        ("\u{feff}{\"value\":5}\r\n\r\n{\"value\":6}\r\n", "5 6"),
        ("{\"value\":7}{\n  \"v\\u0061lue\": 8\n}", "7 8"),
        ("[]", ""),
    ] {
        assert_eq!(column(&server.ok(PRODUCE, body)["offsets"], "offset"), offsets);
    }
    assert_eq!(server.read(RECORDS, "value"), "0 1 2 3 4 5 6 7 8");
}

#[test]
fn a_value_is_stored_as_the_very_text_that_was_sent() {
    let server = Server::start();
    let value = r#"{"z": 12.50,"a":[1e400, 123456789012345678901234567890],"z":"\u00e9"}"#;
    server.ok(
        PRODUCE,
        format!(r#"{{"key":1.50,"value": {value} ,"timestamp":"1970-01-01T01:00:01+01:00"}}"#),
    );
    let expected =
        format!(r#""offset":0,"timestamp":1000,"key":"1.50","value":{value},"headers":[]}}"#);
    assert!(server.call("GET /v1/topics/t/records", "").text().contains(&expected));
}

#[test]
fn headers_may_be_an_object_or_a_list_with_repeats() {
    let server = Server::start();
    let list =
        json!([{"key":"a","value":"1"},{"key":"a","value":null},{"key":"b","value_base64":"/w=="}]);
    server.ok(PRODUCE, json!({"value": 1, "headers": list}).to_string());
    server.ok(PRODUCE, r#"{"value":1,"headers":{"z":"1","a":null}}"#);
    let records = &server.get(RECORDS)["records"];
    assert_eq!(records[0]["headers"], list);
    assert_eq!(records[1]["headers"], json!([{"key":"z","value":"1"},{"key":"a","value":null}]));
}

#[test]
fn a_key_goes_where_kafkas_java_client_would_send_it() {
    let server = Server::start();
    server.ok("PUT /v1/topics/t", r#"{"partitions":7}"#);
    // Kafka's murmur2 of "21" is -973932308.
    let expected = ((-973_932_308_i32 & i32::MAX) % 7).to_string();
    let keyed = r#"[{"key":"21","value":1},{"key":21,"value":1},{"key_base64":"MjE=","value":1}]"#;
    assert_eq!(
        column(&server.ok(PRODUCE, keyed)["offsets"], "partition"),
        [&*expected; 3].join(" ")
    );
    assert_eq!(
        column(&server.ok("POST /v1/topics/t/raw?key=21", "x")["offsets"], "partition"),
        expected
    );
    let chosen = server.ok("POST /v1/topics/t/records?partition=5", keyed);
    assert_eq!(column(&chosen["offsets"], "partition"), "5 5 5");
}

#[test]
fn raw_bodies_are_one_value_or_one_a_line() {
    let server = Server::start();
    server.ok("POST /v1/topics/t/raw?key=a+b%2B", "\u{feff}one\r\n");
    server.ok("POST /v1/topics/t/raw?split=lines&key=%ff", "\u{feff}two\r\n\n\r\n \nthree");
    server.ok("POST /v1/topics/t/raw", "");
    assert_eq!(server.read(RECORDS, "value_text"), "\u{feff}one\r\n two   three ");
    let records = &server.get(RECORDS)["records"];
    assert_eq!((&records[0]["key"], &records[1]["key_base64"]), (&json!("a b+"), &json!("/w==")));
}

#[test]
fn one_bad_record_stores_nothing_and_creates_no_topic() {
    let server = Server::start();
    let large = format!(r#"{{"value_text":"{}"}}"#, "x".repeat(2 << 20));
    for (bad, expected, words) in [
        (r#"{"vaule":1}"#, "400 unknown_field", r#"did you mean "value""#),
        (r#"{"total":1}"#, "400 unknown_field", r#"goes inside "value""#),
        (r#"{"value":1,"value":2}"#, "400 repeated_field", "value"),
        (r#"{"key":"k"}"#, "400 invalid_request", "no value"),
        (r#"{"value":null,"value_text":"a"}"#, "400 invalid_request", "keep one"),
        (r#"{"value":1,"key":"k","key_base64":"aw=="}"#, "400 invalid_request", "keep one"),
        (r#"{"value_text":5}"#, "400 invalid_request", "value_text"),
        (r#"{"value_text":"\ud800"}"#, "400 invalid_request", "surrogate"),
        (r#"{"value_base64":"?"}"#, "400 invalid_request", "value_base64"),
        (r#"{"value":1,"key":{}}"#, "400 invalid_request", "key"),
        (r#"{"value":1,"timestamp":-1}"#, "400 invalid_request", "timestamp"),
        (r#"{"value":1,"timestamp":"1969-12-31T23:59:59Z"}"#, "400 invalid_request", "timestamp"),
        (r#"{"value":1,"partition":1.5}"#, "400 invalid_request", "partition"),
        (r#"{"value":1,"headers":[{"key":"a"}]}"#, "400 invalid_request", "headers[0]"),
        (r#"{"value":1,"headers":{"a":1}}"#, "400 invalid_request", r#"headers["a"]"#),
        (r#"{"value":1,"partition":9}"#, "404 partition_not_found", "9"),
        (r#"{"value":tru}"#, "400 invalid_json", "line 3, column 13"),
        (&large, "413 record_too_large", "max.message.bytes"),
    ] {
        let good = r#"{"value":1}"#;
        for body in [format!("{good}\n\n{bad}"), format!("[{good},\n\n{bad}]")] {
            let problem = server.call(PRODUCE, body).refused(expected, words);
            assert_eq!((&problem["record"], &problem["line"]), (&json!(2), &json!(3)), "{problem}");
        }
    }
    assert_eq!(server.get("/v1/topics"), json!({"topics": []}));
}

#[test]
fn a_body_of_another_shape_is_told_the_forms() {
    let server = Server::start();
    for (body, expected, words) in [
        (&b""[..], "400 invalid_request", "empty"),
        (b"hello", "400 invalid_json", "/raw"),
        (b"[1]", "400 invalid_json", "column 2"),
        (br#"[{"value":1},]"#, "400 invalid_json", "column 14"),
        (br#"[{"value":1}"#, "400 invalid_json", "close the array"),
        (br#"{"value":"#, "400 invalid_json", "record 1"),
        (br#"{"records":{}}"#, "400 invalid_request", "an array"),
        (br#"{"records":[],"value":1}"#, "400 unknown_field", "value"),
        (b"{\"records\":[\n{\"value\":1},\n{}]}", "400 invalid_request", "record 2 (line 3)"),
        (b"\n{\"value\":\"\xff\"}", "400 invalid_json", "line 2"),
        (&gzip(b"{}"), "400 invalid_json", "Content-Encoding: gzip"),
    ] {
        server.call(PRODUCE, body).refused(expected, words);
    }
    let other_partition = r#"{"value":1,"partition":1}"#;
    server
        .call("POST /v1/topics/t/records?partition=0", other_partition)
        .refused("400 invalid_request", "drop one");
    server.call("POST /v1/topics/t/raw?split=words", "a").refused("400 invalid_request", "lines");
    assert_eq!(server.get("/v1/topics"), json!({"topics": []}));
}

#[test]
fn no_depth_of_nesting_overflows_the_stack() {
    let server = Server::start();
    let deep = "[".repeat(100_000) + &"]".repeat(100_000);
    server
        .call(PRODUCE, format!(r#"{{"value":{deep}}}"#))
        .refused("400 invalid_request", "100 levels");
    server.ok("POST /v1/topics/t/raw", &deep);
    assert_eq!(server.read("/v1/topics/t/records", "value_text"), deep);
    assert_eq!(server.call(PRODUCE, &deep).status, 400);
    assert_eq!(
        server.call("PUT /v1/topics/u", format!(r#"{{"config":{{"a":{deep}}}}}"#)).status,
        400
    );
}

#[test]
fn a_large_request_is_split_into_batches_and_answered_in_full() {
    let server = Server::start();
    let lines: Vec<_> = (0..50_000).map(|n| format!("line-{n:050}")).collect();
    let reply = server.ok("POST /v1/topics/t/raw?split=lines", lines.join("\n"));
    let offsets = reply["offsets"].as_array().unwrap().iter();
    assert!(offsets.map(|entry| entry["offset"].as_u64().unwrap()).eq(0..50_000));
    let all = "/v1/topics/t/records?max_records=100000&max_bytes=16MiB";
    assert!(server.read(all, "value_text") == lines.join(" "));
}

#[test]
fn compressed_bodies_are_measured_after_decoding() {
    let server = Server::limited(Limits { request_bytes: 1 << 20, ..Limits::default() });
    let padded = |bytes: usize| format!("{{\"value\":1}}{}", " ".repeat(bytes - 11)).into_bytes();
    for (name, encode) in [("gzip", gzip as fn(&[u8]) -> Vec<u8>), ("zstd", zstd)] {
        let send = |body: &[u8]| server.send(PRODUCE, &[("content-encoding", name)], body);
        let fits = encode(&padded(1 << 20));
        assert_eq!(send(&fits).status, 200);
        assert_eq!(send(&[encode(b"{\"val"), encode(b"ue\":2}")].concat()).status, 200);
        send(&encode(&padded((1 << 20) + 1))).refused("413 request_too_large", "1MiB");
        send(&fits[..fits.len() - 2]).refused("400 invalid_encoding", name);
    }
    server
        .send(PRODUCE, &[("content-encoding", "br")], "x")
        .refused("415 unsupported_encoding", "br");
    assert_eq!(server.read(RECORDS, "value"), "1 2 1 2");
}

#[test]
fn text_is_stored_as_utf8_whatever_it_was_sent_in() {
    const LINES: &str = "POST /v1/topics/t/raw?split=lines";
    let server = Server::limited(Limits { request_bytes: 1000, ..Limits::default() });
    let send = |route, charset: &str, body: &[u8]| {
        server.send(route, &[("content-type", &*format!("text/plain; Charset={charset}"))], body)
    };
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    };
    for (route, text) in [(PRODUCE, "{\"value_text\":\"é€\"}\r\n"), (LINES, "é€\r\n")] {
        let marked = format!("\u{feff}{text}");
        for (charset, body) in [
            ("\"windows-1252\"", encoding_rs::WINDOWS_1252.encode(text).0.into_owned()),
            ("windows-1252", marked.clone().into()),
            ("latin1", utf16(&marked, u16::to_le_bytes)),
            ("utf-8", utf16(&marked, u16::to_be_bytes)),
            ("UTF-16", utf16(text, u16::to_le_bytes)),
            ("us-ascii", text.into()),
        ] {
            assert_eq!(send(route, charset, &body).status, 200, "{route} {charset}");
        }
        server.ok(route, format!("\u{feff}{text}").repeat(2));
        server.ok(route, text.replace('\n', "").repeat(2));
        send(route, "klingon", text.as_bytes()).refused("415 unsupported_encoding", "klingon");
        send(route, "utf-16le", b"\0\xd8").refused("400 invalid_encoding", "UTF-16LE");
        send(route, "cp1252", &[0x80; 500]).refused("413 request_too_large", "after decoding");
    }
    assert_eq!(server.read(RECORDS, "value_text"), ["é€"; 20].join(" "));
    assert_eq!(send("POST /v1/topics/u/raw", "windows-1252", b"\xe9\r\n").status, 200);
    assert_eq!(server.read("/v1/topics/u/records", "value_base64"), "6Q0K");

    server.call(LINES, b"\xff\xfe\0\0a\0\0\0").refused("400 invalid_encoding", "UTF-32");
    let unmarked = utf16("{\"value\":1}", u16::to_le_bytes);
    server.call(PRODUCE, unmarked).refused("400 invalid_json", "charset");
}

#[test]
fn records_in_a_form_that_means_something_else_are_refused() {
    let server = Server::start();
    let send = |form: &str| {
        let media_type = format!("application/vnd.kafka.{form}+json; charset=utf-8");
        server.send(PRODUCE, &[("content-type", &media_type)], r#"{"records":[{"value":"aGk="}]}"#)
    };
    for form in ["binary.v2", "Binary.v1", "v2", "avro.v2"] {
        send(form).refused("415 unsupported_media_type", "value_base64");
    }
    assert_eq!(send("json.v2").status, 200);
    assert_eq!(server.read(RECORDS, "value"), "aGk=");
}

#[test]
fn a_value_may_nest_100_levels_and_brackets_in_strings_do_not_count() {
    let server = Server::start();
    let nested = |depth| {
        let (open, close) = ("[".repeat(depth), "]".repeat(depth));
        format!(r#"{{"value":{open}"\"{open}"{close}}}"#)
    };
    server.ok(PRODUCE, nested(100));
    assert!(server.get("/v1/topics/t/records")["records"][0]["value"].is_array());
    server.call(PRODUCE, nested(101)).refused("400 invalid_request", "100 levels");
}
