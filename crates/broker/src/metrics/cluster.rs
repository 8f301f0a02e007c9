//! The series of a node in a cluster: how it sees each node, each shard and each replica.

use lowwater_cluster::{NodeStatus, ReplicaStatus, ShardStatus};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::topics::{Gauges, Labels, Metric};
use crate::Broker;

/// `None` while a figure is not known.
type Measure<T> = fn(&T) -> Option<u64>;

const NODE_GAUGES: [Metric<Measure<NodeStatus>>; 1] =
    [("node_reachable", "1 while it answers this node", |it| Some(it.is_reachable.into()))];

const SHARD_GAUGES: [Metric<Measure<ShardStatus>>; 2] = [
    ("shard_leader", "The node that leads it, or 0", |it| Some(it.leader.unwrap_or(0).into())),
    ("shard_term", "Rises with each election", |it| Some(it.term)),
];

const REPLICA_GAUGES: [Metric<Measure<ReplicaStatus>>; 2] = [
    ("replica_lag_entries", "How far it was behind the furthest node when last heard", |it| it.lag),
    ("replica_copying", "1 while it copies segments", |it| Some(it.copied_bytes.is_some().into())),
];

fn register_each<T>(registry: &mut Registry, metrics: &[Metric<Measure<T>>], all: &[(Labels, &T)]) {
    for (name, help, measure) in metrics {
        let family = Gauges::default();
        for (labels, item) in all {
            measure(item).inspect(|value| _ = family.get_or_create(labels).set(*value));
        }
        registry.register(*name, *help, family);
    }
}

pub(super) fn register(broker: &Broker, registry: &mut Registry) {
    let Ok(Some(status)) = broker.nodes().status() else { return };
    let registry = registry.sub_registry_with_prefix("cluster");
    let led_by = |leader| status.shards.iter().filter(|it| it.leader == leader).count() as u64;
    let own = status.nodes.iter().find(|it| it.id == status.node);
    let moving = status.shards.iter().filter(|it| it.is_moving).count();
    let mended = ConstCounter::new(own.map_or(0, |it| it.mended_partitions));
    registry.register(
        "mended_partitions",
        "Times that this node has replaced damaged segments",
        mended,
    );
    for (name, help, value) in [
        ("node_id", "This node's number", status.node.into()),
        ("nodes", "The nodes of the cluster", status.nodes.len() as u64),
        ("version", "The version of the cluster", status.version.into()),
        ("coordinating", "1 while this node coordinates", broker.coordinating().is_some().into()),
        ("shards_led", "Shards that this node leads", led_by(Some(status.node))),
        ("shards_without_leader", "Shards with no leader that it can reach", led_by(None)),
        ("log_bytes", "Journal kept for nodes that may need it", own.map_or(0, |it| it.log_bytes)),
        ("shards_moving", "Shards that a node has yet to take or give up", moving as u64),
        (
            "shards_in_doubt",
            "Shards in which this node may have lost the end of the log",
            own.map_or(0, |it| it.shards_in_doubt),
        ),
        (
            "options_differ",
            "1 while this node's defaults for topics or its sign-in are not the cluster's",
            own.is_some_and(|it| it.differing_options.is_some()).into(),
        ),
        (
            "damaged_partitions",
            "Partitions with damage that this node has yet to replace",
            own.map_or(0, |it| it.damaged_partitions),
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }

    let node = |id: u32| ("node", id.to_string());
    let shard = |it: &ShardStatus| ("shard", it.id.to_string());
    let nodes = status.nodes.iter().map(|it| (vec![node(it.id)], it));
    register_each(registry, &NODE_GAUGES, &Vec::from_iter(nodes));
    let shards = status.shards.iter().map(|it| (vec![shard(it)], it));
    register_each(registry, &SHARD_GAUGES, &Vec::from_iter(shards));
    let replicas = status
        .shards
        .iter()
        .flat_map(|of| of.members.iter().map(move |it| (vec![node(it.node), shard(of)], it)));
    register_each(registry, &REPLICA_GAUGES, &Vec::from_iter(replicas));
}
