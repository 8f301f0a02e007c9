//! Files that a release wrote must go on showing clients what they showed then.
//! `tests/fixtures/README.md` says what they hold.

mod kafka;
mod transcript;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use bytes::Bytes;
use rustix::process::Signal;
use tempfile::TempDir;

use self::transcript::{Node, Transcript};
use crate::cluster::nodes::{ADMIN, Founders, host};
use crate::harness::{Broker, Outcome, lowwater};

/// Retention is checked often, so that it gets its chance to remove what it must not.
const OPTIONS: &str = "--set log.retention.check.interval.ms=100ms";

fn fixture(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/2d0f4d6").join(file)
}

/// A new directory with the fixture's files in it.
fn unpack(name: &str) -> TempDir {
    let packed = File::open(fixture(&format!("{name}.msgpack.zst"))).unwrap();
    let tree: BTreeMap<PathBuf, Option<Bytes>> =
        rmp_serde::from_slice(&zstd::decode_all(packed).unwrap()).unwrap();
    let directory = TempDir::new().unwrap();
    for (path, bytes) in tree {
        let path = directory.path().join(path);
        bytes.map_or_else(|| fs::create_dir(&path), |bytes| fs::write(&path, bytes)).unwrap();
    }
    directory
}

fn transcript(name: &str) -> Transcript {
    Transcript::read(&fixture(&format!("{name}.jsonl")))
}

fn start(serve: Command, directory: TempDir) -> Node {
    let broker = Broker::start_as(serve, directory);
    let mut urls = std::iter::repeat_with(|| broker.process.listening_at());
    let kafka = urls.find_map(|url| Some(url.strip_prefix("kafka://")?.to_owned())).unwrap();
    Node { broker, kafka }
}

/// Serves `data`, and checks that it is sound both as it was found and as this build leaves it.
fn check_broker(name: &str, directory: TempDir) {
    lowwater(directory.path(), "verify data").output().unwrap().text();
    let words = format!("serve --data-dir data --http 127.0.0.1:0 --kafka 127.0.0.1:0 {OPTIONS}");
    let mut serve = lowwater(directory.path(), &words);
    serve.env("LOWWATER_ADMIN_TOKEN", ADMIN);
    let mut nodes = [start(serve, directory)];
    transcript(name).check(&nodes);

    let (status, log) = nodes[0].broker.stop(Signal::TERM);
    assert!(status.success(), "{log}");
    nodes[0].broker.run("verify data").text();
}

fn check_restored(name: &str) {
    let directory = unpack(name);
    let restore = format!("restore {name} --data-dir data");
    lowwater(directory.path(), &restore).output().unwrap().text();
    check_broker(name, directory);
}

#[test]
fn a_broker_that_a_release_stopped_has_all_that_it_had() {
    check_broker("stopped", unpack("stopped"));
}

#[test]
fn a_journal_that_a_release_wrote_replays_to_the_state_that_its_writer_had() {
    check_broker("killed", unpack("killed"));
}

#[test]
fn a_backup_that_a_release_took_restores_all_that_it_had() {
    check_restored("backup");
}

#[test]
fn an_archive_that_a_release_shipped_restores_to_the_state_that_its_writer_had() {
    check_restored("archive");
}

#[test]
fn a_cluster_of_a_release_that_was_killed_has_all_that_it_had() {
    let founders = Founders::new(3);
    let nodes = [1, 2, 3].map(|node| {
        let directory = unpack("cluster");
        let options = format!("--data-dir node-{node} --kafka {}:0 {OPTIONS}", host());
        start(founders.command(&directory, node, &options), directory)
    });
    nodes.iter().for_each(|node| node.broker.await_verdict("healthy"));
    transcript("cluster").check(&nodes);
}
