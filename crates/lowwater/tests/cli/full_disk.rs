//! The real binary on a real volume that fills.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;

use bytes::BufMut;
use lowwater_record::{BatchBuilder, Compression, Timestamp};
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{Broker, Outcome, agent, eventually, lowwater};
use crate::volume::Volume;

const KAFKA_STORAGE_ERROR: i16 = 56;
const RECORD_BYTES: usize = 200_000;

/// A broker with a record in "small", and a group at the start of "big"; and its Kafka address.
fn start(volume: &Volume) -> (Broker, String) {
    let directory = TempDir::new().unwrap();
    let mut serve =
        lowwater(directory.path(), "serve --http 127.0.0.1:0 --kafka 127.0.0.1:0 --data-dir");
    serve.arg(volume.path.join("data"));
    let broker = Broker::start_as(serve, directory);
    let kafka = broker.process.listening_at().replace("kafka://", "");
    broker.run("topic create big --set segment.bytes=1MiB").text();
    broker.post("/v1/topics/small/raw", "kept");
    commit(&broker, 0, "");
    (broker, kafka)
}

fn commit(broker: &Broker, offset: u64, metadata: &str) {
    let offset = json!({"topic": "big", "partition": 0, "offset": offset, "metadata": metadata});
    broker.post("/v1/groups/slow/offsets", &json!({ "offsets": [offset] }).to_string());
}

/// The status and the body.
fn produce(broker: &Broker, topic: &str) -> (u16, Value) {
    let request = agent().post(format!("{}/v1/topics/{topic}/raw", broker.url));
    let request = request.config().http_status_as_error(false).build();
    let reply = request.send("x".repeat(RECORD_BYTES)).unwrap();
    let status = reply.status().as_u16();
    (status, serde_json::from_slice(&reply.into_body().read_to_vec().unwrap()).unwrap())
}

/// The error code for a Produce, version 7, to "big".
fn produce_as_kafka(address: &str) -> i16 {
    let mut batch = BatchBuilder::with_capacity(0);
    batch.push(Timestamp(1), None, Some(&vec![b'x'; 4 * RECORD_BYTES]), &[]);
    let batch = batch.finish(Compression::None);
    let mut request = Vec::new();
    // The call, its version, a correlation id, no client or transactional id, and acks=all.
    [0, 7, 0, 1, -1, -1, -1].into_iter().for_each(|it| request.put_i16(it));
    // A timeout, and one topic.
    [30_000, 1].into_iter().for_each(|it| request.put_i32(it));
    request.put_slice(b"\0\x03big");
    [1, 0, batch.len() as i32].into_iter().for_each(|it| request.put_i32(it));
    request.put_slice(&batch);
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(&[&(request.len() as u32).to_be_bytes(), &request[..]].concat()).unwrap();
    let mut reply = [0; 27];
    stream.read_exact(&mut reply).unwrap();
    i16::from_be_bytes([reply[25], reply[26]])
}

fn high_water_mark(broker: &Broker) -> Value {
    broker.run("topic describe big --json").json()["partitions"][0]["high_water_mark"].clone()
}

/// Deleting a topic waits for a checkpoint. After one, no work is left that could give room back.
fn checkpoint(broker: &Broker) {
    broker.run("topic create scratch").text();
    broker.run("topic delete scratch").text();
}

/// Produces to "big" until the disk stays full, and says how many records it took. The first
/// refusal need not be the last word: a checkpoint that is under way may yet free journal files.
fn fill(broker: &Broker) -> u64 {
    let until_refused = || (0..).find(|_| produce(broker, "big").0 != 200).unwrap();
    let mut stored: u64 = until_refused();
    loop {
        checkpoint(broker);
        match until_refused() {
            0 => return stored,
            more => stored += more,
        }
    }
}

/// Leaves out what [`checkpoint`] had logged.
fn lines_logged(log: &str) -> usize {
    log.lines().filter(|line| !line.contains("scratch")).count()
}

fn take_the_last_byte(volume: &Volume) {
    let mut file = File::options().create(true).append(true).open(volume.path.join("hog")).unwrap();
    while file.write_all(&[1; 4096]).is_ok() {}
}

#[test]
#[ignore = "needs a mount namespace"]
fn a_full_disk_refuses_records_says_who_fills_it_and_does_all_else() {
    let volume = Volume::new("size=32m");
    let (mut broker, kafka) = start(&volume);
    let stored = fill(&broker);
    assert!(stored > 100, "only {stored} of about 160 records were taken");
    for _ in 0..50 {
        assert_eq!(produce_as_kafka(&kafka), KAFKA_STORAGE_ERROR);
    }
    let (status, problem) = produce(&broker, "small");
    assert_eq!((status, &problem["code"]), (507, &json!("disk_full")));
    let detail = problem["detail"].as_str().unwrap();
    assert!(detail.contains(r#"Topic "big" holds the most"#), "{detail}");
    assert!(detail.contains(r#"group "slow" holds"#), "{detail}");
    commit(&broker, 40, "");

    let (_, log) = broker.stop(Signal::KILL);
    assert!(log.contains("the disk is full") && lines_logged(&log) < 5, "{log}");
    broker.restart();
    assert_eq!(high_water_mark(&broker), stored);
    assert_eq!(broker.run("consume small").text(), "kept\n");
    broker.run("topic trim big --before 40").text();
    assert!(fill(&broker) > 20);
    broker.run("topic delete big").text();
    assert_eq!(produce(&broker, "small").0, 200);
}

#[test]
#[ignore = "needs a mount namespace"]
fn space_can_be_freed_after_another_process_took_the_last_byte() {
    let volume = Volume::new("size=32m");
    let (mut broker, kafka) = start(&volume);
    (0..80).for_each(|_| assert_eq!(produce(&broker, "big").0, 200));
    checkpoint(&broker);
    take_the_last_byte(&volume);
    assert_eq!(produce(&broker, "big").0, 507);
    assert_eq!(produce_as_kafka(&kafka), KAFKA_STORAGE_ERROR);
    assert_eq!(broker.run("consume small").text(), "kept\n");
    commit(&broker, 40, "");
    broker.run("topic trim big --before 40").text();
    eventually(|| produce(&broker, "big").0 == 200);

    // The trim has laid the ballast again, so it works twice, and across a restart.
    broker.stop(Signal::KILL);
    take_the_last_byte(&volume);
    broker.restart();
    assert_eq!(high_water_mark(&broker), 81);
    commit(&broker, 41, "on a full disk");
    broker.run("topic delete big").text();
    eventually(|| produce(&broker, "small").0 == 200);

    take_the_last_byte(&volume);
    assert_eq!(produce(&broker, "small").0, 507);
    std::fs::remove_file(volume.path.join("hog")).unwrap();
    eventually(|| produce(&broker, "small").0 == 200);
    let (status, log) = broker.stop(Signal::TERM);
    assert!(status.success() && lines_logged(&log) < 15, "{log}");
}
