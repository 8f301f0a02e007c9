//! A node's handle on its cluster: starting it and stopping it.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use futures_util::future::{join_all, try_join_all};
use lowwater_partition::Partition;
use lowwater_store::replica::Replica;
use lowwater_store::{Environment, Options, SettingsRequest, ShardId, StoreError, Timeline};
use parking_lot::{Mutex, RwLock};
use tokio::task::{JoinHandle, JoinSet};

use crate::card::Wallet;
use crate::founding::{Identity, identify};
use crate::group::Group;
use crate::healing::open_or_start_anew;
use crate::holders::OtherNodes;
use crate::inbound::Door;
use crate::node::Node;
use crate::peers::Peers;
use crate::report::Report;
use crate::{Limits, NodeId, NodeOptions, Proposer, StartError};

/// One running node of a cluster.
pub struct Cluster {
    pub(crate) node: Arc<Node>,
    pub(crate) tenures: AtomicU64,
    appends: Proposer,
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
        options: NodeOptions,
    ) -> Result<Self, StartError> {
        let NodeOptions {
            id,
            network,
            address,
            trust,
            founders,
            mut join,
            replaces,
            endpoints,
            cluster_id,
            known_version,
        } = options;
        let wallet = Wallet::open(environment.clone(), dir.to_owned()).await;
        let replica = Arc::new(open_or_start_anew(environment, &wallet, store, id).await?);
        // A directory that has been in a cluster goes back to it, and founds no other.
        let known = wallet.card().await.others;
        let joins = !join.is_empty() || !known.is_empty();
        join.extend(known);
        let (identity, charter) = match identify(&replica, &wallet, id, &founders, joins).await {
            Ok(found) => found,
            Err(error) => {
                // The first error is the one to report.
                _ = replica.store().close().await;
                return Err(error);
            }
        };

        let Identity { member: me, lineage } = identity;
        let epoch = lineage.epoch();
        let report = Report {
            epoch,
            version: env!("CARGO_PKG_VERSION").into(),
            known_version,
            endpoints,
            request: request.clone(),
            ignores_case: replica.store().partitions().ignores_case(),
            ..Report::default()
        };
        let node = Arc::new(Node {
            me,
            lineage,
            epoch,
            peers: Peers::new(me, address, network.dialer, trust.clone(), founders.clone()),
            founders,
            replaces,
            wallet,
            join,
            known_version,
            missed_by: Mutex::default(),
            limits,
            request,
            charter: charter.map(OnceLock::from).unwrap_or_default(),
            groups: OnceLock::new(),
            has_begun: Default::default(),
            placement: Mutex::default(),
            report: RwLock::new(Arc::new(report)),
            has_caught_up: false.into(),
            has_arrived: false.into(),
            is_stuck: false.into(),
            tenure: Mutex::default(),
            change_turn: Default::default(),
            is_stopping: false.into(),
            is_dismissed: Default::default(),
            damaged_partitions: 0.into(),
            mended_partitions: 0.into(),
            loans: Default::default(),
            full_shards: 0.into(),
            errands: RwLock::default(),
            streams: Mutex::default(),
            tasks: Mutex::new(Some(JoinSet::new())),
            replica,
        });

        let store = node.replica.store().clone();
        let holders = OtherNodes { node: Arc::downgrade(&node) };
        store.partitions().read_outlines_from(holders);
        let (door, stopped) =
            (Arc::new(Door(node.clone())), async move { drop(store.ended().await) });
        let serving = tokio::spawn(lowwater_peer::serve(network.arrivals, trust, door, stopped));
        node.spawn(node.clone().run(cluster_id));
        let appends = Proposer::start(&node, node.me.sender(), epoch);
        Ok(Self { node, tenures: AtomicU64::new(0), appends, serving: Mutex::new(Some(serving)) })
    }

    /// The node's storage.
    pub fn replica(&self) -> &Arc<Replica> {
        &self.node.replica
    }

    /// The cluster's id, once it is founded.
    pub fn id(&self) -> Option<&str> {
        self.node.charter.get().map(|charter| charter.id.as_str())
    }

    /// The history in which its offsets count, once it is founded. All of its nodes share it.
    pub fn timeline(&self) -> Option<Timeline> {
        self.node.charter.get().map(|it| Timeline(it.inherited_timeline.unwrap_or(it.origin)))
    }

    /// This node's number.
    pub fn node_id(&self) -> NodeId {
        self.node.me.node()
    }

    /// Whether every shard has a leader, and this node has caught up with them.
    pub fn is_ready(&self) -> bool {
        self.node.is_ready()
    }

    /// As [`Self::is_ready`], a quarter of a second ago at most. Cheap enough for every request.
    pub fn was_ready(&self) -> bool {
        self.node.report.read().is_ready
    }

    /// For appends that depend on nothing else. All other commands are the coordinator's to give.
    pub fn appends(&self) -> &Proposer {
        &self.appends
    }

    /// Returns once this node has applied all that these shards had acknowledged when it was called.
    pub async fn catch_up(&self, shards: &[ShardId]) -> Result<(), StoreError> {
        self.node.catch_up(shards).await
    }

    /// Has an outline learn what compaction has left of its segments.
    pub async fn follow_compaction(&self, partition: &Partition) -> Result<(), StoreError> {
        let holders = self.node.segments_of(partition.id()).await?;
        holders.into_iter().for_each(|theirs| partition.follow_compaction(theirs));
        Ok(())
    }

    /// Stops taking part, and closes the store.
    pub async fn close(&self) -> Result<(), StoreError> {
        let node = &self.node;
        self.appends.end(StoreError::Closed);
        let tasks = node.tasks.lock().take();
        if let Some(mut tasks) = tasks {
            tasks.shutdown().await;
        }
        node.errands.write().take();
        node.tenure.lock().take();
        node.loans.end_all();
        node.streams.lock().clear();
        join_all(node.groups().iter().map(|group| group.raft.shutdown())).await;
        let closed = node.replica.store().close().await;
        node.peers.forget_all();
        let serving = self.serving.lock().take();
        if let Some(serving) = serving {
            _ = serving.await;
        }
        closed
    }
}

impl Node {
    async fn run(self: Arc<Self>, cluster_id: Option<String>) {
        let is_in_doubt = self.replica.is_in_doubt().await;
        let start = async {
            self.enter(cluster_id).await?;
            self.placement().check_known(self.known_version).map_err(|it| self.replica.fail(it))?;
            try_join_all(ShardId::all().map(|shard| Group::start(&self, shard, is_in_doubt))).await
        };
        match start.await {
            Ok(groups) => _ = self.groups.set(groups),
            Err(error) => return drop(self.replica.fail(error)),
        }
        self.has_begun.send_replace(true);
        if is_in_doubt {
            self.spawn(self.clone().settle_doubts());
        }
        self.spawn(self.clone().keep_card_current());
        self.spawn(self.clone().clear_quarantine());
        self.spawn(self.clone().catch_up_once());
        self.spawn(self.clone().keep_choosing_voters());
        self.spawn(self.clone().keep_placement_current());
        self.spawn(self.clone().keep_custody());
        self.spawn(self.clone().keep_mending());
        self.keep_up().await;
    }
}
