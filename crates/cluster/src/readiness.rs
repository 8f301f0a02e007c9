//! Whether a node can serve: it has caught up, keeps up, and can still reach its disk.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_store::ShardId;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::catch_up::PATIENCE;
use crate::group::Group;
use crate::node::Node;
use crate::upkeep::ROUND;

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

impl Node {
    /// Marks the node as one that has been up to date since its start. If it makes up for a replica
    /// that is lacking, it is ready only once it votes: until then the next node must not be stopped.
    pub(crate) async fn catch_up_once(self: Arc<Self>) {
        let shards = Vec::from_iter(ShardId::all());
        while self.catch_up(&shards).await.is_err() {
            sleep(ROUND).await;
        }
        self.has_caught_up.store(true, Relaxed);
        if let Some(contrast) = self.contrast_with(&self.request) {
            tracing::warn!(
                "this node has {contrast}. The cluster keeps what it has until every node asks for the same change"
            );
        }
        let is_missed = |group: &Group| {
            let (placement, mut voters) = (self.placement(), group.voters());
            let holders = placement.holders(group.shard);
            voters.retain(|voter| !placement.former.contains(voter));
            holders.contains(&self.me) && !voters.contains(&self.me) && voters.len() < holders.len()
        };
        while self.groups().iter().any(is_missed) {
            sleep(ROUND).await;
        }
        self.has_arrived.store(true, Relaxed);
    }

    pub(crate) fn is_ready(&self) -> bool {
        let is_well = |group: &Group| {
            self.recent_leader(group).is_some()
                && !group.applier.copier.is_far_behind()
                && !group.lag.is_long()
                && group.doubt.is_settled()
        };
        self.has_arrived.load(Relaxed)
            && !self.is_stuck.load(Relaxed)
            && self.groups().iter().all(is_well)
    }
}
