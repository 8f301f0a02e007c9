//! One shard's copy under way: its rounds, and installing it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use lowwater_partition::PartitionId;
use lowwater_state::ShardSnapshot;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::pace::{Rate, UNLIMITED, keep_to};
use super::source::{Origin, Source};
use crate::applier::Applier;
use crate::error::unavailable;
use crate::ids::MemberId;
use crate::pace::ROUND;
use crate::replica::{CopyError, ShardCopy};

/// A round that fetched no more than this is followed by the last.
const SHORT_ROUND_BYTES: u64 = 8 << 20;
/// Writes that outrun the copy must not put the last round off for ever.
const MAX_ROUNDS: usize = 8;
/// A copy that nobody has asked to go on with for this long is given up.
const ABANDON_AFTER: Duration = Duration::from_secs(60);
/// A leader asks again within this time, so the pause is part of the copy.
const ASKS_AGAIN_WITHIN: Duration = Duration::from_millis(500);
/// How long the last round waits for the log to bring the shard as far as its source.
const DRAW_LEVEL_WITHIN: Duration = Duration::from_secs(2);

/// What this node is to have of a shard.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    MetadataReplica,
    Records,
    /// All that it has, with no damage in this partition.
    Mend(PartitionId),
}

/// A copy under way. It outlasts a request that fails, so the next goes on where that stopped.
struct Draft {
    origin: Origin,
    goal: Goal,
    copy: ShardCopy,
    was_put_off: bool,
}

/// One shard's copying.
pub(crate) struct Copier {
    pub(crate) applier: Arc<Applier>,
    draft: tokio::sync::Mutex<Option<Draft>>,
    fetched_bytes: AtomicU64,
    /// When an unfinished copy last began a round or fetched anything.
    worked_at: Mutex<Option<Instant>>,
    /// The leader has asked for a copy, since its log does not reach back far enough.
    is_called_for: AtomicBool,
    /// Why each node last failed to give the shard, since the last copy was done.
    pub(super) failures: Mutex<BTreeMap<MemberId, (Instant, String)>>,
}

impl Copier {
    pub(crate) fn new(applier: Arc<Applier>) -> Arc<Self> {
        let (draft, fetched_bytes, worked_at, is_called_for, failures) = Default::default();
        Arc::new(Self { applier, draft, fetched_bytes, worked_at, is_called_for, failures })
    }

    /// How much has been fetched, if a copy is under way.
    pub(crate) fn progress(&self) -> Option<u64> {
        let worked_at = (*self.worked_at.lock())?;
        let is_busy = worked_at.elapsed() < ASKS_AGAIN_WITHIN || self.draft.try_lock().is_err();
        is_busy.then(|| self.fetched_bytes.load(Relaxed))
    }

    /// Whether the shard gets no further until a copy is done.
    pub(crate) fn is_far_behind(&self) -> bool {
        self.is_called_for.load(Relaxed) && self.progress().is_some()
    }
}

/// One try at a copy. It has the shard's draft to itself.
struct Job<'a> {
    copier: &'a Copier,
    draft: &'a mut Option<Draft>,
    source: &'a Source,
    goal: Goal,
}

impl Job<'_> {
    /// The source's state, once that has reached `least`.
    async fn image(&mut self, least: Option<u64>) -> Result<ShardSnapshot, CopyError> {
        let (copier, goal) = (self.copier, self.goal);
        let Applier { replica, shard, .. } = &*copier.applier;
        let (origin, image) = self.source.image(*shard, least).await?;
        if goal != Goal::MetadataReplica && image.state.is_metadata_only() {
            return Err(unavailable("the node to copy from does not have the records").into());
        }
        if let Some(other) = self.draft.take_if(|draft| draft.goal != goal) {
            other.copy.abandon().await;
        }
        let draft = self.draft.get_or_insert_with(|| {
            copier.fetched_bytes.store(0, Relaxed);
            let copy = match goal {
                Goal::Mend(partition) => {
                    ShardCopy::of_partition(replica.clone(), *shard, partition)
                }
                _ => ShardCopy::new(replica.clone(), *shard),
            };
            Draft { origin, goal, copy, was_put_off: false }
        });
        if std::mem::replace(&mut draft.origin, origin) != origin {
            draft.copy.change_source();
        }
        *copier.worked_at.lock() = Some(Instant::now());
        Ok(if goal == Goal::MetadataReplica { image.stripped() } else { image })
    }

    fn copy(&mut self) -> Result<&mut ShardCopy, CopyError> {
        self.draft.as_mut().map(|draft| &mut draft.copy).ok_or(CopyError::Changed)
    }

    /// Fetches what is lacking of an image, and says how much that was.
    async fn fetch(&mut self, image: &ShardSnapshot, rate: Rate<'_>) -> Result<u64, CopyError> {
        let (copier, source) = (self.copier, self.source);
        let fetch = |want| async move {
            let (began, run) = (Instant::now(), source.wanted(want).await?);
            let bytes = run.as_ref().map_or(0, |it| it.len());
            keep_to(rate, began, bytes).await;
            *copier.worked_at.lock() = Some(Instant::now());
            copier.fetched_bytes.fetch_add(bytes as u64, Relaxed);
            Ok::<_, CopyError>(run)
        };
        self.copy()?.fetch(image, fetch).await
    }

    /// Says whether there was much to do. A rate applies only as long as the rounds get shorter.
    async fn draw_near(&mut self, mut rate: Rate<'_>) -> Result<bool, CopyError> {
        let mut last = u64::MAX;
        for rounds in 0..MAX_ROUNDS {
            let image = self.image(None).await?;
            let fetched = self.fetch(&image, rate).await?;
            if fetched <= SHORT_ROUND_BYTES {
                return Ok(rounds > 0);
            } else if fetched > std::mem::replace(&mut last, fetched) / 2 {
                rate = UNLIMITED;
            }
        }
        Ok(true)
    }

    /// The last round. If the log `reaches` this node, the shard first applies it as far as the
    /// image, so that those who wait for those entries are answered.
    async fn finish(&mut self, least: Option<u64>, reaches: bool) -> Result<(), CopyError> {
        let (applier, is_metadata_only) =
            (&*self.copier.applier, self.goal == Goal::MetadataReplica);
        // Entries without their records may come only for as long as the shard is a metadata replica.
        *applier.wants_records.write().await |= !is_metadata_only;
        let mut turn = applier.turn.lock().await;
        let least = least.max(applier.replica.least_to_install(applier.shard, is_metadata_only));
        let image = self.image(least).await?;
        let index = image.state.applied().map(|it| it.index);
        if reaches {
            let _halt = applier.halt_after(index);
            drop(turn);
            _ = timeout(DRAW_LEVEL_WITHIN, applier.reached(index)).await;
            turn = applier.turn.lock().await;
        }
        self.fetch(&image, UNLIMITED).await?;
        let is_level = *applier.applied.borrow() == index;
        let durable = self.copy()?.install(image).await?;
        // Nothing may count on a later state than the log gives, until a start would find it.
        let _turn = (!is_level).then_some(turn);
        durable.await?;
        applier.note_install();
        *applier.wants_records.write().await = !is_metadata_only;

        let (copier, shard) = (self.copier, applier.shard);
        *self.draft = None;
        copier.failures.lock().clear();
        copier.is_called_for.store(false, Relaxed);
        *copier.worked_at.lock() = None;
        let (shard, bytes) = (shard.0, copier.fetched_bytes.load(Relaxed));
        match self.goal {
            Goal::Records => tracing::info!(shard, bytes, "copied a shard"),
            Goal::MetadataReplica if reaches => tracing::info!(shard, "gave up a shard's records"),
            _ => {}
        }
        Ok(())
    }
}

impl Copier {
    /// Undoes what a copy that failed, or is no longer needed, has left.
    pub(crate) async fn tidy_up(&self) {
        let Some(worked_at) = *self.worked_at.lock() else { return };
        let Ok(mut draft) = self.draft.try_lock() else { return };
        let keeps_records = self.applier.keeps_records();
        if *self.applier.wants_records.read().await != keeps_records {
            *self.applier.wants_records.write().await = keeps_records;
        }
        if worked_at.elapsed() >= ABANDON_AFTER {
            *self.worked_at.lock() = None;
            if let Some(draft) = draft.take() {
                draft.copy.abandon().await;
            }
        }
    }

    /// A job that leaves this node what it is: a replica, or not.
    fn job_to_catch_up<'a>(&'a self, draft: &'a mut Option<Draft>, source: &'a Source) -> Job<'a> {
        let is_becoming_replica = draft.as_ref().is_some_and(|it| it.goal == Goal::Records);
        let keeps_records = is_becoming_replica || self.applier.keeps_records();
        Job {
            copier: self,
            draft,
            source,
            goal: if keeps_records { Goal::Records } else { Goal::MetadataReplica },
        }
    }

    /// Gives the shard the source's state, unless it has applied `index` already.
    pub(crate) async fn copy_through(
        &self,
        source: &Source,
        index: Option<u64>,
    ) -> Result<(), CopyError> {
        if *self.applier.applied.borrow() >= index {
            return Ok(());
        }
        let mut draft = self.draft.lock().await;
        self.job_to_catch_up(&mut draft, source).finish(index, false).await
    }

    /// Says whether it is done. After a long copy the leader may have purged the entries after
    /// `index`, so it is made to ask once more, for a later one.
    pub(super) async fn try_to_catch_up(
        &self,
        source: &Source,
        index: Option<u64>,
    ) -> Result<bool, CopyError> {
        let is_done = *self.applier.applied.borrow() >= index;
        self.is_called_for.store(!is_done, Relaxed);
        let Some(mut draft) = self.draft.try_lock().ok().filter(|_| !is_done) else {
            return Ok(is_done);
        };
        let mut job = self.job_to_catch_up(&mut draft, source);
        let was_long = job.draw_near(UNLIMITED).await?;
        if was_long
            && job.draft.as_mut().is_some_and(|it| !std::mem::replace(&mut it.was_put_off, true))
        {
            return Ok(false);
        }
        job.finish(index, false).await.map(|()| true)
    }

    /// Makes one try at a goal, while the log goes on reaching this node. It gives up if the goal
    /// no longer `is_wanted`.
    pub(crate) async fn pursue(
        &self,
        source: &Source,
        goal: Goal,
        rate: Rate<'_>,
        is_wanted: impl Fn() -> bool,
    ) -> Result<(), CopyError> {
        let mut draft = self.draft.try_lock().map_err(|_| CopyError::Changed)?;
        let mut job = Job { copier: self, draft: &mut draft, source, goal };
        let unwanted = async {
            while is_wanted() {
                sleep(ROUND).await;
            }
        };
        tokio::select! {
            biased;
            () = unwanted => return Err(CopyError::Changed),
            near = job.draw_near(rate) => near?,
        };
        job.finish(None, true).await
    }
}
