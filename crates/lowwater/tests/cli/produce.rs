use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Broker, Outcome, Process, eventually};

#[test]
fn lines_come_back_byte_for_byte_after_a_kill() {
    let mut input = b"plain\n\n crlf \r\n\r\n\xff\xfe\0\n\x1b[2J\nnull\n\"q\"\n1.50\n".to_vec();
    let mut random = fastrand::Rng::with_seed(1);
    input.extend((0..3 << 20).map(|_| random.u8(..)));
    input.extend(b"\nno line feed at the end");
    let mut broker = Broker::start();
    let report = broker.feed("produce t --encoding binary --json", &input).json();
    broker.stop(Signal::KILL);
    broker.restart();

    let lines: Vec<&[u8]> =
        input.split(|&byte| byte == b'\n').filter(|it| !it.is_empty()).collect();
    assert_eq!(report, json!({ "topic": "t", "records": lines.len() }));
    assert!(broker.run("consume t").bytes() == [lines.join(&b'\n'), vec![b'\n']].concat());
}

#[test]
fn kills_in_the_middle_of_a_file_leave_each_record_once_and_in_order() {
    const KILLS: usize = 6;
    const LINES_A_PART: usize = 30_000;
    let part = |part: usize| -> String {
        (0..LINES_A_PART).map(|line| format!("part {part}, line {line:040}\n")).collect()
    };
    let mut broker = Broker::start();
    broker.run("topic create t").text();
    let mut producer = Process::spawn(&mut broker.command("produce t --retry-for 2m"));
    // The file comes through a pipe, so that it cannot end before the last kill.
    let mut input = producer.child.stdin.take().unwrap();
    let stored = |broker: &Broker| {
        let topic = broker.run("topic describe t --json").json();
        topic["partitions"][0]["high_water_mark"].as_u64().unwrap() as usize
    };
    for kill in 0..KILLS {
        let text = part(kill);
        let (first, rest) = text.as_bytes().split_at(1000);
        input.write_all(first).unwrap();
        eventually(|| stored(&broker) > kill * LINES_A_PART);
        input.write_all(rest).unwrap();
        broker.stop(Signal::KILL);
        broker.restart_in_place();
    }
    input.write_all(part(KILLS).as_bytes()).unwrap();
    drop(input);
    let (status, output) = producer.wait();
    assert!(status.success(), "{output}");
    assert!(broker.run("consume t").text() == (0..=KILLS).map(part).collect::<String>());
}

/// Joins clients to the broker until it acknowledges a write. If that reply `is_lost`, cuts it off.
fn relay_one_write(relay: &TcpListener, broker: &Broker, is_lost: bool) {
    let mut is_acknowledged = false;
    while !is_acknowledged {
        let (mut client, _) = relay.accept().unwrap();
        let mut server = TcpStream::connect(broker.address()).unwrap();
        let (mut from, mut to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
        thread::spawn(move || {
            _ = io::copy(&mut from, &mut to);
            _ = to.shutdown(Shutdown::Both);
        });
        let (mut replies, mut piece) = (String::new(), [0; 4096]);
        while let Ok(length @ 1..) = server.read(&mut piece) {
            replies += &String::from_utf8_lossy(&piece[..length]);
            is_acknowledged = replies.contains(r#"{"offsets":"#);
            if is_acknowledged && is_lost {
                return client.shutdown(Shutdown::Both).unwrap();
            }
            client.write_all(&piece[..length]).unwrap();
        }
    }
}

#[test]
fn records_whose_reply_was_lost_in_a_kill_are_not_stored_again() {
    let mut broker = Broker::start();
    broker.write("in.txt", "a\nb\n");
    let relay = TcpListener::bind("127.0.0.1:0").unwrap();
    let words = format!("produce t in.txt --url {}", relay.local_addr().unwrap());
    let mut producer = Process::spawn(&mut broker.command(&words));
    for is_lost in [true, true, false] {
        relay_one_write(&relay, &broker, is_lost);
        broker.stop(Signal::KILL);
        broker.restart();
    }
    let (status, output) = producer.wait();
    assert!(status.success() && output.contains("Trying again"), "{output}");
    assert_eq!(broker.run("consume t").text(), "a\nb\n");
}

#[test]
fn json_keeps_its_text_and_gives_its_key() {
    let broker = Broker::start();
    let lines = [
        r#"{"z":12.50, "user":{"id":"a\u006en"}}"#,
        r#"{"user":{"id":12345678901234567890123}}"#,
        r#"{"user.id":"flat"}"#,
        r#"{"user":{"id":null}}"#,
    ];
    broker.write("in.jsonl", format!("\u{feff}{}\r\n\r\n", lines.join("\r\n")));
    broker.run("produce t in.jsonl --key user.id").text();
    assert_eq!(broker.run("consume t").text(), lines.join("\n") + "\n");
    let keys: Value = broker.records("t").iter().map(|record| record["key"].clone()).collect();
    assert_eq!(keys, json!(["ann", "12345678901234567890123", "flat", null]));
}

#[test]
fn a_bad_line_stops_with_its_number_and_the_way_to_go_on() {
    let broker = Broker::start();
    broker.write("in.ndjson", "1\n\n2\n{oops\n4\n");
    let parts = ["line 4: not JSON", "Stored 2 records", "--from-line 4"];
    broker.run("produce t in.ndjson").fails_with(&parts);
    broker.write("in.ndjson", "1\n\n2\n3\n4\n");
    broker.run("produce t in.ndjson --from-line 4").text();
    assert_eq!(broker.run("consume t").text(), "1\n2\n3\n4\n");
}

#[test]
fn a_spreadsheets_export_is_stored_as_its_rows() {
    let broker = Broker::start();
    broker.write("in.CSV", b"Customers;\r\n;\r\nID;Name\r\n007;M\xfcller\r\n8;\r\n");
    broker.run("produce t in.CSV --key id").fails_with(&["line 4", "--encoding", "Stored 0"]);
    broker.run("produce t in.CSV --key id --encoding windows-1252").text();
    let stored: Value =
        broker.records("t").iter().map(|it| json!([it["key"], it["value"]])).collect();
    assert_eq!(
        stored,
        json!([["007", {"ID": "007", "Name": "Müller"}], ["8", {"ID": "8", "Name": ""}]])
    );
}

#[test]
fn an_interrupted_run_says_how_many_are_stored_and_where_to_go_on() {
    let broker = Broker::start();
    for (topic, signal, options, input, done, go_on) in [
        ("a", Signal::INT, "--format csv", "id,note\n1,x\n2,\"y\nz\"\n3,w\n", 21, "--from-line 5"),
        ("b", Signal::TERM, "--format json", "[111,222,3]", 9, "--skip 2"),
    ] {
        broker.run(&format!("topic create {topic}")).text();
        let words = format!("produce {topic} {options}");
        let mut producer = Process::spawn(&mut broker.command(&words));
        let mut pipe = producer.child.stdin.take().unwrap();
        pipe.write_all(&input.as_bytes()[..done]).unwrap();
        eventually(|| broker.records(topic).len() == 2);
        producer.signal(signal);
        producer.fails_with(&["stopped by SIG", "Stored 2 records", "Nothing from there", go_on]);
        broker.feed(&format!("{words} {go_on}"), input).text();
        assert_eq!(broker.records(topic).len(), 3);
    }
}

#[test]
fn a_record_that_the_broker_refuses_is_traced_to_its_line() {
    let broker = Broker::start();
    broker.run("topic create t --set max.message.bytes=1000").text();
    let before = "small\n".repeat(700);
    let output = broker.feed("produce t", format!("{before}{}\nafter\n", "x".repeat(2000)));
    assert_eq!(String::from_utf8_lossy(&output.stderr).matches("line 1").count(), 0);
    output.fails_with(&["line 701:", "max.message.bytes", "Stored 700 records"]);
    assert_eq!(broker.run("consume t").text(), before);
}

#[test]
fn input_that_cannot_be_used_stores_nothing() {
    let broker = Broker::start();
    broker.feed("produce t --format jsonl", "[\n1\n]\n").fails_with(&["--format json"]);
    broker.feed("produce t --format jsonl", b"\"\xff\"").fails_with(&["byte 2 is not UTF-8"]);
    broker.run("produce t --encoding klingon").fails_with(&["windows-1252"]);
    broker.run("produce t --format json --from-line 2").fails_with(&["--skip"]);
    broker.run("produce t missing.txt").fails_with(&["missing.txt"]);
    broker.run("produce t .").fails_with(&["directory"]);
    broker.run("produce a/b").fails_with(&["a/b"]);
    broker.run("produce t --format lines --key id").fails_with(&["--format jsonl"]);
    broker.feed("produce t --key id", "{}").fails_with(&["line 1:", "no field \"id\""]);
    broker.feed("produce t --key id", r#"{"id":[]}"#).fails_with(&["line 1:", "string or number"]);
    assert_eq!(broker.run("topic list --json").json(), json!({ "topics": [] }));
}

#[test]
fn a_line_reaches_a_follower_while_the_input_is_still_open() {
    let broker = Broker::start();
    broker.run("topic create t --partitions 2").text();
    let follower = Process::spawn(&mut broker.command("consume t --follow"));
    let mut producer = Process::spawn(&mut broker.command("produce t"));
    let mut input = producer.child.stdin.take().unwrap();
    for (written, line) in [("one\ntw", "one"), ("o\n", "two"), ("three\n", "three")] {
        input.write_all(written.as_bytes()).unwrap();
        assert_eq!(follower.next_line().unwrap(), line);
    }
    drop(input);
    assert_eq!(producer.wait().1, "Stored 3 records in topic t.");
}

#[test]
fn requests_that_overlap_keep_the_order_and_none_passes_a_refused_one() {
    let broker = Broker::start();
    let lines = |numbers: std::ops::Range<u32>| {
        String::from_iter(numbers.map(|number| format!("{number:0>9999}\n")))
    };
    let (before, too_large) = (lines(0..1500), "x".repeat(2 << 20));
    let input = format!("{before}{too_large}\n{}", lines(1500..2500));
    std::fs::write(broker.directory.path().join("input"), input).unwrap();
    broker.run("produce t input").fails_with(&["line 1501", "Stored 1500 records"]);
    assert!(broker.run("consume t").text() == before);
}
