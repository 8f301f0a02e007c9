//! Whether a node can serve: it has caught up, keeps up, and can still reach its disk.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_state::ShardId;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::catch_up::CatchUp;
use crate::error::was_removed;
use crate::pace::{PATIENCE, ROUND};
use crate::raft::RaftShard;
use crate::settings::Agreement;
use crate::shards::RaftShards;

/// An entry that another node has applied and this one has not, and since when that is known.
#[derive(Default)]
pub(crate) struct Lag(Mutex<Option<(u64, Instant)>>);

impl Lag {
    pub(crate) fn note(&self, own: Option<u64>, furthest: Option<u64>) {
        let mut lag = self.0.lock();
        let fresh = furthest.filter(|_| furthest > own).map(|index| (index, Instant::now()));
        *lag = lag.filter(|(index, _)| own < Some(*index)).or(fresh);
    }

    /// Whether a read would give up waiting for it.
    fn is_long(&self) -> bool {
        self.0.lock().is_some_and(|(_, since)| since.elapsed() >= PATIENCE)
    }
}

/// Where this node stands, from its start to its stop.
pub(crate) struct Readiness {
    pub(crate) shards: Arc<RaftShards>,
    lags: Vec<Lag>,
    pub(crate) has_caught_up: AtomicBool,
    /// It has caught up, and votes wherever a vote was lacking.
    pub(crate) has_arrived: AtomicBool,
    /// Work that blocks gets no thread, or does not end.
    pub(crate) is_stuck: AtomicBool,
    pub(crate) is_stopping: AtomicBool,
    is_dismissed: watch::Sender<bool>,
}

impl Readiness {
    pub(crate) fn new(shards: Arc<RaftShards>) -> Self {
        let lags = ShardId::all().map(|_| Lag::default()).collect();
        let (has_caught_up, has_arrived, is_stuck, is_stopping, is_dismissed) = Default::default();
        Self { shards, lags, has_caught_up, has_arrived, is_stuck, is_stopping, is_dismissed }
    }

    pub(crate) fn lag(&self, shard: ShardId) -> &Lag {
        &self.lags[usize::from(shard.0)]
    }

    /// Resolves when this node has been removed from its cluster.
    pub(crate) async fn dismissed(&self) {
        _ = self.is_dismissed.subscribe().wait_for(|is_dismissed| *is_dismissed).await;
    }

    /// This node is no longer needed. If it has only just started, that was a mistake.
    pub(crate) fn dismiss(&self) {
        match self.has_caught_up.load(Relaxed) {
            true => _ = self.is_dismissed.send_replace(true),
            false => _ = self.shards.store().fail(was_removed(self.shards.nodes.me)),
        }
    }

    /// Marks the node as one that has been up to date since its start. If it makes up for a replica
    /// that is lacking, it is ready only once it votes: until then the next node must not be stopped.
    pub(crate) async fn catch_up_once(
        self: Arc<Self>,
        catch_up: Arc<CatchUp>,
        agreement: Arc<Agreement>,
    ) {
        let shards = Vec::from_iter(ShardId::all());
        while catch_up.on(&shards).await.is_err() {
            sleep(ROUND).await;
        }
        self.has_caught_up.store(true, Relaxed);
        if let Some(contrast) = agreement.contrast_with(&agreement.request) {
            tracing::warn!(
                "this node has {contrast}. The cluster keeps what it has until every node asks for the same change"
            );
        }
        let is_missed = |raft_shard: &RaftShard| {
            let (placement, mut voters) = (self.shards.nodes.placement(), raft_shard.voters());
            let replicas = placement.replicas(raft_shard.id);
            voters.retain(|voter| !placement.former.contains(voter));
            replicas.contains(&self.shards.nodes.me)
                && !voters.contains(&self.shards.nodes.me)
                && voters.len() < replicas.len()
        };
        while self.shards.all().iter().any(is_missed) {
            sleep(ROUND).await;
        }
        self.has_arrived.store(true, Relaxed);
    }

    pub(crate) fn is_ready(&self) -> bool {
        let is_well = |raft_shard: &RaftShard| {
            self.shards.recent_leader(raft_shard).is_some()
                && !raft_shard.copier.is_far_behind()
                && !self.lag(raft_shard.id).is_long()
                && raft_shard.doubt.is_resolved()
        };
        self.has_arrived.load(Relaxed)
            && !self.is_stuck.load(Relaxed)
            && self.shards.all().iter().all(is_well)
    }
}
