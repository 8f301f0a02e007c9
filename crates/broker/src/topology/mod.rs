//! Which nodes there are, and what each does. A lone broker answers as a cluster of one, so no
//! service needs to know which it is in. Commands do not pass through here, but through a `ShardLog`.

mod alone;
mod clustered;
mod nodes;

use std::num::NonZeroU64;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use lowwater_cluster::{ChangeError, Leadership, NodeId, NodeStatus, REPLICAS, Recipient, Status};
use lowwater_partition::Partition;
use lowwater_peer::Stream;
use lowwater_state::{ClusterSettings, ShardId, Timeline};
use lowwater_store::{Base, JournalPin, Proposer, StoreError};
use tokio::sync::mpsc;

pub(crate) use alone::Alone;
pub use nodes::Nodes;
pub(crate) use nodes::NodesState;

use crate::Error;

pub(crate) type Pending<'a, T, E = StoreError> = BoxFuture<'a, Result<T, E>>;

/// What the admin asks of a cluster's shape.
pub(crate) enum Reshape {
    Remove(NodeId),
    Rebalance,
}

pub(crate) trait Topology: Send + Sync {
    /// For appends that depend on nothing else, which any node may give.
    fn appends(&self) -> Proposer;

    fn node_id(&self) -> NodeId;

    /// The id that clients are told. `own` is the one that the program has for a lone broker.
    fn cluster_id<'a>(&'a self, own: &'a str) -> Option<&'a str>;

    /// The history in which offsets count, which all nodes share.
    fn timeline(&self) -> Timeline;

    /// The node that coordinates or is about to, unless that is out of reach.
    fn coordinator_id(&self) -> Option<NodeId>;

    /// Whether every shard has a leader, and this node has caught up with them.
    fn is_ready(&self) -> bool;

    /// As [`Self::is_ready`], a moment ago. Cheap enough for every request.
    fn was_ready(&self) -> bool;

    /// The nodes that have addresses to tell.
    fn nodes(&self) -> Vec<NodeStatus>;

    fn replica_count(&self) -> usize {
        self.nodes().len().clamp(1, REPLICAS)
    }

    /// The other nodes that are within reach and have caught up.
    fn ready_peers(&self) -> Vec<NodeId>;

    fn status(&self) -> Option<Status>;

    /// As in [`Leadership`], and cheap enough for every request.
    fn leader(&self, shard: ShardId) -> Option<NodeId>;

    fn leader_epoch(&self, shard: ShardId) -> i32;

    fn leadership(&self, shard: ShardId) -> Leadership;

    /// The stored settings that are in force.
    fn settings(&self) -> ClusterSettings;

    /// Whether every node is up, and asks for the settings that this one asks for.
    fn is_request_unanimous(&self) -> bool;

    fn require_version(&self, needed: u32) -> Result<(), StoreError>;

    /// Whether segments that belong to no topic may be all that is left of someone's data. With
    /// replicas they are this node's own, from before a crash or a deletion.
    fn guards_unknown_segments(&self) -> bool;

    /// A base that has all that was acknowledged.
    fn pin_base(&self) -> Pending<'_, Base>;

    fn pin_journal(&self, from: u64, cap_bytes: u64) -> Pending<'_, JournalPin, Error>;

    /// Has a metadata replica learn what compaction has left of its segments.
    fn follow_compaction<'a>(&'a self, partition: &'a Partition) -> Pending<'a, ()>;

    fn send_errand(&self, to: Recipient, errand: Bytes) -> Pending<'_, Bytes>;

    fn open_stream(&self, to: NodeId, service: u8) -> Pending<'_, Stream>;

    /// It ends at once if no other node can ever call.
    fn accept_streams(&self, service: u8) -> mpsc::Receiver<Stream>;

    fn reshape(&self, how: Reshape, copy_rate: Option<NonZeroU64>) -> Pending<'_, (), ChangeError>;

    /// Hands what this node leads to others.
    fn hand_over(&self) -> BoxFuture<'_, ()>;

    /// Resolves when this node has been removed, and should stop.
    fn removed(&self) -> BoxFuture<'_, ()>;

    /// Stops taking part, and closes the store.
    fn close(&self) -> Pending<'_, ()>;
}
