//! A checkpoint lets the journal be cut. Each step is safe only after the one before:
//!
//! 1. Between two groups, sync the journal and capture every shard at that exact LSN.
//! 2. Write out and sync the segments that the capture names, and their directories.
//! 3. Replace the snapshot.
//! 4. Let go of the journal below that LSN, and of the files that the snapshot no longer names.
//!
//! An archive's pin may keep the journal longer. Commands go on being committed during steps 2 to 4.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use lowwater_journal::Lsn;
use lowwater_partition::Capture;
use lowwater_record::Timestamp;
use lowwater_state::{CLOCKS_AGREE, Snapshot};
use tokio::time::{Instant, sleep, timeout_at};

use crate::committer::Committer;
use crate::files::write_snapshot;
use crate::shared::Shared;
use crate::{Environment, StoreError};

const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(crate) struct Captured {
    /// Where a start begins to read. In a cluster that may be before what the snapshot covers.
    pub(crate) lsn: Lsn,
    journal_bytes: u64,
    pub(crate) snapshot: Snapshot,
    /// In the order of the snapshot's partitions.
    pub(crate) files: Vec<Capture>,
}

impl Shared {
    fn capture(&self, committer: &mut Committer) -> Result<Captured, StoreError> {
        committer.sync()?;
        let live = self.shards.read();
        let ((shards, files), logs_begin) = (live.capture(), self.logs.first_needed());
        let snapshot = Snapshot {
            taken_at: self.now().at,
            time: self.time.save(),
            shards,
            deleted_directories: self.partitions.deleted_directories(),
            timeline: Some(*self.timeline.lock()),
            notes: self.logs.notes(),
        };
        let journal_bytes = self.load.uncheckpointed_bytes.load(Relaxed);
        let lsn = logs_begin.unwrap_or(committer.journal.next_lsn());
        Ok(Captured { lsn, journal_bytes, snapshot, files })
    }

    fn persist(&self, Captured { lsn, snapshot, files, .. }: &Captured) -> Result<(), StoreError> {
        self.with_last_room(|| Ok(files.iter().try_for_each(Capture::write_out)?))?;
        files.iter().try_for_each(Capture::sync)?;
        self.partitions.sync_root()?;
        self.with_last_room(|| {
            write_snapshot(&*self.environment.disk, &self.layout.root, *lsn, snapshot)
        })?;
        files.iter().try_for_each(Capture::finish)?;
        self.partitions.erase(&snapshot.deleted_directories)?;
        self.lay_ballast();
        Ok(())
    }

    pub(crate) async fn checkpoint_in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        last_done: &mut u64,
        then: impl FnOnce(&Self, &Captured) -> T + Send + 'static,
    ) -> Result<T, StoreError> {
        let number = self.checkpoints_begun.fetch_add(1, SeqCst) + 1;
        let (shared, started) = (self.clone(), Instant::now());
        let captured = self.control(move |committer| shared.capture(committer)).await??;
        let (lsn, journal_bytes, shared) = (captured.lsn, captured.journal_bytes, self.clone());
        let persist = move || shared.persist(&captured).map(|()| then(&shared, &captured));
        let (done, shared) = (self.environment.blocking(persist).await?, self.clone());
        self.control(move |committer| shared.release_through(committer, lsn)).await??;
        self.load.uncheckpointed_bytes.fetch_sub(journal_bytes, Relaxed);
        self.meters.checkpoint_seconds.observe(started.elapsed().as_secs_f64());
        self.load.relief.notify_waiters();
        *last_done = number;
        Ok(done)
    }

    /// Those who ask while one is under way share the next.
    pub(crate) async fn checkpoint(self: &Arc<Self>) -> Result<(), StoreError> {
        let (shared, too_early) = (self.clone(), self.checkpoints_begun.load(SeqCst));
        Environment::uninterrupted(async move {
            let mut last_done = shared.checkpoint_turn.lock().await;
            if *last_done > too_early {
                return Ok(());
            }
            let taken = shared.checkpoint_in_turn(&mut last_done, |_, _| ()).await;
            taken.map_err(|error| shared.note_error(error))
        })
        .await
    }

    /// Takes a checkpoint, and runs `then`, which may block, while the files are still as it left them.
    pub(crate) async fn checkpoint_then<T: Send + 'static>(
        self: &Arc<Self>,
        then: impl FnOnce(&Self, &Captured) -> T + Send + 'static,
    ) -> Result<T, StoreError> {
        let shared = self.clone();
        Environment::uninterrupted(async move {
            let mut last_done = shared.checkpoint_turn.lock().await;
            let taken = shared.checkpoint_in_turn(&mut last_done, then).await;
            taken.map_err(|error| shared.note_error(error))
        })
        .await
    }

    /// Erases the journal's copy of every record, if any may date from `before` or earlier.
    pub(crate) async fn erase_journal(
        self: &Arc<Self>,
        before: Timestamp,
    ) -> Result<(), StoreError> {
        let now = self.now().at;
        let begin = move |committer: &mut Committer| {
            // A record from the future was dated by a clock that was ahead.
            let is_due = |oldest: &mut Timestamp| *oldest <= before || *oldest > now + CLOCKS_AGREE;
            let oldest = committer.oldest_record_at.take_if(is_due)?;
            Some((oldest, committer.journal.next_lsn(), committer.journal.start_fresh_file()))
        };
        let Some((oldest, end, begun)) = self.control(begin).await? else { return Ok(()) };
        let erasure = async {
            begun?;
            self.logs.let_go_below(end).await;
            self.checkpoint().await?;
            let erase = move |Committer { journal, release, .. }: &mut Committer| {
                release.overdue = release.overdue.max((journal.first_lsn() < end).then_some(end));
                journal.erase_released()
            };
            Ok(self.control(erase).await??)
        };
        let erased = erasure.await.map_err(|error| self.note_error(error));
        if erased.is_err() {
            self.control(move |committer| committer.oldest_record_at = Some(oldest)).await?;
        }
        erased
    }

    pub(crate) fn is_journal_large(&self) -> bool {
        self.load.uncheckpointed_bytes.load(Relaxed) >= self.sizing.checkpoint_bytes
    }

    /// Returns when the journal has grown large or has had something for `interval`, and when the
    /// clock has stepped, so that a start does not take the step for downtime.
    async fn checkpoint_is_due(&self, interval: Duration) -> Result<(), StoreError> {
        let mut deadline = None;
        while !self.is_journal_large() && !self.time.has_unsaved_step() {
            self.check_running()?;
            let is_empty = self.load.uncheckpointed_bytes.load(Relaxed) == 0;
            deadline =
                deadline.or_else(|| Instant::now().checked_add(interval)).filter(|_| !is_empty);
            let change = self.checkpoint_due.notified();
            let Some(deadline) = deadline else {
                change.await;
                continue;
            };
            if timeout_at(deadline, change).await.is_err() {
                break;
            }
        }
        self.check_running()
    }

    pub(crate) async fn keep_checkpointing(self: Arc<Self>, interval: Duration) {
        let mut is_failing = false;
        while self
            .checkpoint_is_due(if is_failing { Duration::ZERO } else { interval })
            .await
            .is_ok()
        {
            match self.checkpoint().await {
                Ok(()) => is_failing = false,
                Err(StoreError::Closed | StoreError::Failed(_)) => return,
                Err(error) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        tracing::error!(%error, "a checkpoint failed, and is tried again each second");
                    }
                    sleep(RETRY_AFTER).await;
                }
            }
        }
    }
}
