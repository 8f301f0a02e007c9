//! `consume --group`, and the example workers.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::thread;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::harness::{Broker, Outcome, Process, eventually};

/// A consumer whose output is read no further than its first record, so that it keeps its lease.
struct Blocked(Child);

impl Blocked {
    fn start(broker: &Broker, options: &str) -> (Self, Value) {
        let mut command = broker.command(&format!("consume t --group g --json {options}"));
        let mut it = Self(command.stdout(Stdio::piped()).spawn().unwrap());
        let mut line = String::new();
        BufReader::new(it.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        (it, serde_json::from_str(&line).unwrap())
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Twenty of these are more than any pipe holds.
fn large_lines(count: usize) -> String {
    format!("{}\n", "x".repeat(1 << 16)).repeat(count)
}

fn lag(broker: &Broker, group: &str) -> u64 {
    broker.run(&format!("group describe {group} --json")).json()["lag"].as_u64().unwrap()
}

#[test]
fn a_group_goes_on_where_it_stopped() {
    let broker = Broker::start();
    broker.feed("produce t", b"1.50\nplain\n\xff\nnull\n").text();
    assert_eq!(broker.run("consume t --group g -n 1").text(), "1.50\n");
    assert_eq!(broker.run("consume t --group g --from latest").bytes(), b"plain\n\xff\nnull\n");
    assert_eq!(broker.run("consume t --group g").text(), "");
    assert_eq!(broker.run("consume t --group new --from latest").text(), "");
    broker.run("consume t --group g --from 1").fails_with(&["group reset"]);
    broker.run("consume missing --group g").fails_with(&["missing"]);

    let mut follower = Process::spawn(&mut broker.command("consume t --group g --follow --json"));
    broker.post("/v1/topics/t/records", "{\"value\":[1,\n2]}");
    let plain_read = broker.run("consume t --from -1 --json").text();
    assert_eq!(follower.next_line().unwrap(), plain_read.trim_end());
    eventually(|| lag(&broker, "g") == 0);
    follower.signal(Signal::TERM);
    assert!(follower.wait().0.success());
}

#[test]
fn what_was_not_written_is_released_and_not_committed() {
    let broker = Broker::start();
    broker.feed("produce t", large_lines(20)).text();
    let (mut closed, _) = Blocked::start(&broker, "--lease 1d");
    drop(closed.0.stdout.take());
    assert!(closed.0.wait().unwrap().success());

    let (mut stopped, first) = Blocked::start(&broker, "--lease 1d");
    assert_eq!(first["offset"], 0);
    kill_process(Pid::from_child(&stopped.0), Signal::TERM).unwrap();
    assert_eq!(stopped.0.wait().unwrap().code(), Some(1));

    let (killed, first) = Blocked::start(&broker, "--lease 1s");
    assert_eq!(first["offset"], 0);
    drop(killed);
    assert_eq!(broker.run("consume t --group g").text().lines().count(), 20);
    assert_eq!(lag(&broker, "g"), 0);
}

#[test]
#[cfg(target_os = "linux")]
fn what_is_left_in_a_pipe_is_not_committed() {
    use std::io::Read;
    let broker = Broker::start();
    broker.feed("produce t", "job\n".repeat(1000)).text();
    for (taken_bytes, left) in [(0, 1000), (3999, 1000), (4000, 0)] {
        let mut command = broker.command("consume t --group g --lease 1d");
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut pipe = child.stdout.take().unwrap();
        eventually(|| rustix::io::ioctl_fionread(&pipe).unwrap() == 4000);
        pipe.read_exact(&mut vec![0; taken_bytes]).unwrap();
        drop(pipe);
        assert!(child.wait().unwrap().success());
        assert_eq!(lag(&broker, "g"), left, "after {taken_bytes} bytes");
    }
}

#[test]
fn a_slow_pipe_keeps_its_lease() {
    let broker = Broker::start();
    broker.feed("produce t", large_lines(20)).text();
    let _blocked = Blocked::start(&broker, "--lease 3s");
    let rival = broker.post("/v1/groups/g/poll", r#"{"wait":"4s"}"#);
    assert_eq!(rival["receipt"], Value::Null);
}

#[test]
fn a_gap_is_reported_once_on_standard_error() {
    let broker = Broker::start();
    broker.feed("produce t", "a\nb\nc\n").text();
    broker.run("group reset g --topic t --to earliest").text();
    broker.run("topic trim t --before 2 --force").text();
    let output = broker.run("consume t --group g");
    let warning = "warning: group \"g\" lost 2 records of t/0, offsets 0 to 1, to trim\n";
    assert_eq!(String::from_utf8_lossy(&output.stderr), warning);
    assert_eq!(output.text(), "c\n");
    assert_eq!(broker.run("consume t --group g").stderr, b"");
}

#[test]
fn eight_workers_handle_every_record_in_order_though_some_are_killed() {
    const PARTITIONS: u64 = 16;
    const RECORDS: u64 = 20;
    let broker = Broker::start();
    broker.run(&format!("topic create t --partitions {PARTITIONS}")).text();
    for partition in 0..PARTITIONS {
        broker.feed(&format!("produce t -p {partition}"), large_lines(RECORDS as usize)).text();
    }
    // By partition, the first offset that has not been handled.
    let next = Mutex::new(BTreeMap::<u64, u64>::new());
    let handle = |record: &Value| {
        let [partition, offset] = ["partition", "offset"].map(|it| record[it].as_u64().unwrap());
        let mut next = next.lock().unwrap();
        let next = next.entry(partition).or_default();
        assert!(offset <= *next, "partition {partition} skipped from {next} to {offset}");
        *next = (offset + 1).max(*next);
    };
    let handled = || next.lock().unwrap().values().sum::<u64>();

    let doomed = [(); 3].map(|()| Blocked::start(&broker, "--follow --lease 2s -n 20"));
    doomed.iter().for_each(|(_, first)| handle(first));
    let url = format!("{}/v1/groups/g/poll", broker.url);
    let survive = || {
        let (mut ack, mut redeliveries) = (Value::Null, 0);
        eventually(|| {
            let poll = json!({ "max_records": 3, "wait": "100ms", "lease": "1h", "ack": ack });
            let reply = crate::harness::post(&url, &poll.to_string());
            reply["records"].as_array().unwrap().iter().for_each(handle);
            ack = reply["receipt"].clone();
            redeliveries += u32::from(!ack.is_null() && reply["attempts"] != 1);
            ack.is_null() && handled() == PARTITIONS * RECORDS
        });
        redeliveries
    };
    let redeliveries: u32 = thread::scope(|scope| {
        let survivors = [(); 5].map(|()| scope.spawn(survive));
        for (turn, worker) in (1..).zip(doomed) {
            eventually(|| handled() >= turn * 50);
            drop(worker);
        }
        survivors.into_iter().map(|survivor| survivor.join().unwrap()).sum()
    });
    assert!(redeliveries > 0);
    assert_eq!(lag(&broker, "g"), 0);
}

#[test]
fn the_example_workers_handle_and_commit_every_record() {
    for (interpreter, file, handler) in
        [("bash", "worker.sh", Some("cat")), ("python3", "worker.py", None)]
    {
        let broker = Broker::start();
        broker.run("topic create t").text();
        let mut command = Command::new(interpreter);
        command.arg(format!("{}/../../examples/{file}", env!("CARGO_MANIFEST_DIR")));
        command
            .args(["g", "t"])
            .args(handler)
            .env("LOWWATER_URL", &broker.url)
            .env("no_proxy", "*");
        let worker = Process::spawn(&mut command);
        for value in ["first", "second"] {
            broker.feed("produce t", json!({ "receipt": value }).to_string()).text();
            let line: Value = serde_json::from_str(&worker.next_line().unwrap()).unwrap();
            let record = line.pointer("/records/0").unwrap_or(&line);
            assert_eq!(record["value"]["receipt"], value, "{file}");
            eventually(|| lag(&broker, "g") == 0);
        }
    }
}
