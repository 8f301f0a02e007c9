//! When the broker syncs and checkpoints, and what each level of durability survives.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures_util::future::join_all;
use lowwater_broker::{ReadOptions, Start};
use lowwater_disk::{Fault, OperationKind};
use lowwater_record::BatchHeader;
use tokio::time::sleep;

use crate::sim::*;

/// Returns a function that says how many such operations there were since it last did.
fn count(node: &Node, kind: OperationKind) -> impl Fn() -> u64 + use<> {
    let counter = Arc::new(AtomicU64::new(0));
    let seen = counter.clone();
    node.disk.set_fault(move |operation| {
        seen.fetch_add(u64::from(operation.kind == kind), Ordering::Relaxed);
        Fault::None
    });
    move || counter.swap(0, Ordering::Relaxed)
}

#[tokio::test(start_paused = true)]
async fn writers_to_many_partitions_share_one_sync() {
    let node = Node::start(&[]).await;
    node.create("t", 64, &[]).await;
    let syncs = count(&node, OperationKind::Sync);
    let replies = join_all((0..64).map(|partition| node.send("t", partition, "a"))).await;
    assert!(replies.iter().all(Result::is_ok));
    assert_eq!(syncs(), 1);
}

#[tokio::test(start_paused = true)]
async fn an_idle_broker_leaves_the_disk_alone() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "a").await.unwrap();
    // The first scrub has been, and the next is a week away.
    sleep(HOUR).await;
    let operations = node.disk.operations();
    sleep(100_000 * SECOND).await;
    assert_eq!(node.disk.operations(), operations);
}

#[tokio::test(start_paused = true)]
async fn interval_syncs_by_time_and_by_count() {
    let node = Node::start(&[("durability", "interval"), ("flush.messages", "3")]).await;
    node.create("t", 1, &[]).await;
    let syncs = count(&node, OperationKind::Sync);
    node.send("t", 0, "a").await.unwrap();
    sleep(SECOND * 9 / 10).await;
    node.send("t", 0, "b").await.unwrap();
    assert_eq!(syncs(), 0);
    sleep(SECOND / 5).await;
    assert_eq!(syncs(), 1);
    node.send("t", 0, "c d e").await.unwrap();
    assert_eq!(syncs(), 1);
}

#[tokio::test(start_paused = true)]
async fn os_does_not_sync_but_survives_a_kill() {
    let node = Node::start(&[("durability", "os")]).await;
    node.create("t", 1, &[]).await;
    let syncs = count(&node, OperationKind::Sync);
    node.send("t", 0, "a").await.unwrap();
    assert_eq!(node.after_kill().await.words("t", 0).await, "a");
    sleep(10 * SECOND).await;
    assert_eq!(syncs(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_checkpoint_follows_in_time() {
    let node = Node::start(&[("checkpoint.interval.ms", "5s")]).await;
    let snapshots = count(&node, OperationKind::Rename);
    node.send("t", 0, "a").await.unwrap();
    sleep(4 * SECOND).await;
    assert_eq!(snapshots(), 0);
    sleep(2 * SECOND).await;
    assert_eq!(snapshots(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_journal_stays_bounded_under_load() {
    let node = Node::start(&[("checkpoint.bytes", "64KiB")]).await;
    let record = "x".repeat(2000);
    let writer = async || {
        let mut largest = 0;
        for _ in 0..100 {
            node.send("t", 0, &record).await.unwrap();
            largest = largest.max(node.files("journal").values().sum());
        }
        largest
    };
    let largest = join_all((0..16).map(|_| writer())).await.into_iter().max().unwrap();
    assert!(largest < 512 << 10, "the journal took {largest} bytes for 3 MB of records");
    assert_eq!(node.after_power_cut(1).await.contents("t", 0).await.unwrap().len(), 1600);
}

#[tokio::test(start_paused = true)]
async fn only_an_unclean_start_raises_the_leader_epoch() {
    let append = async |node: &Node| {
        node.send("t", 0, "a").await.unwrap();
        let page =
            node.reads().batches("t", 0, Start::Back(1), ReadOptions::default()).await.unwrap();
        BatchHeader::parse(&page.bytes).unwrap().leader_epoch
    };
    let node = Node::start(&[]).await;
    assert_eq!(append(&node).await, 0);
    let node = node.after_restart().await;
    assert_eq!(append(&node).await, 0);
    let node = node.after_kill().await;
    assert_eq!(append(&node).await, 1);
    assert_eq!(append(&node.after_restart().await).await, 1);
}
