//! TLS, the admin token, and what `serve` tells those who watch it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Broker, Outcome, Process, eventually, lowwater};

const TOKEN: &str = "-s3cret-s3cret-s3cret";

/// Writes `NAME.pem` and `NAME.key`.
fn make_pair(directory: &Path, name: &str) {
    let pair = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    std::fs::write(directory.join(format!("{name}.pem")), pair.cert.pem()).unwrap();
    std::fs::write(directory.join(format!("{name}.key")), pair.signing_key.serialize_pem())
        .unwrap();
}

fn copy(directory: &TempDir, from: &str, to: &str) {
    std::fs::copy(directory.path().join(from), directory.path().join(to)).unwrap();
}

/// A broker that presents the pair "a". There is also a pair "b".
fn start(options: &str) -> Broker {
    let directory = TempDir::new().unwrap();
    for name in ["a", "b"] {
        make_pair(directory.path(), name);
    }
    copy(&directory, "a.pem", "cert");
    copy(&directory, "a.key", "key");
    let words = format!("serve --http 127.0.0.1:0 --tls-cert cert --tls-key key {options}");
    Broker::start_as(lowwater(directory.path(), &words), directory)
}

#[test]
fn commands_work_over_https_and_say_what_is_wrong() {
    let broker = start("");
    // Larger than every buffer on the way, so that a missing flush would show.
    let lines = format!("{}\n", "x".repeat(500_000)).repeat(20);
    broker.feed("produce t --ca-cert a.pem", &lines).text();
    let consumed = broker.command("consume t").env("LOWWATER_CA_CERT", "a.pem").output();
    assert!(consumed.unwrap().text() == lines);
    let system = broker.command("health").env("SSL_CERT_FILE", "a.pem").output();
    assert_eq!(system.unwrap().text(), "ready\n");

    broker.run("health").fails_with(&["certificate", "--ca-cert"]);
    broker.run("health --ca-cert a.key").fails_with(&["--ca-cert", "a.key"]);
    broker.run("bench --ca-cert a.pem").fails_with(&["TLS"]);
    let plain = broker.url.replace("https", "http");
    broker.run(&format!("health --url {plain}")).fails_with(&["use an https:// URL"]);
    let other = Broker::start();
    other.run(&format!("health --url https://{}", other.address())).fails_with(&["http:// URL"]);
}

#[test]
fn a_certificate_follows_its_files_and_a_bad_pair_is_not_taken() {
    let broker = start("");
    let presents = |name| broker.run(&format!("health --ca-cert {name}.pem")).status.success();
    let logs = |part| while !broker.process.next_line().unwrap().contains(part) {};
    copy(&broker.directory, "b.pem", "cert");
    broker.process.signal(Signal::HUP);
    logs("keeping the old certificate");
    assert!(presents("a") && !presents("b"));

    copy(&broker.directory, "b.key", "key");
    eventually(|| presents("b"));
    logs("reloaded");

    copy(&broker.directory, "a.pem", "cert");
    copy(&broker.directory, "a.key", "key");
    broker.process.signal(Signal::HUP);
    logs("reloaded");
    assert!(presents("a"));
}

#[test]
fn failed_handshakes_share_a_line_of_the_log() {
    let mut broker = start("");
    for _ in 0..20 {
        let mut stream = TcpStream::connect(broker.url.replace("https://", "")).unwrap();
        stream.write_all(b"\x16\x03\x01\0\x04\x63\0\0\0").unwrap();
        _ = stream.read_to_end(&mut Vec::new());
    }
    let (status, log) = broker.stop(Signal::TERM);
    assert!(status.success() && log.matches("handshake failed").count() == 1, "{log}");
}

#[test]
fn wrong_files_and_tokens_are_named_and_no_secret_is_shown() {
    let directory = TempDir::new().unwrap();
    for name in ["a", "b"] {
        make_pair(directory.path(), name);
    }
    std::fs::write(directory.path().join("two-lines"), "s3cret\ns3cret\n").unwrap();
    std::fs::write(directory.path().join("c.toml"), "\nadmin-token = s3cret\n").unwrap();
    let cases: [(&str, &[&str]); _] = [
        ("--tls-cert a.pem", &["--tls-key"]),
        ("--tls-cert gone --tls-key a.key", &["cannot read \"gone\""]),
        ("--tls-cert a.key --tls-key a.key", &["a.key", "no whole certificate"]),
        ("--tls-cert a.pem --tls-key a.pem", &["a.pem", "no private key"]),
        ("--tls-cert a.pem --tls-key b.key", &["a.pem", "b.key", "belongs together"]),
        ("--admin-token=", &["--admin-token", "empty"]),
        ("--admin-token s3creté", &["--admin-token", "header"]),
        ("--admin-token s3cret --admin-token-file two-lines", &["not both"]),
        ("--admin-token-file two-lines", &["--admin-token-file", "header"]),
        ("--admin-token-file s3cret", &["--admin-token-file", "cannot read"]),
        ("--config c.toml", &["c.toml", "line 2"]),
        ("--cors-origin *", &["--cors-origin", "any web page"]),
        ("--cors-origin https://a.example/app", &["--cors-origin", "no path"]),
        ("--log-format xml", &["--log-format", "json"]),
    ];
    for (options, parts) in cases {
        let mut serve = lowwater(directory.path(), &format!("serve --http :0 {options}"));
        let (status, said) = Process::spawn(&mut serve).wait();
        assert!(!status.success() && !said.contains("s3cret"), "{said}");
        assert!(parts.iter().all(|part| said.contains(part)), "{said}");
        assert!(!directory.path().join("lowwater-data").exists());
    }
    let mut help = lowwater(directory.path(), "serve --help");
    assert!(!help.env("LOWWATER_ADMIN_TOKEN", TOKEN).output().unwrap().text().contains(TOKEN));
}

#[test]
fn a_token_in_a_flags_file_wins_over_a_variable_and_stays_out_of_the_log() {
    let directory = TempDir::new().unwrap();
    std::fs::write(directory.path().join("token"), format!("{TOKEN}\n")).unwrap();
    let words = "serve --http 127.0.0.1:0 --admin-token-file token --log-level trace";
    let mut serve = lowwater(directory.path(), words);
    serve.env("LOWWATER_ADMIN_TOKEN", "other");
    let mut broker = Broker::start_as(serve, directory);
    broker.run(&format!("topic list --token={TOKEN}")).text();
    broker.run("topic list --token other").fails_with(&["token"]);
    let log = broker.stop(Signal::TERM).1;
    assert!(!log.contains(TOKEN) && log.contains("a wrong token"), "{log}");
}

#[test]
fn a_service_manager_is_told_of_the_start_and_the_stop_and_the_log_can_be_json() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(std::time::Duration::from_secs(120))).unwrap();
    let hear = || {
        let mut state = [0; 64];
        let length = manager.recv(&mut state).unwrap();
        state[..length].to_vec()
    };
    let mut serve = lowwater(directory.path(), "serve --http 127.0.0.1:0 --log-format json");
    let mut process = Process::spawn(serve.env("NOTIFY_SOCKET", &path));
    assert_eq!(hear(), b"READY=1\n");
    process.signal(Signal::TERM);
    assert_eq!(hear(), b"STOPPING=1\n");
    let (status, log) = process.wait();
    let lines = Vec::from_iter(log.lines().map(|it| serde_json::from_str::<Value>(it).unwrap()));
    assert!(status.success());
    assert_eq!(lines.last().unwrap()["message"], "stopped after a checkpoint");
}
