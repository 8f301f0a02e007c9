//! What a store offers to logs that decide for themselves when an entry is committed.

use std::error::Error;

use lowwater_state::{BatchOutcome, Decoded, LogId, ShardId, Shards};
use parking_lot::RwLockWriteGuard;

use crate::admission::Intake;
use crate::queue::Job;
use crate::{Entries, Store, StoreError};

impl Store {
    /// Waits until more entries with records can be taken, and refuses if they cannot be written.
    pub async fn wait_for_room(&self) -> Result<(), StoreError> {
        self.shared.check_writable()?;
        self.shared.wait_for_room(Intake::Entries, true).await
    }

    /// Queues entries for the journal.
    pub fn append(&self, mut entries: Entries) {
        if let Err(error) = self.check_running() {
            return entries.finish(Err(error));
        }
        let claim = self.shared.claim(Intake::Entries, entries.bytes());
        self.shared.queue.push(Job::Append(entries, claim));
    }

    /// Waits while more is applied than can be written out.
    pub async fn wait_for_write_out(&self) -> Result<(), StoreError> {
        loop {
            let relief = self.shared.load.relief.notified();
            if self.partitions().unwritten_bytes() < self.memory_bytes() {
                return Ok(());
            }
            self.check_running()?;
            relief.await;
        }
    }

    /// Applies a shard's next committed entry.
    pub fn apply(&self, shard: ShardId, id: LogId, entry: Decoded) -> Vec<BatchOutcome> {
        let mut outcomes = Vec::new();
        self.shared
            .apply(&mut self.shared.shards.write()[shard], id, entry, |it| outcomes.push(it));
        if self.partitions().needs_write_out() {
            self.shared.wake_background();
        }
        outcomes
    }

    /// The shards, for a change that no entry makes. It lasts once a checkpoint has been taken.
    pub fn edit_shards(&self) -> RwLockWriteGuard<'_, Shards> {
        let shards = self.shared.shards.write();
        self.shared.changes.lock().is_sweeping = true;
        self.shared.changed.notify_one();
        shards
    }

    /// No checkpoint is under way until the result is dropped, so none adds or removes a file.
    pub async fn pause_checkpoints(&self) -> impl Send + use<'_> {
        self.shared.checkpoint_turn.lock().await
    }

    /// Puts the directory on a new timeline, from the next checkpoint on.
    pub fn begin_timeline(&self) {
        let mut timeline = self.shared.timeline.lock();
        *timeline = self.environment().draw_timeline(Some(*timeline));
    }

    /// Whether the disk has room for the records that may come before other nodes hear otherwise.
    /// Blocks on the disk.
    pub fn has_space(&self) -> bool {
        self.shared.check_space(self.shared.sizing.reserve_bytes, u64::MAX).is_ok()
    }

    /// How much may be kept in memory on its way to the disk.
    pub fn memory_bytes(&self) -> u64 {
        self.shared.sizing.memory_bytes
    }

    /// The most of the journal that anything may keep from reuse.
    pub fn max_pinned_bytes(&self) -> u64 {
        self.shared.sizing.max_pinned_bytes
    }

    /// Stops the store, as a failed sync does.
    pub fn fail(&self, cause: impl Into<Box<dyn Error + Send + Sync>>) -> StoreError {
        self.note_error(StoreError::Failed(cause.into().into()))
    }

    /// Passes an error on, having stopped the store if it was a failed sync.
    pub fn note_error(&self, error: StoreError) -> StoreError {
        self.shared.note_error(error)
    }

    /// Makes a task one whose panic stops the store.
    pub fn supervise<T: Future<Output = ()>>(&self, task: T) -> impl Future<Output = ()> + use<T> {
        self.shared.clone().supervise(task)
    }
}
