//! What a broker asks of the node that it runs on.

use std::num::NonZeroU64;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use lowwater_partition::Partition;
use lowwater_peer::Stream;
use lowwater_state::{ClusterSettings, SettingsRequest, ShardId, Timeline};
use lowwater_store::{Base, Environment, Options, Proposer, Store, StoreError};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::error::{ChangeError, StartError, unavailable};
use crate::ids::{MemberId, NodeId};
use crate::inbound::Door;
use crate::messages::Query;
use crate::node::Node;
use crate::options::{Limits, NodeOptions};
use crate::queue::RaftLog;
use crate::status::Observer;

/// More streams than this that nobody has taken up are closed.
const STREAM_BACKLOG: usize = 1024;

/// Who is to run an errand: something that one node's broker asks of another's.
#[derive(Clone, Copy, Debug)]
pub enum Recipient {
    /// It first applies all that the sender has.
    Node(NodeId),
    /// Another node that has this shard's records. It first applies all that the sender has of it.
    Replica(ShardId),
}

/// One running node of a cluster.
pub struct Cluster {
    node: Arc<Node>,
    appends: RaftLog,
    serving: Mutex<Option<JoinHandle<()>>>,
}

impl Cluster {
    /// Opens a node's data directory, and returns without waiting for any other node. If it then
    /// turns out that it may not take part, its store stops and says why.
    pub async fn open(
        environment: Environment,
        dir: &Path,
        store: Options,
        limits: Limits,
        request: SettingsRequest,
        mut options: NodeOptions,
    ) -> Result<Self, StartError> {
        let (trust, cluster_id) = (options.trust.clone(), options.cluster_id.take());
        let (node, network) = Node::open(environment, dir, store, limits, request, options).await?;
        let (store, node) = (node.shards.store().clone(), Arc::new(node));
        let (door, stopped) =
            (Arc::new(Door(node.handlers.clone())), async move { drop(store.ended().await) });
        let serving = tokio::spawn(lowwater_peer::serve(network.arrivals, trust, door, stopped));
        node.tasks.spawn(node.clone().run(cluster_id));
        let identity = &node.shards.nodes.identity;
        let appends =
            RaftLog::start(&node.catch_up, identity.me.sender(), identity.lineage.epoch());
        Ok(Self { node, appends, serving: Mutex::new(Some(serving)) })
    }

    /// The node's store.
    pub fn store(&self) -> &Arc<Store> {
        self.node.shards.store()
    }

    /// The cluster's id, once it is founded.
    pub fn id(&self) -> Option<&str> {
        self.node.shards.nodes.identity.charter.get().map(|charter| charter.id.as_str())
    }

    /// The history in which its offsets count, once it is founded. All of its nodes share it.
    pub fn timeline(&self) -> Option<Timeline> {
        let charter = self.node.shards.nodes.identity.charter.get()?;
        Some(Timeline(charter.inherited_timeline.unwrap_or(charter.origin)))
    }

    /// This node's number.
    pub fn node_id(&self) -> NodeId {
        self.node.shards.nodes.me.node()
    }

    /// Whether every shard has a leader, and this node has caught up with them.
    pub fn is_ready(&self) -> bool {
        self.node.readiness.is_ready()
    }

    /// As [`Self::is_ready`], a quarter of a second ago at most. Cheap enough for every request.
    pub fn was_ready(&self) -> bool {
        self.node.shards.nodes.report.read().is_ready
    }

    /// The nodes and the shards, as this node sees them.
    pub fn observer(&self) -> &Observer {
        &self.node.observer
    }

    /// For appends that depend on nothing else. All other commands are the coordinator's to give.
    pub fn appends(&self) -> Proposer {
        self.appends.proposer()
    }

    /// Waits until this node coordinates. By then no command of an earlier coordinator can still be
    /// applied, and this node has applied all that were. For one task only.
    ///
    /// The log ends when the node no longer coordinates, or no longer knows what became of a
    /// command. Ending it gives the work up.
    pub async fn coordinate(&self) -> Result<RaftLog, StoreError> {
        self.node.coordinator.take_over().await
    }

    /// The node that coordinates, or is about to, unless that is known to be out of reach.
    pub fn coordinator(&self) -> Option<NodeId> {
        self.node.shards.coordinator().map(MemberId::node)
    }

    /// The settings in force.
    pub fn settings(&self) -> ClusterSettings {
        self.node.agreement.settings()
    }

    /// Whether every node is up, and asks for the settings that this one asks for.
    pub fn is_request_unanimous(&self) -> bool {
        self.node.agreement.is_unanimous()
    }

    /// Refuses until the cluster has this version. For a request to call before it changes anything.
    pub fn require_version(&self, needed: u32) -> Result<(), StoreError> {
        self.node.shards.nodes.placement().require_version(needed)
    }

    /// On the coordinator: begins to move a node's shards to the others. Once none counts on it, it
    /// stops, and is forgotten. Each node copies at most `copy_rate` bytes a second.
    pub async fn remove(
        &self,
        id: NodeId,
        copy_rate: Option<NonZeroU64>,
    ) -> Result<(), ChangeError> {
        self.node.planner.remove(id, copy_rate).await
    }

    /// On the coordinator: begins to even out replicas and leaders, within `copy_rate` likewise.
    pub async fn rebalance(&self, copy_rate: Option<NonZeroU64>) -> Result<(), ChangeError> {
        self.node.planner.rebalance(copy_rate).await
    }

    /// On the coordinator: a base that has all that was acknowledged, and restores as a lone broker.
    pub async fn pin_base(&self) -> Result<Base, StoreError> {
        self.node.bases.pin_base().await
    }

    /// Has a metadata replica learn what compaction has left of its segments.
    pub async fn follow_compaction(&self, partition: &Partition) -> Result<(), StoreError> {
        let theirs = self.node.handlers.queries.segments_of(partition.id()).await?;
        theirs.into_iter().for_each(|theirs| partition.follow_compaction(theirs));
        Ok(())
    }

    fn member(&self, node: NodeId) -> Result<MemberId, StoreError> {
        let member = self.node.shards.nodes.placement().member_of(node);
        member.ok_or_else(|| unavailable(format!("node {node} is not in the cluster")))
    }

    /// Says what runs the errands of other nodes.
    pub fn run_errands(
        &self,
        run: impl Fn(Bytes) -> BoxFuture<'static, Result<Bytes, String>> + Send + Sync + 'static,
    ) {
        *self.node.handlers.queries.errands.write() = Some(Arc::new(run));
    }

    /// Has another node run an errand, and returns once this one has applied what that had.
    pub async fn send_errand(&self, to: Recipient, errand: Bytes) -> Result<Bytes, StoreError> {
        let (queries, query, body) = (&self.node.handlers.queries, Query::Errand {}, vec![errand]);
        let ((), result) = match to {
            Recipient::Replica(shard) => queries.ask_replicas(shard, query, body).await?,
            Recipient::Node(id) => {
                queries.ask(self.member(id)?, &Vec::from_iter(ShardId::all()), query, body).await?
            }
        };
        Ok(result)
    }

    /// The other nodes that are within reach and have caught up.
    pub fn ready_peers(&self) -> Vec<NodeId> {
        let nodes = &self.node.shards.nodes;
        let is_ready = |member: &&_| nodes.peers.live(**member, |it| it.is_ready) == Some(true);
        nodes.placement().members.keys().filter(is_ready).map(|member| member.node()).collect()
    }

    /// A connection of its own to another node, on which both have proved who they are.
    pub async fn open_stream(&self, to: NodeId, service: u8) -> Result<Stream, StoreError> {
        let opened = self.node.shards.nodes.peers.open_stream(self.member(to)?, service).await;
        opened.map_err(|why| unavailable(format!("node {to} is out of reach: {why}")))
    }

    /// The streams that other nodes open for a service from now on.
    pub fn accept_streams(&self, service: u8) -> mpsc::Receiver<Stream> {
        let (sender, streams) = mpsc::channel(STREAM_BACKLOG);
        self.node.handlers.streams.lock().insert(service, sender);
        streams
    }

    /// Hands all that this node leads to others, for good, and returns within a few seconds.
    pub async fn hand_over(&self) {
        self.node.upkeep.leaders.hand_over().await;
    }

    /// Resolves when this node has been removed from its cluster, and should stop.
    pub async fn removed(&self) {
        self.node.readiness.dismissed().await;
    }

    /// Stops taking part, and closes the store.
    pub async fn close(&self) -> Result<(), StoreError> {
        let Node { shards, handlers, tasks, .. } = &*self.node;
        self.appends.end(StoreError::Closed);
        tasks.end_all().await;
        handlers.queries.errands.write().take();
        handlers.queries.loans.end_all();
        handlers.streams.lock().clear();
        join_all(shards.all().iter().map(|shard| shard.raft.shutdown())).await;
        let closed = self.store().close().await;
        shards.nodes.peers.forget_all();
        let serving = self.serving.lock().take();
        if let Some(serving) = serving {
            _ = serving.await;
        }
        closed
    }
}
