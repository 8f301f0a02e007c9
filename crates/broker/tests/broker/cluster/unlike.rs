//! What one node knows and the others do not: the batches that it refused, and how its disk behaves.

use lowwater_broker::*;
use lowwater_disk::{Disk, OpenMode, SimDisk};
use lowwater_retention::Overrides;

use super::harness::*;
use crate::batches::{append, batch};
use crate::sim::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_does_not_overtake_one_that_went_to_another_node() {
    let nodes = Cluster::found(3, &[]).await;
    nodes.create("t", 1, &[]).await;
    let [first, second] = [0, 1].map(|sequence| batch(0, sequence, &[0]));
    nodes[1].producer().note_batch("t", 0, &first);
    assert_eq!(code(append(&nodes[2], &second).await), "unavailable");
    for (offset, batch) in (0..).zip([first, second]) {
        assert_eq!(patiently(async || append(&nodes[2], &batch).await).await.unwrap(), offset);
    }

    // The topic that takes its place does not know the producer, which goes on all the same.
    _ = nodes.coordinated(async |it| it.topics().delete("t", None).await).await;
    nodes.create("t", 1, &[]).await;
    let third = batch(0, 2, &[0]);
    assert_eq!(patiently(async || append(&nodes[3], &third).await).await.unwrap(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_spelling_is_refused_if_any_nodes_disk_ignores_case() {
    let disks = [(1, SimDisk::new()), (2, SimDisk::new()), (3, SimDisk::ignoring_case())];
    let nodes = Cluster::found_on(disks.into(), settings(&[])).await;
    nodes.create("orders", 1, &[]).await;
    nodes.send("orders", 0, "a").await;
    let none = Overrides::new();
    let made = nodes
        .coordinated(async |it| it.topics().apply("Orders", Change::ensure(None, &none)).await)
        .await;
    assert_eq!(code(made), "invalid_name");
    for node in nodes.running.values() {
        assert_eq!(
            code(patiently(async || node.send("Orders", 0, "b").await).await),
            "invalid_name"
        );
    }
    assert_eq!(nodes.words("orders", 0).await, "a");

    _ = nodes.coordinated(async |it| it.topics().delete("orders", None).await).await;
    nodes.create("Orders", 1, &[]).await;
    nodes.send("Orders", 0, "b").await;
    assert_eq!(nodes.words("Orders", 0).await, "b");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_starts_with_a_short_active_log_mends_it_unasked() {
    let mut nodes = Cluster::found(3, &[]).await;
    nodes.create("t", 1, &[]).await;
    nodes.send("t", 0, "a b").await;
    nodes.words("t", 0).await;
    nodes.stop(2).await;
    let log = format!("{DATA}/topics/t-0/{:020}.log", 0);
    nodes.disks[&2].open(log.as_ref(), OpenMode::Write).unwrap().set_size(30).unwrap();
    nodes.send("t", 0, "c").await;
    nodes.start(&[2]).await;
    nodes.await_ready().await;
    until("it is mended", || nodes[2].nodes().list()[1].mended_partitions > 0).await;
    nodes.send("t", 0, "d").await;
    assert_eq!(nodes.words("t", 0).await, "a b c d");
    let files = |node| nodes[node].files("topics/t-0");
    eventually(async || {
        for node in [1, 2] {
            nodes[node].checkpoint().await.unwrap();
        }
        (files(1) == files(2)).then_some(()).ok_or_else(|| [files(1), files(2)])
    })
    .await;
}
