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

fn note_failure(group: &RaftShard, holder: MemberId, error: &CopyError) {
    let why = match error {
        CopyError::Changed => return,
        CopyError::Contradicted => error.to_string(),
        CopyError::Store(error) => error.clone().without_remedy(),
    };
    let earlier = group.copier.failures.lock().insert(holder, (Instant::now(), why.clone()));
    if earlier.is_none_or(|(_, earlier)| earlier != why) {
        let (shard, from) = (group.id.0, holder.node());
        tracing::warn!(shard, from, ?why, "cannot copy a shard, and tries again");
    }
}

impl Copies {
    /// Another holder: the first that has not failed, or else the one whose failure is the oldest.
    fn source(&self, group: &RaftShard, first: Option<MemberId>) -> Option<MemberId> {
        let mut others = group.voters();
        others.retain(|it| *it != self.nodes.me && self.nodes.has_all_of(*it, group.id));
        // Its leader has more to do than the others.
        others.sort_by_key(|it| group.leader().is_some_and(|(leader, _)| leader == *it));
        let failures = group.copier.failures.lock();
        first.into_iter().chain(others).min_by_key(|it| failures.get(it).map(|(at, _)| *at))
    }

    /// As `Copier::copy_through`, for a leader that asks until it is done.
    pub(crate) async fn copy_for(
        &self,
        group: &RaftShard,
        leader: MemberId,
        index: Option<u64>,
    ) -> Result<Source, StoreError> {
        let holder = self.source(group, Some(leader)).unwrap_or(leader);
        let source: Source = Box::new(Peer(self.nodes.clone(), holder));
        match group
            .copier
            .try_to_catch_up(&source, index)
            .await
            .inspect_err(|it| note_failure(group, holder, it))
        {
            Ok(true) => Ok(source),
            Err(CopyError::Contradicted) if holder == leader => {
                Err(self.card.stop_diverged(group.applier.replica.store(), group.id).await)
            }
            Err(CopyError::Store(error)) => Err(error),
            Ok(false) | Err(_) => Err(unavailable("the copy is under way")),
        }
    }

    /// Makes one try at a goal, for as long as that `is_wanted`. Says whether it was reached.
    pub(crate) async fn copy_from_holder(
        &self,
        group: &RaftShard,
        goal: Goal,
        is_wanted: impl Fn() -> bool,
    ) -> bool {
        let Some(holder) = self.source(group, None) else { return false };
        let source: Source = Box::new(Peer(self.nodes.clone(), holder));
        let is_limited = !matches!(goal, Goal::Mend(_));
        let rate = || self.nodes.placement().copy_rate.filter(|_| is_limited);
        let reached = group.copier.pursue(&source, goal, &rate, is_wanted).await;
        reached.inspect_err(|error| note_failure(group, holder, error)).is_ok()
    }
}
