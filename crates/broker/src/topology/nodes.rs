//! The nodes, for clients that look for leaders, for protocols that relay, and for the admin.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::Arc;

use lowwater_access::Resource;
use lowwater_cluster::{Leadership, NodeId, NodeStatus, Status};
use lowwater_peer::Stream;
use lowwater_record::Offset;
use lowwater_state::ShardId;
use tokio::sync::mpsc;

use super::{Reshape, Topology};
use crate::service::Service;
use crate::{Error, Topic};

/// Says which nodes there are and what each leads, and changes that. A lone broker is node 1.
pub type Nodes = Service<NodesState>;

/// What [`Nodes`] owns and uses.
pub struct NodesState {
    pub(crate) topology: Arc<dyn Topology>,
}

impl Nodes {
    /// This node's number.
    pub fn id(&self) -> NodeId {
        self.topology.node_id()
    }

    /// The id of the cluster, once that is founded. A lone broker has the `own` id of its program.
    pub fn cluster_id<'a>(&'a self, own: &'a str) -> Option<&'a str> {
        self.topology.cluster_id(own)
    }

    /// The node that coordinates or is about to, unless that is out of reach.
    pub fn coordinator_id(&self) -> Option<NodeId> {
        self.topology.coordinator_id()
    }

    /// The nodes that have addresses to tell. A lone broker's are known only to its program.
    pub fn list(&self) -> Vec<NodeStatus> {
        self.topology.nodes()
    }

    /// How many replicas a partition has, when all nodes have taken theirs.
    pub fn replica_count(&self) -> usize {
        self.topology.replica_count()
    }

    /// The cluster as this node sees it, for any user who has signed in. A lone broker has none.
    pub fn status(&self) -> Result<Option<Status>, Error> {
        self.user.check_signed_in()?;
        Ok(self.topology.status())
    }

    /// Refuses what needs a later version than the cluster has yet.
    pub fn require_version(&self, needed: u32) -> Result<(), Error> {
        Ok(self.topology.require_version(needed)?)
    }

    /// Who leads each of a topic's partitions, and who has replicas of it.
    pub fn leadership(&self, topic: &Topic) -> Vec<Arc<Leadership>> {
        let mut by_shard = BTreeMap::new();
        let of = |shard: &ShardId| {
            let look = || Arc::new(self.topology.leadership(*shard));
            Arc::clone(by_shard.entry(*shard).or_insert_with(look))
        };
        topic.shards().iter().map(of).collect()
    }

    /// Whether clients that look for leaders should use this node for a partition.
    pub fn leads(&self, topic: &Topic, partition: u32) -> bool {
        let shard = topic.shards().get(partition as usize);
        shard.is_none_or(|shard| self.topology.leader(*shard) == Some(self.id()))
    }

    /// The epoch under which a partition takes records now. An unclean start or a new leader raises it.
    pub fn leader_epoch(&self, topic: &Topic, partition: u32) -> Result<i32, Error> {
        self.user.authorize(None, Resource::Topic, topic.name())?;
        topic.partition(partition)?;
        Ok(self.topology.leader_epoch(topic.shard_of(partition)))
    }

    /// Where the records of an epoch, and of those before it, end. `None` if there was no such epoch.
    pub fn end_of_epoch(
        &self,
        topic: &Topic,
        partition: u32,
        epoch: i32,
    ) -> Result<Option<Offset>, Error> {
        let has_begun = (0..=self.leader_epoch(topic, partition)?).contains(&epoch);
        Ok(has_begun.then_some(topic.partition(partition)?.end_of_epoch(epoch)))
    }

    /// A connection to another node's `service`, on which each has proved that it is of the cluster.
    pub async fn open_stream(&self, node: NodeId, service: u8) -> Result<Stream, Error> {
        self.user.authorize_admin()?;
        Ok(self.topology.open_stream(node, service).await?)
    }

    /// The connections that other nodes open to `service` from now on.
    pub fn accept_streams(&self, service: u8) -> Result<mpsc::Receiver<Stream>, Error> {
        self.user.authorize_admin()?;
        Ok(self.topology.accept_streams(service))
    }

    /// On the coordinator: begins to move a node's shards to the others, whether it runs or not.
    /// Each node copies at most `copy_rate` bytes a second. [`Self::status`] shows the rest.
    pub async fn remove(&self, node: NodeId, copy_rate: Option<NonZeroU64>) -> Result<(), Error> {
        self.user.authorize_admin()?;
        Ok(self.topology.reshape(Reshape::Remove(node), copy_rate).await?)
    }

    /// Likewise begins to even out replicas and leaders.
    pub async fn rebalance(&self, copy_rate: Option<NonZeroU64>) -> Result<(), Error> {
        self.user.authorize_admin()?;
        Ok(self.topology.reshape(Reshape::Rebalance, copy_rate).await?)
    }

    /// Hands what this node leads to others, as the first step of a shutdown. Only for the admin.
    pub async fn hand_over(&self) {
        if self.user.authorize_admin().is_ok() {
            self.topology.hand_over().await;
        }
    }

    /// Resolves when this node has been removed from its cluster, and should be closed.
    pub async fn removed(&self) {
        self.topology.removed().await;
    }
}
