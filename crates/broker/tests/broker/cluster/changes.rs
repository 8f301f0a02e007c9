//! Nodes that come and go, and shards that move.

use std::num::NonZeroU64;

use futures_util::FutureExt;
use lowwater_broker::*;
use lowwater_cluster::{ChangeError, ShardStatus};
use lowwater_disk::SimDisk;

use super::harness::*;
use crate::sim::*;

fn partitions_on_disk(node: &Node) -> usize {
    node.files("topics").len()
}

#[tokio::test(flavor = "multi_thread")]
async fn one_node_grows_to_five_and_shrinks_to_three_through_power_cuts() {
    let alone = Node::start(&[]).await;
    alone.create("t", 16, TABLE).await;
    for key in 0..64 {
        alone.tables().put("t", &[key], Some(&[key; 500]), None, None).await.unwrap();
    }
    let history = alone.topics().history(&alone.topics().get("t").unwrap());
    alone.close().await.unwrap();
    let is_whole = async |nodes: &Cluster| {
        for (node, key) in nodes.running.values().cycle().zip(0..64) {
            let get = async || {
                node.catch_up(Scope::Topic("t")).await?;
                node.tables().get("t", &[key]).await
            };
            assert_eq!(patiently(get).await.unwrap().unwrap().bytes, [key; 500][..]);
            assert_eq!(
                node.topics().history(&node.topics().get("t").unwrap()),
                history,
                "cursors would be refused"
            );
        }
    };

    let mut nodes = Cluster::found_on([(1, alone.disk.clone())].into(), settings(&[])).await;
    nodes.start(&[2, 3, 4, 5]).await;
    nodes.await_ready().await;
    // At this rate it never ends, so the cut comes in the middle.
    nodes.coordinated(async |it| it.nodes().rebalance(NonZeroU64::new(1)).await).await.unwrap();
    nodes.cut_power(&[5]).await;
    nodes.start(&[5]).await;
    nodes
        .coordinated(async |it| it.nodes().rebalance(None).await.or_else(until_reached))
        .await
        .unwrap();
    let votes = nodes.in_place().await;
    assert!(votes.iter().all(|it| (9..=10).contains(it)), "{votes:?}");
    assert_eq!(Vec::from_iter(nodes.running.values().map(partitions_on_disk)), votes);
    is_whole(&nodes).await;

    nodes.coordinated(async |it| it.nodes().remove(1, None).await).await.unwrap();
    nodes.cut_power(&[2]).await;
    nodes.start(&[2]).await;
    until("it is drained", || nodes[1].nodes().removed().now_or_never().is_some()).await;
    assert_eq!(partitions_on_disk(&nodes[1]), votes[0]);
    nodes.stop(1).await;
    nodes.cut_power(&[4]).await;
    nodes
        .coordinated(async |it| it.nodes().remove(4, None).await.or_else(until_reached))
        .await
        .unwrap();
    assert_eq!(nodes.in_place().await, [16; 3]);
    until("both are forgotten", || nodes.running.values().all(|it| it.nodes().list().len() == 3))
        .await;
    is_whole(&nodes).await;

    for gone in [1, 4] {
        nodes.start(&[gone]).await;
        assert!(failure_of(&nodes[gone]).await.contains("has been removed"));
    }
}

/// The coordinator hears of a node a moment after its start.
fn until_reached(error: Error) -> Result<(), Error> {
    match error {
        Error::ChangeRefused(ChangeError::OutOfReach(_)) => {
            Err(Error::Unavailable(lowwater_store::StoreError::Closed))
        }
        other => Err(other),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_that_would_do_harm_is_refused() {
    assert_eq!(code(Node::start(&[]).await.nodes().rebalance(None).await), "change_refused");
    let mut nodes = Cluster::found(1, &[]).await;
    assert_eq!(code(nodes[1].nodes().remove(1, None).await), "change_refused");
    assert_eq!(code(nodes[1].nodes().remove(2, None).await), "node_not_found");

    nodes.start(&[2, 3]).await;
    nodes.in_place().await;
    let first = nodes.running.remove(&2);
    nodes.disks.insert(2, SimDisk::new());
    nodes.start(&[2]).await;
    assert!(failure_of(&nodes[2]).await.contains("choose another --node-id"));
    nodes.running.extend(first.map(|it| (2, it)));

    nodes.stop(3).await;
    nodes.await_ready().await;
    assert_eq!(
        code(nodes.coordinated(async |it| it.nodes().rebalance(None).await).await),
        "change_refused"
    );
    assert_eq!(
        code(nodes.coordinated(async |it| it.nodes().remove(2, None).await).await),
        "change_refused"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_has_handed_over_leads_nothing_while_it_still_runs() {
    let nodes = Cluster::found(3, &[]).await;
    let leaving = nodes.coordinator().await;
    leaving.nodes().hand_over().await;
    let others = || nodes.running.values().filter(|it| it.nodes().id() != leaving.nodes().id());
    let shards = |node: &Node| node.nodes().status().unwrap().unwrap().shards;
    let is_led_elsewhere =
        |it: ShardStatus| it.leader.is_some() && it.leader != Some(leaving.nodes().id());
    until("others lead", || others().flat_map(shards).all(is_led_elsewhere)).await;
    assert_ne!(nodes.coordinator().await.nodes().id(), leaving.nodes().id());
}
