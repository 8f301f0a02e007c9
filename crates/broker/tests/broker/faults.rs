//! Disks that fill, fail and lose files.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use lowwater_broker::{ReadOptions, Start};
use lowwater_disk::{Disk, Fault, OpenMode, OperationKind, SimDisk, create_dir_durably};
use tokio::time::sleep;

use crate::sim::*;

fn fail(node: &Node, kind: OperationKind, part_of_path: &'static str, mut times: u32) {
    node.disk.set_fault(move |it| {
        let is_hit =
            it.kind == kind && it.path.to_str().unwrap().contains(part_of_path) && times > 0;
        times -= u32::from(is_hit);
        if is_hit { Fault::Fail(ErrorKind::Other) } else { Fault::None }
    });
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_refuses_records_and_nothing_else() {
    let disk = SimDisk::new();
    disk.set_capacity(2 << 20);
    let node = Node::open(disk, settings(&[]), START, 0).await.unwrap();
    node.send("kept", 0, "a").await.unwrap();
    let (record, mut stored) = ("x".repeat(10_000), 0);
    let refusal = loop {
        match node.send("big", 0, &record).await {
            Ok(_) => stored += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(refusal.code(), "disk_full");
    assert!(stored > 130, "only {stored} of about 200 records were taken");
    node.commit_at("g", "kept", &[1]).await.unwrap();
    assert_eq!(node.after_power_cut(1).await.contents("big", 0).await.unwrap().len(), stored);
    node.topics().delete("big", None).await.unwrap();
    assert_eq!(node.send("kept", 0, &record).await.unwrap(), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_failed_sync_is_not_acknowledged_and_stops_the_broker() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "a").await.unwrap();
    fail(&node, OperationKind::Sync, "journal", 1);
    assert_eq!(code(node.send("t", 0, "b").await), "stopped");
    assert_eq!(code(node.send("t", 0, "c").await), "stopped");
    assert_eq!(node.words("t", 0).await, "a");
    assert!(!node.is_ready() && node.failed().await.to_string().contains("sync"));
}

#[tokio::test(start_paused = true)]
async fn a_failed_sync_of_a_segment_stops_the_broker_and_the_journal_mends_it() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "a b").await.unwrap();
    fail(&node, OperationKind::Sync, ".log", 1);
    assert_eq!(code(node.checkpoint().await), "stopped");
    assert_eq!(code(node.checkpoint().await), "stopped");
    let node = node.after_kill().await.after_restart().await;
    assert_eq!(node.after_power_cut(1).await.words("t", 0).await, "a b");
}

#[tokio::test(start_paused = true)]
async fn a_failed_journal_write_costs_only_its_own_request() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "a").await.unwrap();
    fail(&node, OperationKind::Write, "journal", 1);
    assert_eq!(code(node.send("t", 0, "b").await), "storage_error");
    assert_eq!(node.send("t", 0, "c").await.unwrap(), [1]);
    assert_eq!(node.after_kill().await.words("t", 0).await, "a c");
}

#[tokio::test(start_paused = true)]
async fn a_segment_that_cannot_be_written_pauses_producers_until_it_can() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[]).await;
    fail(&node, OperationKind::Write, ".log", 3);
    node.send("t", 0, "a").await.unwrap();
    sleep(Duration::from_millis(100)).await;
    assert_eq!(code(node.send("t", 0, "b").await), "storage_error");
    assert_eq!(node.words("t", 0).await, "a");
    node.commit_at("g", "t", &[1]).await.unwrap();
    sleep(Duration::from_secs(2)).await;
    node.send("t", 0, "c").await.unwrap();
    assert_eq!(node.after_restart().await.words("t", 0).await, "a c");
}

#[tokio::test(start_paused = true)]
async fn a_commit_that_was_decided_is_finished_when_the_disk_recovers() {
    let node = Node::start(&[]).await;
    node.create("t", 2, &[]).await;
    let mut writes = 0;
    node.disk.set_fault(move |it| {
        writes += u32::from(it.kind == OperationKind::Write);
        if writes == 3 && it.kind == OperationKind::Write {
            Fault::Fail(ErrorKind::Other)
        } else {
            Fault::None
        }
    });
    assert_eq!(code(node.commit_at("g", "t", &[0, 0]).await), "storage_error");
    sleep(Duration::from_secs(1)).await;
    assert_eq!(node.positions("g"), [0, 0]);
}

#[tokio::test(start_paused = true)]
async fn missing_or_damaged_metadata_is_reported_and_segments_are_untouched() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "a").await.unwrap();
    node.close().await.unwrap();
    let (segments, snapshot) = (node.files("topics/t-0"), Path::new("/data/journal/snapshot"));
    let harms: [&dyn Fn(); 3] = [
        &|| node.disk.flip_bit(snapshot, 100),
        &|| drop(node.disk.open(snapshot, OpenMode::Create)),
        &|| node.disk.remove_file(snapshot).unwrap(),
    ];
    for harm in harms {
        harm();
        let error = node.successor(node.disk.clone(), Duration::ZERO).await.err().unwrap();
        assert!(error.to_string().contains("journal/snapshot"), "{error}");
        assert_eq!(node.files("topics/t-0"), segments);
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_topic_never_takes_over_segments_that_it_finds() {
    let node = Node::start(&[]).await;
    create_dir_durably(&node.disk, Path::new("/data/topics/t-0")).unwrap();
    let stray = Path::new("/data/topics/t-0/00000000000000000000.log");
    node.disk.open(stray, OpenMode::Create).unwrap().write_all_at(b"precious", 0).unwrap();
    assert!(node.send("t", 0, "a").await.unwrap_err().to_string().contains("t-0"));
    assert_eq!(Vec::from_iter(node.after_restart().await.files("topics/t-0").into_values()), [8]);
}

#[tokio::test(start_paused = true)]
async fn records_before_damage_are_served_and_the_damage_is_never_skipped() {
    let node = Node::start(&[]).await;
    for word in ["a", "b", "c"] {
        node.send("t", 0, word).await.unwrap();
    }
    let node = node.after_restart().await;
    node.disk.flip_bit("/data/topics/t-0/00000000000000000000.log", 69 + 66);
    let page = node.read_partition("t", 0, Start::Earliest, ReadOptions::default()).await.unwrap();
    assert_eq!((page.chunk.len(), page.chunk.next_offset.0), (1, 1));
    assert_eq!(code(node.contents("t", 0).await), "data_damaged");
}

#[tokio::test(start_paused = true)]
async fn a_second_broker_on_the_directory_is_refused() {
    let node = Node::start(&[]).await;
    let error = node.successor(node.disk.clone(), Duration::ZERO).await.err().unwrap();
    assert!(error.to_string().contains("another broker"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_request_too_large_for_the_disk_fails_alone() {
    let disk = SimDisk::new();
    disk.set_capacity(1 << 20);
    let node = Node::open(disk, settings(&[]), START, 0).await.unwrap();
    node.create("t", 1, &[]).await;
    let huge = "x".repeat(900_000);
    let (large, small) = tokio::join!(node.send("t", 0, &huge), node.send("t", 0, "a"));
    assert_eq!((code(large), small.unwrap()), ("disk_full", vec![0]));
}
