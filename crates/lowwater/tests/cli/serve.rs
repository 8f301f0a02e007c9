use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::{Broker, Outcome, Process, agent, lowwater};

#[test]
fn a_signal_lets_requests_finish_and_exits_zero() {
    let mut broker = Broker::start();
    for signal in [Signal::TERM, Signal::INT] {
        // "100 Continue" shows that the broker has begun the request.
        let mut request = BufReader::new(TcpStream::connect(broker.address()).unwrap());
        let head = "POST /v1/topics/t/raw HTTP/1.1\r\nhost: localhost\r\n\
                    expect: 100-continue\r\ncontent-length: 4\r\n\r\n";
        request.get_mut().write_all(head.as_bytes()).unwrap();
        let mut reply = String::new();
        request.read_line(&mut reply).unwrap();
        assert!(reply.starts_with("HTTP/1.1 100"), "{reply}");

        broker.process.signal(signal);
        while !broker.process.next_line().unwrap().contains("finishing") {}
        request.get_mut().write_all(b"late").unwrap();
        request.read_to_string(&mut reply).unwrap();
        assert!(reply.contains("HTTP/1.1 200"), "{reply}");
        let (status, log) = broker.process.wait();
        assert!(status.success() && log.contains("checkpoint"), "{status}: {log}");
        broker.restart();
    }
    assert_eq!(broker.run("consume t").text(), "late\nlate\n");
}

#[test]
fn a_second_broker_is_refused_and_the_first_goes_on() {
    let broker = Broker::start();
    Process::spawn(&mut broker.command("serve --http :0"))
        .fails_with(&["lowwater-data", "another"]);
    let same_port = format!("serve --data-dir other --http {}", broker.address());
    Process::spawn(&mut broker.command(&same_port)).fails_with(&["in use", "--http"]);
    assert!(!broker.directory.path().join("other").exists());
    assert_eq!(broker.run("health").text(), "ready\n");
}

/// A network file system passes on only the lock of a regular file, so that stands for a host.
#[test]
fn a_directory_that_another_host_uses_is_refused_by_the_broker_and_the_tools() {
    let mut broker = Broker::start();
    let file = std::fs::File::open(broker.directory.path().join("lowwater-data/lock")).unwrap();
    assert!(file.try_lock().is_err());
    broker.stop(Signal::TERM);
    file.try_lock().unwrap();
    for words in ["serve --http :0 --kafka off", "verify lowwater-data", "repair lowwater-data"] {
        Process::spawn(&mut broker.command(words)).fails_with(&["is using", "lowwater-data"]);
    }
    // Not by closing it: a process that another test is starting may have a copy of the handle.
    file.unlock().unwrap();
    assert!(!broker.run("verify lowwater-data").text().contains("lock"));
}

#[test]
fn with_no_broker_a_command_says_how_to_start_one() {
    // A port that is bound and not listening is ours, and refuses connections.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (address, directory) = (socket.local_addr().unwrap(), TempDir::new().unwrap());
    for words in ["health", "topic list", "produce t", "consume t", "group list", "bench"] {
        let mut command = lowwater(directory.path(), &format!("{words} --url {address}"));
        command.output().unwrap().fails_with(&["lowwater serve", &address.to_string()]);
    }
}

#[test]
fn localhost_is_served_on_both_loopback_addresses() {
    let directory = TempDir::new().unwrap();
    let broker =
        Broker::start_as(lowwater(directory.path(), "serve --http localhost:0"), directory);
    let port = broker.address().strip_prefix("127.0.0.1:").unwrap();
    assert_eq!(broker.run("health").text(), "ready\n");
    if TcpListener::bind("[::1]:0").is_ok() {
        assert_eq!(broker.run(&format!("health --url [::1]:{port}")).text(), "ready\n");
    }
}

#[test]
fn every_advertised_name_is_an_allowed_host() {
    let broker = Broker::start_with("--advertise log.example --advertise a.example,b.example");
    let get = |host| agent().get(format!("{}/v1/topics", broker.url)).header("host", host).call();
    for host in ["log.example:8082", "a.example", "b.example"] {
        assert!(get(host).is_ok(), "{host}");
    }
    assert!(matches!(get("other.example"), Err(ureq::Error::StatusCode(403))));
}

#[test]
fn a_flag_wins_over_a_variable_and_a_variable_over_the_file() {
    let directory = TempDir::new().unwrap();
    let file = r#"
        data_dir = "from-file"
        http = "not even an address"
        [set]
        num.partitions = 2
        "segment.bytes" = "1MiB"
        retention.ms = 1001
        flush.ms = 1001
    "#;
    std::fs::write(directory.path().join("lowwater.toml"), file).unwrap();
    let mut serve = lowwater(directory.path(), "serve --http 127.0.0.1:0 --set flush.ms=3003");
    serve.envs([
        ("LOWWATER_CONFIG", "lowwater.toml"),
        ("LOWWATER_HTTP", "nor is this"),
        ("LOWWATER_DATA_DIR", "from-variable"),
        ("LOWWATER_SET", "retention.ms=2002,flush.ms=2002"),
    ]);
    let broker = Broker::start_as(serve, directory);
    let topic = broker.run("topic create t --json").json();
    assert_eq!(topic["partitions"].as_array().unwrap().len(), 2);
    let values = ["segment.bytes", "retention.ms", "flush.ms"].map(|name| &topic["config"][name]);
    assert_eq!(values, ["1048576", "2002", "3003"]);
    assert!(broker.directory.path().join("from-variable").is_dir());
    assert!(!broker.directory.path().join("from-file").exists());
}

#[test]
fn a_wrong_configuration_is_named_and_nothing_is_made() {
    let directory = TempDir::new().unwrap();
    let cases: [(&str, &str, &[&str]); 11] = [
        ("--http 0.0.0.0:0", "", &["--allow-anonymous"]),
        ("--http [::]:0 --allow-anonymous=false", "allow-anonymous = true", &["--allow-anonymous"]),
        ("--http localhost", "", &["--http", "127.0.0.1:8082"]),
        ("--kafka 0.0.0.0:0", "", &["--allow-anonymous"]),
        ("--advertise a:b", "", &["--advertise", "log.example:9092"]),
        ("--kafka none", "", &["--kafka", "off"]),
        ("--token secret", "", &["--token"]),
        ("--set num.partition=3", "", &["--set", "num.partitions"]),
        ("", "datadir = 'x'", &["c.toml", "\"datadir\"", "data-dir"]),
        ("", "[set]\nsegment.ms = 'soon'", &["c.toml", "segment.ms", "soon"]),
        ("", "[set]\nsegment.ms = 1\n'segment.ms' = 2", &["segment.ms", "twice"]),
    ];
    for (options, file, parts) in cases {
        std::fs::write(directory.path().join("c.toml"), file).unwrap();
        let mut serve = lowwater(directory.path(), &format!("serve --config c.toml {options}"));
        Process::spawn(serve.env("LOWWATER_HTTP", ":0")).fails_with(parts);
        assert!(!directory.path().join("lowwater-data").exists());
    }
}

#[test]
fn a_configuration_in_another_encoding_is_told_the_line_and_the_remedy() {
    let directory = TempDir::new().unwrap();
    std::fs::write(directory.path().join("c.toml"), b"[set]\n# caf\xe9\n").unwrap();
    Process::spawn(&mut lowwater(directory.path(), "serve --http :0 --config c.toml"))
        .fails_with(&["c.toml", "line 2", "save the file as UTF-8"]);
}
