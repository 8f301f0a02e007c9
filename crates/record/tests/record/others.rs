//! Batches that Kafka and its clients wrote.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lowwater_record::{Batch, BatchError, Marker, batches, marker_batch, place};
use serde_json::{Value, json};

use crate::{Owned, read};

fn data(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("LOWWATER_TEST_DATA").unwrap()).join(path)
}

/// All logs and lone batches under `dir`, end to end, in the order of their names.
fn logs_under(dir: &Path) -> Vec<u8> {
    let mut paths: Vec<_> = dir.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    let contents = |path: &PathBuf| match path.extension().and_then(|it| it.to_str()) {
        _ if path.is_dir() => logs_under(path),
        Some("log" | "batch") => std::fs::read(path).unwrap(),
        _ => Vec::new(),
    };
    paths.iter().flat_map(contents).collect()
}

#[test]
#[ignore = "needs LOWWATER_TEST_DATA"]
fn every_v2_batch_decodes_and_older_ones_are_refused_by_name() {
    for (dir, expected) in [
        ("public-files/batches-four-codecs", (4, 4, 0)),
        ("public-files/batches-rdkafka-java", (5, 6, 0)),
        ("public-files/pinterest-dense-index", (6634, 6634, 0)),
        ("public-files/pinterest-multiseg-0", (45, 10_995, 0)),
        ("public-files/wire-mixed-v1-v2", (8, 12, 7)),
        ("public-files/wire-snappy", (1, 1, 0)),
        ("kafka-data", (261, 881, 0)),
    ] {
        let log = logs_under(&data(dir));
        let (mut rest, mut decoded, mut records, mut older) = (&log[..], 0, 0, 0);
        while !rest.is_empty() {
            match Batch::parse(rest) {
                Ok(batch) => {
                    (decoded, records) = (decoded + 1, records + read(batch.bytes()).len())
                }
                Err(BatchError::Magic(1)) => older += 1,
                Err(error) => panic!("{dir}: {error}"),
            }
            // Every format has its length here.
            rest = &rest[12 + u32::from_be_bytes(rest[8..12].try_into().unwrap()) as usize..];
        }
        assert_eq!((decoded, records, older), expected, "{dir}");
    }
}

/// What a `read_committed` consumer is given.
fn committed(log: &[u8]) -> Vec<Owned> {
    let (mut records, mut open) = (Vec::new(), BTreeMap::<i64, Vec<Owned>>::new());
    for batch in batches(log).map(Result::unwrap) {
        let (header, found) = (batch.header(), read(batch.bytes()));
        match batch.marker() {
            Some(Marker::Commit) => records.extend(open.remove(&header.producer_id).unwrap()),
            Some(Marker::Abort) => drop(open.remove(&header.producer_id)),
            None if header.is_transactional => {
                open.entry(header.producer_id).or_default().extend(found)
            }
            None => records.extend(found),
        }
    }
    records.sort_by_key(|record| record.offset);
    records
}

fn as_json(record: &Owned) -> Value {
    let text = |field: &Option<Vec<u8>>| field.as_ref().map(|bytes| STANDARD.encode(bytes));
    let headers =
        record.headers.iter().map(|(key, value)| json!([STANDARD.encode(key), text(value)]));
    json!({
        "offset": record.offset,
        "timestamp": record.timestamp,
        "key": text(&record.key),
        "value": text(&record.value),
        "headers": headers.collect::<Vec<_>>(),
    })
}

#[test]
#[ignore = "needs LOWWATER_TEST_DATA"]
fn we_read_what_kafka_served_from_the_same_files() {
    let expected = std::fs::read(data("kafka-data/expected.json")).unwrap();
    let expected: Value = serde_json::from_slice(&expected).unwrap();
    let mut compared = 0;
    for (name, topic) in expected["topics"].as_object().unwrap() {
        for partition in topic["partitions"].as_array().unwrap() {
            let dir = format!("kafka-data/kafka-logs/{name}-{}", partition["partition"]);
            let start = partition["start"].as_u64().unwrap();
            let records = committed(&logs_under(&data(&dir)));
            let ours: Vec<_> =
                records.iter().filter(|it| it.offset >= start).map(as_json).collect();
            assert_eq!(&ours, partition["records"].as_array().unwrap(), "{dir}");
            compared += ours.len();
        }
    }
    assert_eq!(compared, 649);
}

#[test]
#[ignore = "needs LOWWATER_TEST_DATA"]
fn our_markers_equal_kafkas_byte_for_byte() {
    let log = logs_under(&data("kafka-data/kafka-logs/payments-0"));
    let mut seen = Vec::new();
    for batch in batches(&log).map(Result::unwrap) {
        let (Some(marker), header) = (batch.marker(), batch.header()) else { continue };
        let (id, epoch) = (header.producer_id, header.producer_epoch);
        let mut ours = marker_batch(id, epoch, marker, 0, header.max_timestamp);
        place(&mut ours, header.base_offset, header.leader_epoch);
        assert_eq!(&ours[..], batch.bytes());
        seen.push(marker);
    }
    assert!(seen.contains(&Marker::Abort) && seen.contains(&Marker::Commit));
}
