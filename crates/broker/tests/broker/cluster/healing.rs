//! Disks that are wiped, and segments that are damaged.

use lowwater_broker::*;
use lowwater_cluster::replica::DetachError;
use lowwater_cluster::{ChangeError, NodeStatus};
use lowwater_disk::{Disk, Fault, OperationKind, SimDisk};

use super::harness::*;
use crate::sim::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_node_votes_only_once_it_has_the_records() {
    let mut nodes = Cluster::found(3, &[]).await;
    nodes.create("t", 1, &[]).await;
    nodes.send("t", 0, "a b").await;
    nodes.stop(1).await;
    nodes.stop(3).await;
    let old = nodes.disks.insert(3, SimDisk::new()).unwrap();

    // With node 2 it would be a majority, were it taken for the node that it was.
    nodes.start(&[3]).await;
    assert_eq!(code(nodes[2].send("t", 0, "lost").await), "unavailable");
    assert_eq!(nodes[3].nodes().cluster_id(""), None);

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
    let mut nodes = Cluster::found(3, &[("segment.bytes", "1KiB")]).await;
    let filler = "x".repeat(600);
    nodes.create("log", 1, &[]).await;
    nodes.create("table", 1, TABLE).await;
    for key in ["a", "b", "a"] {
        nodes.send("log", 0, &filler).await;
        nodes.send("table", 0, &format!("{key}={filler}")).await;
    }
    let table = format!("b={filler} a={filler}");
    eventually(async || {
        nodes.coordinated(async |it| it.retention().run("table").await).await.unwrap();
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

    nodes.await_ready().await;
    assert_eq!([nodes.words("log", 0).await, nodes.words("table", 0).await], [&*log, &table]);
    let is_mended = |it: &NodeStatus| it.mended_partitions >= 2 && it.damaged_partitions == 0;
    until("both are mended", || is_mended(&nodes[2].nodes().list()[1])).await;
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

#[tokio::test(flavor = "multi_thread")]
async fn the_survivor_of_two_is_detached_with_all_that_was_acknowledged() {
    let mut nodes = Cluster::found(2, &[]).await;
    nodes.create("t", 16, &[]).await;
    for partition in 0..16 {
        nodes.send("t", partition, "a b").await;
    }
    nodes.coordinated(async |it| it.commit_at("g", "t", &[1]).await).await.unwrap();
    nodes.cut_power(&[1, 2]).await;

    // Each has entries that its journal does not know to be committed.
    for disk in nodes.disks.into_values() {
        detach(&disk).await.unwrap();
        assert!(matches!(detach(&disk).await, Err(DetachError::NotClustered(_))));
        let broker = Broker::open_in(on(&disk), DATA.as_ref(), settings(&[])).await.unwrap();
        let alone = Node::around(disk, broker);
        assert_eq!(alone.positions("g"), [1]);
        for partition in 0..16 {
            assert_eq!(alone.words("t", partition).await, "a b");
        }
        alone.send("t", 0, "c").await.unwrap();
        alone.close().await.unwrap();

        let mut again = Cluster::found_on([(1, alone.disk.clone())].into(), settings(&[])).await;
        again.start(&[2]).await;
        again.in_place().await;
        assert_eq!(again.words("t", 0).await, "a b c");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_lacks_shards_is_not_detached_and_can_rejoin() {
    let mut nodes = Cluster::found(4, &[]).await;
    nodes.stop(4).await;
    let refusal = detach(&nodes.disks[&4]).await.unwrap_err();
    assert!(matches!(refusal, DetachError::Incomplete { lacking: 4, .. }), "{refusal}");
    nodes.start(&[4]).await;
    assert_eq!(nodes.in_place().await, [12; 4]);

    let empty = SimDisk::new();
    assert!(detach(&empty).await.is_err() && empty.list(DATA.as_ref()).is_err());
}

async fn detach(disk: &SimDisk) -> Result<(), DetachError> {
    Broker::detach(on(disk), DATA.as_ref()).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_is_not_removed_while_another_has_yet_to_mend_from_it() {
    let mut nodes = Cluster::found(2, &[]).await;
    nodes.create("t", 1, &[]).await;
    nodes.send("t", 0, &"x".repeat(600)).await;
    nodes.words("t", 0).await;
    nodes[1].checkpoint().await.unwrap();
    let log = format!("{DATA}/topics/t-0/{:020}.log", 0);
    nodes.stop(1).await;
    nodes.disks[&1].flip_bit(&log, 300);
    nodes.start(&[1]).await;
    nodes.await_ready().await;
    nodes.disks[&1].set_fault(|it| {
        match it.kind == OperationKind::Write && it.path.starts_with(format!("{DATA}/topics")) {
            true => Fault::Fail(std::io::ErrorKind::StorageFull),
            false => Fault::None,
        }
    });
    nodes.words("t", 0).await;
    let knows = |node: &Node| node.nodes().list()[0].damaged_partitions == 1;
    until("both know of it", || nodes.running.values().all(knows)).await;
    let refusal = nodes.coordinated(async |it| it.nodes().remove(2, None).await).await;
    assert!(matches!(refusal, Err(Error::ChangeRefused(ChangeError::Damaged(1)))), "{refusal:?}");
}
