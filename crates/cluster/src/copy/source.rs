//! Where a shard is copied from, and choosing among the nodes that hold it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use lowwater_partition::Want;
use lowwater_store::replica::{CopyError, Replica, ShardImage};
use lowwater_store::{ShardId, StoreError};
use tokio::time::Instant;

use super::Goal;
use crate::group::Group;
use crate::ids::MemberId;
use crate::node::Node;
use crate::unavailable;
use crate::wire::{Just, Request};

/// One run of one node. What its compaction wrote is known by its generation only within that.
pub(super) type Origin = Option<(MemberId, u64)>;

/// Where a shard is copied from.
pub(crate) type Source = Box<dyn Original>;

pub(crate) trait Original: Send + Sync {
    /// The shard, once it has applied `least`.
    fn image(
        &self,
        shard: ShardId,
        least: Option<u64>,
    ) -> BoxFuture<'_, Result<(Origin, ShardImage), StoreError>>;

    fn wanted(&self, want: Want) -> BoxFuture<'_, Result<Option<Bytes>, StoreError>>;
}

impl Original for Arc<Replica> {
    fn image(
        &self,
        shard: ShardId,
        _: Option<u64>,
    ) -> BoxFuture<'_, Result<(Origin, ShardImage), StoreError>> {
        Box::pin(async move { Ok((None, Replica::image(self, shard))) })
    }

    fn wanted(&self, want: Want) -> BoxFuture<'_, Result<Option<Bytes>, StoreError>> {
        Box::pin(self.read_wanted(want))
    }
}

/// Another node, as a source.
struct Peer(Arc<Node>, MemberId);

impl Original for Peer {
    fn image(
        &self,
        shard: ShardId,
        least: Option<u64>,
    ) -> BoxFuture<'_, Result<(Origin, ShardImage), StoreError>> {
        Box::pin(async move {
            let request = Request::Image { shard, least };
            let (Just { value: epoch }, bytes) =
                self.0.ask_with(self.1, &request, Vec::new()).await?;
            Ok((Some((self.1, epoch)), ShardImage::decode(&bytes).map_err(unavailable)?))
        })
    }

    fn wanted(&self, want: Want) -> BoxFuture<'_, Result<Option<Bytes>, StoreError>> {
        Box::pin(async move {
            let request = Request::Wanted(want);
            let (Just::<bool> { value: is_there }, bytes) =
                self.0.ask_with(self.1, &request, Vec::new()).await?;
            Ok(is_there.then_some(bytes))
        })
    }
}

impl Group {
    fn note_failure(&self, holder: MemberId, error: &CopyError) {
        let why = match error {
            CopyError::Changed => return,
            CopyError::Contradicted => error.to_string(),
            CopyError::Store(error) => error.clone().without_remedy(),
        };
        let earlier =
            self.applier.copier.failures.lock().insert(holder, (Instant::now(), why.clone()));
        if earlier.is_none_or(|(_, earlier)| earlier != why) {
            let (shard, from) = (self.shard.0, holder.node());
            tracing::warn!(shard, from, ?why, "cannot copy a shard, and tries again");
        }
    }
}

impl Node {
    /// Another holder: the first that has not failed, or else the one whose failure is the oldest.
    fn source(&self, group: &Group, first: Option<MemberId>) -> Option<MemberId> {
        let mut others = group.voters();
        others.retain(|it| *it != self.me && self.has_all_of(*it, group.shard));
        // Its leader has more to do than the others.
        others.sort_by_key(|it| group.leader().is_some_and(|(leader, _)| leader == *it));
        let failures = group.applier.copier.failures.lock();
        first.into_iter().chain(others).min_by_key(|it| failures.get(it).map(|(at, _)| *at))
    }

    /// As [`Applier::copy_through`](crate::raft::Applier::copy_through), for a leader that asks until it is done.
    pub(crate) async fn copy_for(
        self: &Arc<Self>,
        group: &Group,
        leader: MemberId,
        index: Option<u64>,
    ) -> Result<Source, StoreError> {
        let holder = self.source(group, Some(leader)).unwrap_or(leader);
        let source: Source = Box::new(Peer(self.clone(), holder));
        match group
            .applier
            .try_to_catch_up(&source, index)
            .await
            .inspect_err(|it| group.note_failure(holder, it))
        {
            Ok(true) => Ok(source),
            Err(CopyError::Contradicted) if holder == leader => {
                Err(self.stop_diverged(group.shard).await)
            }
            Err(CopyError::Store(error)) => Err(error),
            Ok(false) | Err(_) => Err(unavailable("the copy is under way")),
        }
    }

    /// Makes one try at a goal, for as long as that `is_wanted`. Says whether it was reached.
    pub(crate) async fn copy_from_holder(
        self: &Arc<Self>,
        group: &Group,
        goal: Goal,
        is_wanted: impl Fn() -> bool,
    ) -> bool {
        let Some(holder) = self.source(group, None) else { return false };
        let source: Source = Box::new(Peer(self.clone(), holder));
        let is_limited = !matches!(goal, Goal::Mend(_));
        let rate = || self.placement().copy_rate.filter(|_| is_limited);
        let reached = group.applier.pursue(&source, goal, &rate, is_wanted).await;
        reached.inspect_err(|error| group.note_failure(holder, error)).is_ok()
    }
}
