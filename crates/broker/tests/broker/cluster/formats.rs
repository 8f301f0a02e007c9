//! The directories of a cluster, in every format version that was ever released, still run as one.

use std::collections::BTreeMap;

use lowwater_broker::*;
use lowwater_cluster::NodeId;

use super::harness::*;
use crate::fixture::*;
use crate::sim::*;

/// A fixture is opened by the real clock, however old it is.
const FOR_EVER: Pairs = &[("retention.ms", "-1")];

/// Four nodes, so that each has metadata replicas, with some of everything in snapshots and in Raft logs.
async fn story() -> BTreeMap<NodeId, Tree> {
    let mut nodes = Cluster::found(3, FOR_EVER).await;
    nodes.create("plain", 16, &[]).await;
    nodes.create("table", 1, TABLE).await;
    for partition in 0..16 {
        nodes.send("plain", partition, "a b").await;
    }
    nodes.send("table", 0, "a=1 b=1").await;
    nodes.coordinated(async |it| it.commit_at("early", "plain", &[1, 2]).await).await.unwrap();
    nodes.start(&[4]).await;
    nodes.await_ready().await;
    eventually(async || nodes.coordinator().await.nodes().rebalance(None).await).await;
    assert_eq!(nodes.in_place().await, [12; 4]);
    for node in nodes.running.values() {
        node.checkpoint().await.unwrap();
    }

    for partition in 0..16 {
        nodes.send("plain", partition, "c").await;
    }
    nodes.send("table", 0, "a=2 b=-").await;
    nodes.coordinated(async |it| it.commit_at("late", "plain", &[3, 0]).await).await.unwrap();
    nodes.cut_power(&[1, 2, 3, 4]).await;
    nodes.disks.iter().map(|(id, disk)| (*id, tree(disk))).collect()
}

async fn check(directories: BTreeMap<NodeId, Tree>) {
    let disks = directories.iter().map(|(id, tree)| (*id, plant(tree))).collect();
    let nodes = Cluster::found_on(disks, settings(FOR_EVER)).await;
    assert_eq!(nodes.in_place().await, [12; 4]);
    for partition in 0..16 {
        nodes.send("plain", partition, "d").await;
        assert_eq!(nodes.words("plain", partition).await, "a b c d");
    }
    for node in nodes.running.values() {
        patiently(async || node.catch_up(Scope::Everything).await).await.unwrap();
        assert_eq!([node.positions("early"), node.positions("late")], [[1, 2], [3, 0]]);
        let value =
            async |key| patiently(async || node.tables().get("table", key).await).await.unwrap();
        assert_eq!(value(b"a").await.unwrap().bytes, "2");
        assert!(value(b"b").await.is_none());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_of_version_1_start_with_all_that_they_held() {
    check(read_fixture("cluster-1")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_of_this_build_would_make_a_fixture() {
    let directories = story().await;
    write_fixture_if_asked(&directories);
    check(directories).await;
}
