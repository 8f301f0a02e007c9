//! What all parts of a node share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use lowwater_store::replica::Replica;
use lowwater_store::{ShardId, StoreError};
use parking_lot::{Mutex, RwLock};
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use crate::backup::Loans;
use crate::card::Wallet;
use crate::errands::Errands;
use crate::founding::Charter;
use crate::group::Group;
use crate::ids::MemberId;
use crate::lineage::Lineage;
use crate::peers::Peers;
use crate::placement::Placement;
use crate::report::Report;
use crate::wire::{self, Request};
use crate::{Limits, NodeId, Proposer, Stream, unavailable};

pub(crate) struct Node {
    pub(crate) me: MemberId,
    pub(crate) lineage: Lineage,
    /// Differs for each start.
    pub(crate) epoch: u64,
    pub(crate) founders: BTreeMap<NodeId, String>,
    /// Nodes of the cluster that it is to join.
    pub(crate) join: Vec<String>,
    /// Whether it may take the place of any member that has its number, as it joins.
    pub(crate) replaces: bool,
    pub(crate) wallet: Wallet,
    /// The latest version of a cluster that it knows.
    pub(crate) known_version: u32,
    /// The address of a node that has looked here for an earlier disk of this one.
    pub(crate) missed_by: Mutex<Option<String>>,
    pub(crate) limits: Limits,
    /// What its options ask for, which may not be in force.
    pub(crate) request: lowwater_store::SettingsRequest,
    pub(crate) replica: Arc<Replica>,
    pub(crate) peers: Peers,
    /// Set once it is in a cluster.
    pub(crate) charter: OnceLock<Charter>,
    /// One for each shard, set soon after.
    pub(crate) groups: OnceLock<Vec<Group>>,
    pub(crate) has_begun: watch::Sender<bool>,
    /// The placement as it was last decoded, and its bytes.
    pub(crate) placement: Mutex<(Bytes, Arc<Placement>)>,
    /// Its own, as of the last round of upkeep.
    pub(crate) report: RwLock<Arc<Report>>,
    pub(crate) has_caught_up: AtomicBool,
    /// It has caught up, and votes wherever a vote was lacking.
    pub(crate) has_arrived: AtomicBool,
    /// Work that blocks gets no thread, or does not end.
    pub(crate) is_stuck: AtomicBool,
    /// The last in which it coordinated.
    pub(crate) tenure: Mutex<Option<Proposer>>,
    /// Held to change the placement.
    pub(crate) change_turn: tokio::sync::Mutex<()>,
    pub(crate) is_stopping: AtomicBool,
    pub(crate) is_dismissed: watch::Sender<bool>,
    pub(crate) damaged_partitions: AtomicU64,
    pub(crate) mended_partitions: AtomicU64,
    pub(crate) loans: Loans,
    /// A bit for each shard that has a voter with a full disk.
    pub(crate) full_shards: AtomicU32,
    pub(crate) errands: RwLock<Option<Arc<Errands>>>,
    pub(crate) streams: Mutex<BTreeMap<u8, mpsc::Sender<Stream>>>,
    /// `None` once the node is closed.
    pub(crate) tasks: Mutex<Option<JoinSet<()>>>,
}

impl Node {
    /// Runs a task until it ends or the node is closed.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(tasks) = &mut *self.tasks.lock() {
            while tasks.try_join_next().is_some() {}
            tasks.spawn(self.replica.supervise(task));
        }
    }

    pub(crate) fn groups(&self) -> &[Group] {
        self.groups.get().map_or(&[], Vec::as_slice)
    }

    pub(crate) fn group(&self, shard: ShardId) -> Result<&Group, StoreError> {
        let group = self.groups().get(usize::from(shard.0));
        group.ok_or_else(|| unavailable("this node is waiting for the other nodes of its cluster"))
    }

    /// Resolves once the shards run.
    pub(crate) async fn begun(&self) {
        _ = self.has_begun.subscribe().wait_for(|has_begun| *has_begun).await;
    }

    /// Until a node that has joined is given the metadata shard, it goes by what it was told then.
    pub(crate) fn placement(&self) -> Arc<Placement> {
        let mut known = self.placement.lock();
        let stored = self.replica.store().shards()[ShardId::METADATA].placement().clone();
        let newer = match self.charter.get() {
            _ if known.0 != stored => wire::from_bytes::<Placement>(&stored).ok(),
            Some(charter) if known.1.members.is_empty() => Some(charter.placement.clone()),
            _ => None,
        };
        if let Some(placement) = newer {
            for (member, address) in &placement.members {
                match known.1.members.is_empty() || known.1.members.get(member) == Some(address) {
                    true => self.peers.suggest(member.node(), address),
                    false => self.peers.relocate(member.node(), address),
                }
            }
            *known = (stored, Arc::new(placement));
        }
        known.1.clone()
    }

    /// Whether a member is this node, or within reach.
    pub(crate) fn is_up(&self, member: MemberId) -> bool {
        self.live(member, |_| ()).is_some()
    }

    /// Whether a member is up, and has all of a shard's records.
    pub(crate) fn has_all_of(&self, member: MemberId, shard: ShardId) -> bool {
        self.live(member, |it| it.shard(shard).is_whole) == Some(true)
    }

    /// The size of one replica's segments.
    pub(crate) fn bytes_of(&self, shard: ShardId) -> u64 {
        self.replica.store().shards()[shard].partitions().map(|it| it.bytes()).sum()
    }

    /// Looks at a member's report, if it is this node or within reach.
    pub(crate) fn live<T>(&self, member: MemberId, look: impl FnOnce(&Report) -> T) -> Option<T> {
        if member == self.me {
            Some(look(&self.report.read()))
        } else {
            self.peers.live(member, look)
        }
    }

    /// Whether a member within reach has damaged segments that it has yet to replace.
    pub(crate) fn has_damage(&self, member: MemberId) -> bool {
        self.live(member, |it| it.damaged_partitions > 0).unwrap_or(false)
    }

    /// A member's last report, however old.
    pub(crate) fn report_of(&self, member: MemberId) -> Option<Arc<Report>> {
        if member == self.me {
            Some(self.report.read().clone())
        } else {
            self.peers.heard(member).report
        }
    }

    pub(crate) fn cluster_id(&self) -> &str {
        self.charter.get().map_or("", |charter| &charter.id)
    }

    pub(crate) async fn ask_with<T: DeserializeOwned>(
        &self,
        member: MemberId,
        request: &Request,
        body: Vec<Bytes>,
    ) -> Result<(T, Bytes), StoreError> {
        let answer = self.peers.ask(self, member, request, body).await;
        answer.map_err(|why| unavailable(format!("node {} gave no answer: {why}", member.node())))
    }

    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        member: MemberId,
        request: &Request,
    ) -> Result<T, StoreError> {
        Ok(self.ask_with(member, request, Vec::new()).await?.0)
    }
}
