//! Holds, losses, caps and time, where nodes must agree on them.

use lowwater_broker::*;

use super::harness::*;
use crate::caps::batches;
use crate::clock::{YEAR_MS, send_keyed};
use crate::holds::{standing, try_member};
use crate::sim::*;

const OFTEN: Pairs =
    &[("log.retention.check.interval.ms", "50ms"), ("group.initial.rebalance.delay.ms", "0")];

#[tokio::test(flavor = "multi_thread")]
async fn one_nodes_wrong_clock_costs_no_record_and_no_key_even_once_it_coordinates() {
    let mut nodes = Cluster::found(3, OFTEN).await;
    nodes.create("t", 1, &[("retention.ms", "1d"), ("retention.max.ms", "2d")]).await;
    assert_eq!(nodes.coordinated(send_keyed).await.unwrap(), 0);
    let first = nodes.coordinator().await.nodes().id();
    for id in (1..=3).filter(|id| *id != first) {
        nodes.set_clock_error(id, YEAR_MS);
        eventually(async || nodes[id].send("t", 0, "plain").await).await;
    }
    nodes.stop(first).await;
    nodes.coordinated(async |it| it.retention().run("t").await).await.unwrap();
    assert_eq!(nodes.coordinated(send_keyed).await.unwrap(), 0);
    assert!(nodes.words("t", 0).await.starts_with("keyed plain plain"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_starts_with_a_wrong_clock_takes_the_coordinators_time() {
    let mut nodes = Cluster::found(3, OFTEN).await;
    let last = (1..=3).rfind(|id| nodes[*id].coordinating().is_none()).unwrap();
    let true_time = Broker::now(&nodes[last]);
    nodes.stop(last).await;
    nodes.coordinator().await;
    nodes.set_clock_error(last, YEAR_MS);
    nodes.start(&[last]).await;
    until("it follows", || Broker::now(&nodes[last]) < true_time + HOUR).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_members_hold_outlives_its_coordinator_and_covers_a_later_topic() {
    let mut nodes = Cluster::found(3, OFTEN).await;
    eventually(async || try_member(&nodes.coordinator().await, "g", &["t"]).await).await;
    nodes.stop(nodes.coordinator().await.nodes().id()).await;
    nodes.create("t", 2, &[("retention.ms", "0")]).await;
    nodes.send("t", 1, "a b").await;
    nodes.coordinated(async |it| it.retention().run("t").await).await.unwrap();
    assert_eq!(nodes.words("t", 1).await, "a b");
    assert_eq!(standing(&nodes.coordinator().await, "g"), [(None, 0, 0), (None, 2, 0)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_every_replica_compacts_away_is_lost_once_and_a_cap_takes_its_excess_on_each() {
    let nodes = Cluster::found(5, OFTEN).await;
    nodes.create("t", 4, &[("cleanup.policy", "compact"), ("retention.consumers", "ignore")]).await;
    nodes.create("capped", 4, &[]).await;
    nodes.coordinated(async |it| it.commit_at("g", "t", &[0; 4]).await).await.unwrap();
    for partition in 0..4 {
        nodes.send("t", partition, "k=1 k=2").await;
        for batch in batches(11) {
            nodes.send("capped", partition, &batch).await;
        }
    }
    nodes.coordinated(async |it| it.retention().run("t").await).await.unwrap();
    let is_compacted = |node: &Node| {
        let partitions = node.retention().explain("t").unwrap().partitions;
        partitions.iter().all(|it| it.compaction.as_ref().unwrap().clean_until == Offset(2))
    };
    until("all have compacted", || nodes.running.values().all(is_compacted)).await;
    assert_eq!(standing(&nodes.coordinator().await, "g"), [(Some(0), 1, 1); 4]);
    let poll = nodes.coordinated(async |it| it.poll("g", Poll::default()).await).await.unwrap();
    let gaps = Vec::from_iter(poll.gaps.iter().map(|it| (it.from.0, it.to.0, it.reason.name())));
    assert_eq!(gaps, [(0, 1, "cleanup.policy"); 4]);

    let cap = [("retention.max.bytes", "100000")];
    nodes.coordinated(async |it| it.set("capped", &cap).await).await.unwrap();
    let sizes =
        || nodes.running.values().flat_map(|it| it.topics().get("capped").unwrap().describe());
    until("all are within the cap", || sizes().all(|it| it.bytes <= 100_000)).await;
    assert!(sizes().all(|it| it.bytes > 90_000));
}
