//! Disks that are wiped, and segments that are damaged.

use lowwater_broker::*;
use lowwater_disk::{Disk, SimDisk};

use super::harness::*;
use crate::sim::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_node_votes_only_once_it_has_the_records() {
    let mut nodes = Nodes::found(3, &[]).await;
    nodes.create("t", 1, &[]).await;
    nodes.send("t", 0, "a b").await;
    nodes.stop(1).await;
    nodes.stop(3).await;
    let old = nodes.disks.insert(3, SimDisk::new()).unwrap();

    // With node 2 it would be a majority, were it taken for the node that it was.
    nodes.start(&[3]).await;
    assert_eq!(code(nodes[2].send("t", 0, "lost").await), "unavailable");
    assert_eq!(nodes[3].cluster_id(), None);

    nodes.cut_power(&[2]).await;
    nodes.start(&[1, 2]).await;
    assert_eq!(nodes.in_place().await, [16; 3]);
    nodes.cut_power(&[1]).await;
    nodes.send("t", 0, "c").await;
    assert_eq!(nodes.words("t", 0).await.replace(" lost", ""), "a b c");

    nodes.start(&[1]).await;
    nodes.stop(3).await;
    nodes.disks.insert(3, old);
    nodes.start(&[3]).await;
    assert!(failure_of(&nodes[3]).await.contains("replaced by one with another data directory"));
}

#[tokio::test(flavor = "multi_thread")]

async fn damaged_segments_are_replaced_whether_sealed_compacted_active_or_missing() {
    let mut nodes = Nodes::found(3, &[("segment.bytes", "1KiB")]).await;
    let filler = "x".repeat(600);
    nodes.create("log", 1, &[]).await;
    nodes.create("table", 1, TABLE).await;
    for key in ["a", "b", "a"] {
        nodes.send("log", 0, &filler).await;
        nodes.send("table", 0, &format!("{key}={filler}")).await;
    }
    let table = format!("b={filler} a={filler}");
    eventually(async || {
        nodes.coordinated(async |it| it.run_retention("table").await).await.unwrap();
        let mut all = Vec::new();
        for node in nodes.running.values() {
            all.push(node.words("table", 0).await);
        }
        if all.iter().all(|it| *it == table) { Ok(()) } else { Err(all) }
    })
    .await;
    let log = nodes.words("log", 0).await;
    nodes.stop(2).await;
    let path = |dir: &str, offset: u64| format!("{DATA}/topics/{dir}-0/{offset:020}.log");
    let disk = nodes.disks[&2].clone();
    disk.flip_bit(path("log", 0), 300);
    disk.remove_file(path("log", 1).as_ref()).unwrap();
    disk.flip_bit(path("log", 2), 300);
    nodes.start(&[2]).await;
    let compacted =
        nodes[2].files("topics/table-0").into_iter().find(|it| it.0.ends_with(".log") && it.1 > 0);
    disk.flip_bit(format!("{DATA}/topics/table-0/{}", compacted.unwrap().0), 300);

    nodes.settle().await;
    assert_eq!([nodes.words("log", 0).await, nodes.words("table", 0).await], [&*log, &table]);
    let is_mended = |it: &NodeStatus| it.mended_partitions >= 2 && it.damaged_partitions == 0;
    until("both are mended", || is_mended(&nodes[2].nodes()[1])).await;
    nodes.send("log", 0, "after").await;
    nodes.words("log", 0).await;

    // Alone, it has only its own disk to read from.
    nodes.stop(2).await;
    nodes.cut_power(&[1, 3]).await;
    nodes.start(&[2]).await;
    assert_eq!(
        [nodes[2].words("log", 0).await, nodes[2].words("table", 0).await],
        [log + " after", table]
    );
}
