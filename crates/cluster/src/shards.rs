//! The Rafts of all shards on this node, and what they and the nodes' reports say together.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::try_join_all;
use lowwater_state::ShardId;
use lowwater_store::{Store, StoreError};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::error::unavailable;
use crate::ids::MemberId;
use crate::nodes::Nodes;
use crate::raft::RaftShard;
use crate::replica::Replica;

/// News of a handover takes a report or two.
const HANDOVER_GRACE: Duration = Duration::from_secs(1);

pub(crate) struct RaftShards {
    pub(crate) replica: Arc<Replica>,
    pub(crate) nodes: Arc<Nodes>,
    /// Set soon after the node is in a cluster.
    all: OnceLock<Vec<RaftShard>>,
    has_begun: watch::Sender<bool>,
    /// The working leader that each was last found with, and when.
    last_leaders: Mutex<BTreeMap<ShardId, (MemberId, Instant)>>,
    /// A bit for each that has a voter with a full disk.
    full: AtomicU32,
}

impl RaftShards {
    pub(crate) fn new(replica: Arc<Replica>, nodes: Arc<Nodes>) -> Self {
        let (all, has_begun, last_leaders, full) = Default::default();
        Self { replica, nodes, all, has_begun, last_leaders, full }
    }

    pub(crate) async fn start(&self, is_in_doubt: bool) -> Result<(), StoreError> {
        let start = |id| RaftShard::start(&self.replica, &self.nodes, id, is_in_doubt);
        _ = self.all.set(try_join_all(ShardId::all().map(start)).await?);
        self.has_begun.send_replace(true);
        Ok(())
    }

    /// Resolves once they run.
    pub(crate) async fn begun(&self) {
        _ = self.has_begun.subscribe().wait_for(|has_begun| *has_begun).await;
    }

    pub(crate) fn store(&self) -> &Arc<Store> {
        self.replica.store()
    }

    pub(crate) fn all(&self) -> &[RaftShard] {
        self.all.get().map_or(&[], Vec::as_slice)
    }

    pub(crate) fn get(&self, shard: ShardId) -> Result<&RaftShard, StoreError> {
        let found = self.all().get(usize::from(shard.0));
        found.ok_or_else(|| unavailable("this node is waiting for the other nodes of its cluster"))
    }

    /// A shard's leader, if that is within reach and has a majority.
    pub(crate) fn working_leader(&self, shard: &RaftShard) -> Option<MemberId> {
        let (leader, _) = shard.leader()?;
        let reported = || self.nodes.peers.live(leader, |report| report.shard(shard.id).is_leading);
        let is_working = if leader == self.nodes.me { shard.is_leading() } else { reported()? };
        is_working.then_some(leader)
    }

    /// As [`Self::working_leader`], or the one of a moment ago, so that a handover shows no gap.
    pub(crate) fn recent_leader(&self, shard: &RaftShard) -> Option<MemberId> {
        let (working, mut last) = (self.working_leader(shard), self.last_leaders.lock());
        last.extend(working.map(|leader| (shard.id, (leader, Instant::now()))));
        last.get(&shard.id).filter(|(_, at)| at.elapsed() < HANDOVER_GRACE).map(|it| it.0)
    }

    /// The member that coordinates, or is about to, unless that is known to be out of reach.
    pub(crate) fn coordinator(&self) -> Option<MemberId> {
        let metadata = self.get(ShardId::METADATA).ok()?;
        let (leader, _) = metadata.leader()?;
        let is_here = leader == self.nodes.me;
        (if is_here { metadata.is_leading() } else { self.nodes.is_up(leader) }).then_some(leader)
    }

    /// Whether any shard counts on a member's vote.
    pub(crate) fn count_on(&self, member: MemberId) -> bool {
        self.all().iter().any(|shard| shard.may_count_on(member))
    }

    /// Whether a member has gone, and no shard still counts on its vote.
    pub(crate) fn are_done_with(&self, member: MemberId) -> bool {
        self.nodes.placement().former.contains(&member) && !self.count_on(member)
    }

    /// Whether one of a shard's voters had a full disk in the last round of upkeep.
    pub(crate) fn is_full(&self, shard: ShardId) -> bool {
        self.full.load(Relaxed) & (1 << shard.0) != 0
    }

    pub(crate) fn look_for_full_disks(&self) {
        let is_full = |voter| self.nodes.live(voter, |it| it.is_disk_full) == Some(true);
        let full = self.all().iter().filter(|it| it.voters().into_iter().any(is_full));
        self.full.store(full.fold(0, |bits, it| bits | 1 << it.id.0), Relaxed);
    }
}
