//! `kill -9` under load. The page cache survives that, so power cuts are tested elsewhere, on the
//! simulated disk.

use std::collections::{BTreeMap, HashSet};
use std::sync::mpsc::{Sender, channel};
use std::thread;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Broker, Outcome, agent};

const ROUNDS: u32 = 12;
const WRITERS: u32 = 16;
const PARTITIONS: u32 = 3;
/// Small enough that segments roll, and checkpoints run, between kills.
const SETTINGS: &str = "--set segment.bytes=8KiB --set checkpoint.interval.ms=100";

/// A partition and an offset.
type Place = (u64, u64);

fn place(of: &Value) -> Place {
    (of["partition"].as_u64().unwrap(), of["offset"].as_u64().unwrap())
}

/// Writes until the broker is gone, and reports each acknowledgement.
fn write(url: &str, round: u32, writer: u32, acknowledged: Sender<(Place, String)>) {
    let agent = agent();
    let url = format!("{url}/v1/topics/t/raw?partition={}", writer % PARTITIONS);
    for number in 0.. {
        let value = format!("round {round}, writer {writer}, record {number}");
        let reply = match agent.post(&url).send(&value).and_then(|it| it.into_body().read_to_vec())
        {
            Ok(reply) => serde_json::from_slice::<Value>(&reply).unwrap(),
            Err(ureq::Error::StatusCode(status)) => panic!("a write was refused with {status}"),
            Err(_) => return,
        };
        acknowledged.send((place(&reply["offsets"][0]), value)).unwrap();
    }
}

fn kill_over_and_over(durability: &str, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut broker = Broker::start_with(&format!("{SETTINGS} --set durability={durability}"));
    broker.run(&format!("topic create t --partitions {PARTITIONS}")).text();
    // Whatever a writer or a reader has been told.
    let mut promised = BTreeMap::<Place, String>::new();
    for round in 0..ROUNDS {
        let (sender, acknowledged) = channel();
        let mut told = Vec::new();
        thread::scope(|scope| {
            for writer in 0..WRITERS {
                let (url, sender) = (&broker.url, sender.clone());
                scope.spawn(move || write(url, round, writer, sender));
            }
            drop(sender);
            told.extend(acknowledged.iter().take(random.usize(1..600)));
            broker.process.signal(Signal::KILL);
        });
        assert!(!told.is_empty());
        for (place, value) in told.into_iter().chain(acknowledged) {
            assert_eq!(promised.insert(place, value), None, "{place:?} was given out twice");
        }
        assert_eq!(broker.process.wait().0.code(), None, "the broker ended by itself");
        broker.restart();

        let mut found = BTreeMap::new();
        let mut next = [0; PARTITIONS as usize];
        for record in broker.records("t") {
            let (partition, offset) = place(&record);
            assert_eq!(offset, next[partition as usize], "partition {partition} has a gap");
            next[partition as usize] += 1;
            found.insert((partition, offset), record["value_text"].as_str().unwrap().to_owned());
        }
        for (place, value) in &promised {
            assert_eq!(found.get(place), Some(value), "at {place:?} after round {round}");
        }
        assert_eq!(
            found.values().collect::<HashSet<_>>().len(),
            found.len(),
            "a record is doubled"
        );
        promised = found;
    }
}

#[test]
fn kills_lose_no_acknowledged_record_and_move_no_offset() {
    kill_over_and_over("fsync", 1);
}

#[test]
fn even_unsynced_records_outlive_the_process() {
    kill_over_and_over("os", 2);
}
