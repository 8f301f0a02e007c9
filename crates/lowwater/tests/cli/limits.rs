//! The real binary at its limits, and with damaged files.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::FileExt;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{
    BINARY, Broker, Outcome, Process, agent, ask, eventually, lowwater, lowwater_after, rows,
};
use crate::volume::Volume;

#[test]
fn both_protocols_share_the_limit_on_connections() {
    let directory = TempDir::new().unwrap();
    let serve = "serve --http 127.0.0.1:0 --kafka 127.0.0.1:0 --set max.connections=1";
    let broker = Broker::start_as(lowwater(directory.path(), serve), directory);
    let kafka = broker.process.listening_at().replace("kafka://", "");
    let mut seated = TcpStream::connect(&kafka).unwrap();
    // ApiVersions, whose answer shows that the connection has been accepted.
    seated.write_all(&[0, 0, 0, 10, 0, 18, 0, 0, 0, 0, 0, 1, 0, 0]).unwrap();
    seated.read_exact(&mut [0; 4]).unwrap();

    let reply = ask(broker.address(), "/healthz");
    assert!(reply.starts_with("HTTP/1.1 503") && reply.contains("max.connections"), "{reply}");
    assert_eq!(TcpStream::connect(&kafka).unwrap().read(&mut [0]).unwrap(), 0);
    drop(seated);
    eventually(|| ask(broker.address(), "/healthz").starts_with("HTTP/1.1 200"));
}

#[test]
fn damage_shows_in_a_topics_description_and_in_a_readers_error() {
    let mut broker = Broker::start_with("--set scrub.interval.ms=20 --set segment.bytes=14");
    for value in ["a", "b", "c"] {
        broker.post("/v1/topics/t/raw", value);
    }
    broker.stop(Signal::TERM);
    let name = "lowwater-data/topics/t-0/00000000000000000001.log";
    let file = std::fs::File::options().write(true).open(broker.directory.path().join(name));
    file.unwrap().write_all_at(b"X", 67).unwrap();
    broker.restart();
    eventually(|| rows(&broker.run("topic describe t").text()).contains(&format!("0 1 2 {name}")));
    let reply = ask(broker.address(), "/v1/topics/t/partitions/0/records?offset=1");
    assert!(reply.contains(name) && reply.contains(r#""resume_at":2"#), "{reply}");
}

#[test]
fn two_thousand_segments_need_only_256_files() {
    let directory = TempDir::new().unwrap();
    let words = "serve --http 127.0.0.1:0 --kafka off";
    let serve = lowwater_after("ulimit -n 256", directory.path(), words);
    let mut broker = Broker::start_as(serve, directory);
    broker.run("topic create t --partitions 500 --set segment.bytes=14").text();
    let record = |at| format!(r#"{{"partition":{at},"value":1}}"#);
    (0..4).for_each(|_| {
        _ = broker.post("/v1/topics/t/records", &String::from_iter((0..500).map(record)))
    });
    let tools = "ulimit -n 256 && lowwater backup b && lowwater restore b --data-dir r && lowwater verify r";
    broker.shell(tools).text();
    assert_eq!(broker.run("consume t").text().lines().count(), 2000);
    let (status, log) = broker.stop(Signal::TERM);
    assert!(status.success() && !log.contains("ERROR") && !log.contains("WARN"), "{log}");
}

#[test]
#[ignore = "needs a mount namespace"]
fn a_part_of_the_data_directory_on_another_volume_is_refused() {
    let (volume, directory) = (Volume::new("size=1m"), TempDir::new().unwrap());
    let bind =
        r#"mkdir -p elsewhere bound/topics && mount --bind elsewhere bound/topics && exec "$@""#;
    let mut on_second_mount = Command::new("unshare");
    on_second_mount.current_dir(directory.path());
    on_second_mount.args(["--map-root-user", "--mount", "sh", "-c", bind, "sh", BINARY]);
    on_second_mount.args("serve --http :0 --kafka off --data-dir bound".split(' '));
    Process::spawn(&mut on_second_mount).fails_with(&["topics", "another volume"]);

    for part in ["topics", "journal"] {
        let data = directory.path().join(format!("linked-{part}"));
        std::fs::create_dir(&data).unwrap();
        std::os::unix::fs::symlink(&volume.path, data.join(part)).unwrap();
        let mut serve = lowwater(directory.path(), "serve --http :0 --data-dir");
        Process::spawn(serve.arg(data)).fails_with(&[part, "another volume"]);
    }
}

#[test]
#[ignore = "slow, and needs a mount namespace"]
fn ten_thousand_partitions_and_fifty_thousand_segments_need_only_1024_files() {
    const PARTITIONS: u64 = 10_000;
    const ROUNDS: u64 = 5;
    let (volume, directory) = (Volume::new("size=2g,nr_inodes=500k"), TempDir::new().unwrap());
    let words = "serve --http 127.0.0.1:0 --kafka off --data-dir";
    let mut serve = lowwater_after("ulimit -n 1024", directory.path(), words);
    serve.arg(volume.path.join("data"));
    let mut broker = Broker::start_as(serve, directory);
    broker.run(&format!("topic create t --partitions {PARTITIONS} --set segment.bytes=14")).text();
    for round in 0..ROUNDS {
        let record = |at| format!(r#"{{"partition":{at},"value":{}}}"#, at * ROUNDS + round);
        broker.post("/v1/topics/t/records", &String::from_iter((0..PARTITIONS).map(record)));
        if round == ROUNDS - 2 {
            // A checkpoint, so that the restart has both segments to load and a journal to replay.
            broker.stop(Signal::TERM);
            broker.restart();
        }
    }
    let check = |broker: &Broker| {
        let reply = agent().get(format!("{}/v1/topics/t/records?max_records=100000", broker.url));
        let page = reply.call().unwrap().into_body().read_to_vec().unwrap();
        let page: Value = serde_json::from_slice(&page).unwrap();
        let values = page["records"].as_array().unwrap().iter().map(|it| it["value"].as_u64());
        assert!(values.eq((0..PARTITIONS * ROUNDS).map(Some)));
    };
    check(&broker);
    let (_, log) = broker.stop(Signal::KILL);
    assert!(!log.contains("ERROR") && !log.contains("WARN"), "{log}");
    broker.restart();
    check(&broker);
    let topic = broker.run("topic describe t --json").json();
    assert!(topic["partitions"].as_array().unwrap().iter().all(|it| it["segments"] == ROUNDS));
    broker.run("topic delete t").text();
    assert_eq!(std::fs::read_dir(volume.path.join("data/topics")).unwrap().count(), 0);
}
