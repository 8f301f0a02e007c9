//! What the handle, the committer and the background tasks share.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use lowwater_partition::PartitionManager;
use lowwater_state::{BatchOutcome, Changes, Decoded, LogId, Now, Shard, Shards, Timeline};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, oneshot, watch};

use crate::admission::{Load, Sizing};
use crate::backup::JournalPins;
use crate::committer::Committer;
use crate::files::Layout;
use crate::queue::{Job, Queue};
use crate::{Environment, Logs, Meters, StoreError, Timekeeper};

pub(crate) struct Shared {
    pub(crate) environment: Environment,
    pub(crate) time: Timekeeper,
    pub(crate) layout: Layout,
    pub(crate) sizing: Sizing,
    pub(crate) timeline: Mutex<Timeline>,
    pub(crate) journal_pins: Mutex<JournalPins>,
    /// Written by the committer, or in a cluster by the replica as it applies and installs.
    pub(crate) shards: RwLock<Shards>,
    pub(crate) partitions: PartitionManager,
    pub(crate) logs: Arc<dyn Logs>,
    /// Locked after `shards`.
    pub(crate) changes: Mutex<Changes>,
    pub(crate) changed: Notify,
    pub(crate) queue: Queue,
    pub(crate) load: Arc<Load>,
    pub(crate) meters: Meters,
    pub(crate) warned_of_full_disk_at: Mutex<Option<tokio::time::Instant>>,
    pub(crate) keeps_ballast: AtomicBool,
    pub(crate) write_out_due: Notify,
    pub(crate) write_out_urgent: Notify,
    pub(crate) checkpoint_due: Notify,
    pub(crate) checkpoints_begun: AtomicU64,
    /// Guards the number of the last checkpoint that was completed.
    pub(crate) checkpoint_turn: tokio::sync::Mutex<u64>,
    /// Why the store takes no more commands.
    pub(crate) end: OnceLock<StoreError>,
    pub(crate) ended: Notify,
    pub(crate) has_committer_ended: watch::Sender<bool>,
    pub(crate) directory_lock: Mutex<Option<Box<dyn Any + Send + Sync>>>,
}

impl Shared {
    pub(crate) fn now(&self) -> Now {
        let now = self.time.now();
        if self.time.has_unsaved_step() {
            self.checkpoint_due.notify_one();
        }
        now
    }

    /// Applies a shard's next entry, and notes what that changes for the broker.
    pub(crate) fn apply(
        &self,
        shard: &mut Shard,
        id: LogId,
        entry: Decoded,
        done: impl FnMut(BatchOutcome),
    ) {
        for command in entry.commands().filter(|it| Changes::concern(it)) {
            // Whoever takes this then waits for the shards' lock, and so sees the command applied.
            self.changes.lock().note(shard, command);
            self.changed.notify_one();
        }
        shard.apply(id, entry, &self.partitions, done);
    }

    pub(crate) fn check_running(&self) -> Result<(), StoreError> {
        self.end.get().cloned().map_or(Ok(()), Err)
    }

    pub(crate) fn check_not_failed(&self) -> Result<(), StoreError> {
        self.check_running()
            .or_else(|end| if let StoreError::Closed = end { Ok(()) } else { Err(end) })
    }

    /// Passes an error on, having stopped the store if it was a failed sync.
    pub(crate) fn note_error(&self, error: StoreError) -> StoreError {
        if let StoreError::Failed(cause) = &error
            && self.stop(error.clone())
        {
            tracing::error!(%cause, "stopping, since this node must not go on");
        }
        error
    }

    pub(crate) fn stop(&self, why: StoreError) -> bool {
        let is_first = self.end.set(why).is_ok();
        self.queue.close();
        self.ended.notify_waiters();
        self.load.relief.notify_waiters();
        for task in [&self.write_out_due, &self.write_out_urgent, &self.checkpoint_due] {
            task.notify_one();
        }
        is_first
    }

    pub(crate) fn why_unanswered(&self) -> StoreError {
        self.end.get().cloned().unwrap_or(StoreError::Closed)
    }

    /// Runs a task that the store cannot do without, and stops the store if it panics.
    pub(crate) async fn supervise(self: Arc<Self>, task: impl Future<Output = ()>) {
        if AssertUnwindSafe(task).catch_unwind().await.is_err() {
            let cause = "a task has panicked, which is a bug; report the log, and start it again";
            self.note_error(StoreError::Failed(Arc::new(std::io::Error::other(cause))));
        }
    }

    pub(crate) fn note_journalled(&self, bytes: u64) {
        self.load.journalled_bytes.fetch_add(bytes, Relaxed);
        let before = self.load.uncheckpointed_bytes.fetch_add(bytes, Relaxed);
        if before == 0 || self.is_journal_large() {
            self.checkpoint_due.notify_one();
        }
    }

    pub(crate) fn wake_background(&self) {
        self.write_out_due.notify_one();
        if self.is_write_out_urgent() {
            self.write_out_urgent.notify_one();
        }
    }

    /// Runs `step` on the committer, between two groups.
    pub(crate) async fn control<T: Send + 'static>(
        &self,
        step: impl FnOnce(&mut Committer) -> T + Send + 'static,
    ) -> Result<T, StoreError> {
        self.queue_control(step).await.map_err(|_| self.why_unanswered())
    }

    pub(crate) fn queue_control<T: Send + 'static>(
        &self,
        step: impl FnOnce(&mut Committer) -> T + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (reply, answer) = oneshot::channel();
        self.queue.push(Job::Control(Box::new(|committer| _ = reply.send(step(committer)))));
        answer
    }
}
