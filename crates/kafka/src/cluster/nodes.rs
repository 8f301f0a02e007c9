//! The brokers that clients are told of.

use std::time::Duration;

use lowwater_cluster::{NodeId, NodeStatus};
use tokio::time::{Instant, sleep};

use crate::Context;
use crate::context::Node;

const HEAR_WITHIN: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// The nodes that serve Kafka, as this one sees them at one moment.
pub(crate) struct Nodes {
    /// Each with whether it is within reach.
    all: Vec<(Node, bool)>,
    coordinator: Option<i32>,
    own_id: i32,
}

impl Nodes {
    /// For a reply that lists them. A node that has just started first waits to hear the others'
    /// addresses, since clients drop their connections to the brokers that are left out.
    pub(crate) async fn once_heard(cx: &Context) -> Self {
        let is_awaited = |node: &NodeStatus| {
            node.version.is_none()
                && (node.fault.is_none() || cx.broker.nodes().coordinator_id().is_none())
        };
        let began = Instant::now();
        while cx.broker.nodes().list().iter().any(is_awaited) && began.elapsed() < HEAR_WITHIN {
            sleep(LOOK_EVERY).await;
        }
        Self::of(cx)
    }

    pub(crate) fn of(cx: &Context) -> Self {
        let own_id = cx.node.id;
        let serving = |status: NodeStatus| {
            let (id, endpoint) = (status.id.cast_signed(), status.endpoints.kafka?);
            let node = Node { id, host: endpoint.host.into(), port: endpoint.port.into() };
            Some((node, status.is_reachable || id == own_id))
        };
        // All nodes give the same address for a node, or clients would reconnect at each change.
        let mut all = Vec::from_iter(cx.broker.nodes().list().into_iter().filter_map(serving));
        if all.iter().all(|(node, _)| node.id != own_id) {
            all.push((cx.node.clone(), true));
        }
        let coordinator = cx.broker.nodes().coordinator_id().map(NodeId::cast_signed);
        Self { all, coordinator, own_id }
    }

    pub(crate) fn get(&self, id: i32) -> Option<&Node> {
        self.all.iter().map(|(node, _)| node).find(|node| node.id == id)
    }

    pub(crate) fn is_reachable(&self, id: i32) -> bool {
        self.all.iter().any(|(node, is_reachable)| node.id == id && *is_reachable)
    }

    pub(crate) fn coordinator(&self) -> Option<&Node> {
        self.get(self.coordinator?)
    }

    /// -1 while there is none. This node can stand in for one whose address it does not know.
    pub(crate) fn controller_id(&self) -> i32 {
        self.coordinator.map_or(-1, |id| self.get(id).map_or(self.own_id, |node| node.id))
    }

    /// Those within reach, and those that the reply names as leaders.
    ///
    /// A node that sees no coordinator lists all. It may be the one that is cut off, and clients
    /// forget the brokers that are not listed.
    pub(crate) fn listed(&self, is_leader: impl Fn(i32) -> bool) -> impl Iterator<Item = &Node> {
        let is_listed = move |(node, is_reachable): &&(Node, bool)| {
            *is_reachable || self.coordinator.is_none() || is_leader(node.id)
        };
        self.all.iter().filter(is_listed).map(|(node, _)| node)
    }
}

/// How many replicas a new topic gets.
pub(crate) fn replication_factor(cx: &Context) -> i16 {
    cx.broker.nodes().replica_count() as i16
}
