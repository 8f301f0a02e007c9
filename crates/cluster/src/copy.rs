//! Catching up on a shard by copying it, for a node that the log no longer reaches back to.
//!
//! Segments are copied in rounds while the shard goes on. Only the last, which is short, holds up
//! its apply. Memory holds one step of one segment.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use lowwater_partition::Want;
use lowwater_store::replica::{CopyError, Replica, ShardCopy, ShardImage};
use lowwater_store::{ShardId, StoreError};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::group::Group;
use crate::ids::MemberId;
use crate::node::Node;
use crate::raft::Applier;
use crate::wire::Request;
use crate::{cause, unavailable};

/// A round that fetched no more than this is followed by the last.
const SHORT_ROUND_BYTES: u64 = 8 << 20;
/// Writes that outrun the copy must not put the last round off for ever.
const MAX_ROUNDS: usize = 8;
/// A copy that nobody has asked to go on with for this long is given up.
const ABANDON_AFTER: Duration = Duration::from_secs(60);
/// A leader asks again within this time, so the pause is part of the copy.
const ASKS_AGAIN_WITHIN: Duration = Duration::from_millis(500);

/// One run of one node. What its compaction wrote is known by its generation only within that.
type Origin = Option<(MemberId, u64)>;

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
            let (epoch, bytes) = self.0.ask_with(self.1, &request, Vec::new()).await?;
            Ok((Some((self.1, epoch)), ShardImage::decode(&bytes).map_err(unavailable)?))
        })
    }

    fn wanted(&self, want: Want) -> BoxFuture<'_, Result<Option<Bytes>, StoreError>> {
        Box::pin(async move {
            let request = Request::Wanted(want);
            let (is_there, bytes): (bool, _) =
                self.0.ask_with(self.1, &request, Vec::new()).await?;
            Ok(is_there.then_some(bytes))
        })
    }
}

/// A copy under way. It outlasts a request that fails, so the next goes on where that stopped.
struct Draft {
    origin: Origin,
    copy: ShardCopy,
    was_put_off: bool,
}

/// One shard's copying.
#[derive(Default)]
pub(crate) struct Copier {
    draft: tokio::sync::Mutex<Option<Draft>>,
    fetched_bytes: AtomicU64,
    /// When an unfinished copy last began a round or fetched anything.
    worked_at: Mutex<Option<Instant>>,
    /// Why each node last failed to give the shard, since the last copy was done.
    failures: Mutex<BTreeMap<MemberId, (Instant, String)>>,
}

impl Copier {
    /// How much has been fetched, if a copy is under way.
    pub(crate) fn progress(&self) -> Option<u64> {
        let worked_at = (*self.worked_at.lock())?;
        let is_busy = worked_at.elapsed() < ASKS_AGAIN_WITHIN || self.draft.try_lock().is_err();
        is_busy.then(|| self.fetched_bytes.load(Relaxed))
    }

    /// Removes what a copy that is no longer needed has left.
    pub(crate) async fn abandon_if_stale(&self) {
        let is_stale = self.worked_at.lock().is_some_and(|at| at.elapsed() >= ABANDON_AFTER);
        if is_stale && let Ok(mut draft) = self.draft.try_lock() {
            *self.worked_at.lock() = None;
            if let Some(draft) = draft.take() {
                draft.copy.abandon().await;
            }
        }
    }
}

fn explain(error: CopyError) -> StoreError {
    match error {
        CopyError::Store(error) => error,
        changed => unavailable(changed.to_string()),
    }
}

impl Applier {
    /// Fetches what is lacking of the source's state, once that has reached `least`.
    async fn round<'a>(
        &self,
        draft: &'a mut Option<Draft>,
        source: &Source,
        least: Option<u64>,
    ) -> Result<(&'a mut Draft, ShardImage, u64), CopyError> {
        let (origin, mut image) = source.image(self.shard, least).await?;
        if !*self.wants_records.read().await {
            image = image.stripped();
        } else if image.is_outline() {
            return Err(unavailable("the node to copy from does not hold the records").into());
        }
        if let Some(draft) = draft.as_mut().filter(|draft| draft.origin != origin) {
            draft.origin = origin;
            draft.copy.change_source();
        }
        let draft = draft.get_or_insert_with(|| {
            self.copier.fetched_bytes.store(0, Relaxed);
            Draft {
                origin,
                copy: ShardCopy::new(self.replica.clone(), self.shard),
                was_put_off: false,
            }
        });
        *self.copier.worked_at.lock() = Some(Instant::now());
        let fetch = |want| async move {
            let run = source.wanted(want).await?;
            *self.copier.worked_at.lock() = Some(Instant::now());
            self.copier
                .fetched_bytes
                .fetch_add(run.as_ref().map_or(0, |it| it.len() as u64), Relaxed);
            Ok::<_, CopyError>(run)
        };
        let fetched = draft.copy.fetch(&image, fetch).await?;
        Ok((draft, image, fetched))
    }

    /// Says whether there was much to do.
    async fn draw_near(
        &self,
        draft: &mut Option<Draft>,
        source: &Source,
    ) -> Result<bool, CopyError> {
        for rounds in 0..MAX_ROUNDS {
            if self.round(draft, source, None).await?.2 <= SHORT_ROUND_BYTES {
                return Ok(rounds > 0);
            }
        }
        Ok(true)
    }

    async fn finish(
        &self,
        draft: &mut Option<Draft>,
        source: &Source,
        least: Option<u64>,
    ) -> Result<(), CopyError> {
        let _turn = self.turn.lock().await;
        let is_outline = !*self.wants_records.read().await;
        let least = least.max(self.replica.least_to_install(self.shard, is_outline));
        let (unfinished, image, _) = self.round(draft, source, least).await?;
        unfinished.copy.install(image).await?;
        self.note_install();
        *draft = None;
        self.copier.failures.lock().clear();
        *self.copier.worked_at.lock() = None;
        let (shard, bytes) = (self.shard.0, self.copier.fetched_bytes.load(Relaxed));
        tracing::info!(shard, bytes, is_outline, "copied a shard");
        Ok(())
    }

    /// Gives the shard the source's state, unless it has applied `index` already.
    pub(crate) async fn copy_through(
        &self,
        source: &Source,
        index: Option<u64>,
    ) -> Result<(), StoreError> {
        if *self.applied.borrow() >= index {
            return Ok(());
        }
        self.finish(&mut *self.copier.draft.lock().await, source, index).await.map_err(explain)
    }

    /// Says whether it is done. After a long copy the leader may have purged the entries after
    /// `index`, so it is made to ask once more, for a later one.
    async fn try_to_catch_up(
        &self,
        source: &Source,
        index: Option<u64>,
    ) -> Result<bool, CopyError> {
        let Ok(mut draft) = self.copier.draft.try_lock() else { return Ok(false) };
        if *self.applied.borrow() >= index {
            return Ok(true);
        }
        let was_long = self.draw_near(&mut draft, source).await?;
        if was_long
            && draft.as_mut().is_some_and(|it| !std::mem::replace(&mut it.was_put_off, true))
        {
            return Ok(false);
        }
        self.finish(&mut draft, source, index).await.map(|()| true)
    }
}

impl Node {
    /// As [`Applier::copy_through`], for a leader that asks until it is done. The source is the
    /// leader, or if that has failed, the holder whose last failure is the oldest.
    pub(crate) async fn copy_for(
        self: &Arc<Self>,
        group: &Group,
        leader: MemberId,
        index: Option<u64>,
    ) -> Result<Source, StoreError> {
        let failures = &group.applier.copier.failures;
        let is_whole =
            |it: &MemberId| self.peers.live(*it, |it| it.shard(group.shard).is_whole) == Some(true);
        let holders = [leader].into_iter().chain(group.voters().into_iter().filter(is_whole));
        let holder =
            holders.min_by_key(|it| failures.lock().get(it).map(|(at, _)| *at)).unwrap_or(leader);

        let source: Source = Box::new(Peer(self.clone(), holder));
        match group.applier.try_to_catch_up(&source, index).await {
            Ok(true) => Ok(source),
            Ok(false) | Err(CopyError::Changed) => Err(unavailable("the copy is under way")),
            Err(CopyError::Store(error)) => {
                let why = cause(error.clone());
                let earlier = failures.lock().insert(holder, (Instant::now(), why.clone()));
                if earlier.is_none_or(|(_, earlier)| earlier != why) {
                    let (shard, from) = (group.shard.0, holder.node());
                    tracing::warn!(shard, from, ?why, "cannot copy a shard, and tries again");
                }
                Err(error)
            }
        }
    }
}
