use std::process::Stdio;

use crate::harness::{Broker, Outcome};

#[test]
fn reading_starts_where_it_is_told() {
    let broker = Broker::start();
    let records = r#"[{"value":1,"timestamp":1000},{"value":2,"timestamp":2000},{"value":3}]"#;
    broker.post("/v1/topics/t/records", records);
    for (options, values) in [
        ("", "1\n2\n3\n"),
        ("--from latest", ""),
        ("--from 2", "3\n"),
        ("--from -2", "2\n3\n"),
        ("--from 1970-01-01T00:00:01.5Z", "2\n3\n"),
        ("--from 1d", "3\n"),
        ("--max-records 2", "1\n2\n"),
        ("--follow --from 1 --max-records 2", "2\n3\n"),
    ] {
        assert_eq!(broker.run(&format!("consume t {options}")).text(), values, "{options}");
    }
    for (zone, time, values) in [
        ("UTC0", "1970-01-01 00:00:02", "2\n3\n"),
        ("CET-1", "1970-01-01 01:00:02", "2\n3\n"),
        ("CET-1", "1 day ago", "3\n"),
    ] {
        let output = broker.command("consume t --from").arg(time).env("TZ", zone).output();
        assert_eq!(output.unwrap().text(), values, "{time} in {zone}");
    }
    broker.run("consume t --from 9").fails_with(&["9"]);
    broker.run("consume t --from soon").fails_with(&["earliest"]);
    broker.run("consume missing").fails_with(&["missing"]);
}

#[test]
fn partitions_are_read_together_or_alone() {
    let broker = Broker::start();
    broker.run("topic create t --partitions 3").text();
    broker.feed("produce t --partition 2", "c\nd\n").text();
    broker.feed("produce t --partition 0", "a\n").text();
    assert_eq!(broker.run("consume t").text(), "a\nc\nd\n");
    assert_eq!(broker.run("consume t --partition 2 --from 1").text(), "d\n");
    broker.run("consume t --from 1").fails_with(&["--partition", "0 to 2"]);
    broker.run("consume t --partition 3").fails_with(&["no partition 3"]);
}

#[test]
fn a_tombstone_is_an_empty_line_and_null_in_json() {
    let broker = Broker::start();
    broker.post("/v1/topics/t/records", r#"{"key":"ann","value":null}"#);
    assert_eq!(broker.run("consume t").text(), "\n");
    assert_eq!(broker.records("t")[0].get("value"), Some(&serde_json::Value::Null));
}

#[test]
fn a_closed_pipe_ends_the_command_quietly() {
    let broker = Broker::start();
    broker.feed("produce t", "more than a pipe holds\n".repeat(20_000)).text();
    let mut command = broker.command("consume t");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
}
