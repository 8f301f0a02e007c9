//! Choosing the node to copy a shard from, and another if that one fails.

use std::sync::Arc;

use lowwater_store::StoreError;
use tokio::time::Instant;

use super::copier::Goal;
use super::source::{Peer, Source};
use crate::card::CardFile;
use crate::error::unavailable;
use crate::ids::MemberId;
use crate::nodes::Nodes;
use crate::raft::RaftShard;
use crate::replica::CopyError;

/// Copies shards from other nodes.
#[derive(Clone)]
pub(crate) struct Copies {
    pub(crate) nodes: Arc<Nodes>,
    pub(crate) card: Arc<CardFile>,
}

fn note_failure(raft_shard: &RaftShard, peer: MemberId, error: &CopyError) {
    let why = match error {
        CopyError::Changed => return,
        CopyError::Contradicted => error.to_string(),
        CopyError::Store(error) => error.clone().without_remedy(),
    };
    let earlier = raft_shard.copier.failures.lock().insert(peer, (Instant::now(), why.clone()));
    if earlier.is_none_or(|(_, earlier)| earlier != why) {
        let (shard, from) = (raft_shard.id.0, peer.node());
        tracing::warn!(shard, from, ?why, "cannot copy a shard, and tries again");
    }
}

impl Copies {
    /// Another replica: the first that has not failed, or else the one whose failure is the oldest.
    fn source(&self, raft_shard: &RaftShard, first: Option<MemberId>) -> Option<MemberId> {
        let mut others = raft_shard.voters();
        others.retain(|it| *it != self.nodes.me && self.nodes.has_all_of(*it, raft_shard.id));
        // Its leader has more to do than the others.
        others.sort_by_key(|it| raft_shard.leader().is_some_and(|(leader, _)| leader == *it));
        let failures = raft_shard.copier.failures.lock();
        first.into_iter().chain(others).min_by_key(|it| failures.get(it).map(|(at, _)| *at))
    }

    /// As `Copier::copy_through`, for a leader that asks until it is done.
    pub(crate) async fn copy_for(
        &self,
        raft_shard: &RaftShard,
        leader: MemberId,
        index: Option<u64>,
    ) -> Result<Source, StoreError> {
        let peer = self.source(raft_shard, Some(leader)).unwrap_or(leader);
        let source: Source = Box::new(Peer(self.nodes.clone(), peer));
        match raft_shard
            .copier
            .try_to_catch_up(&source, index)
            .await
            .inspect_err(|it| note_failure(raft_shard, peer, it))
        {
            Ok(true) => Ok(source),
            Err(CopyError::Contradicted) if peer == leader => Err(self
                .card
                .stop_diverged(raft_shard.applier.replica.store(), raft_shard.id)
                .await),
            Err(CopyError::Store(error)) => Err(error),
            Ok(false) | Err(_) => Err(unavailable("the copy is under way")),
        }
    }

    /// Makes one try at a goal, for as long as that `is_wanted`. Says whether it was reached.
    pub(crate) async fn copy_from_replica(
        &self,
        raft_shard: &RaftShard,
        goal: Goal,
        is_wanted: impl Fn() -> bool,
    ) -> bool {
        let Some(peer) = self.source(raft_shard, None) else { return false };
        let source: Source = Box::new(Peer(self.nodes.clone(), peer));
        let is_limited = !matches!(goal, Goal::Mend(_));
        let rate = || self.nodes.placement().copy_rate.filter(|_| is_limited);
        let reached = raft_shard.copier.pursue(&source, goal, &rate, is_wanted).await;
        reached.inspect_err(|error| note_failure(raft_shard, peer, error)).is_ok()
    }
}
