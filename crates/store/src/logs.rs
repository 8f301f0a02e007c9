//! What the journal's entries are to the shards. The store writes them and finds them again at a
//! start. Whether an entry is committed once it is written is for the shards' logs to say.

use std::path::Path;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use lowwater_journal::{End, Entry, EntryId, JournalError, Location, Lsn};
use lowwater_partition::PartitionManager;
use lowwater_state::{Notes, Shards};

use crate::{OpenError, StoreError};

/// The logs of a store's shards. The defaults are for logs that keep no entry once it is applied.
pub trait Logs: Send + Sync {
    /// A start has read the snapshot of `dir`, and will replay from `lsn`.
    fn load(&self, dir: &Path, lsn: Lsn, notes: Option<Notes>) -> Result<(), OpenError>;

    /// A start has found how the journal ends, and has yet to cut a torn write. Blocks on the disk.
    fn judge_end(&self, _: End<'_>) -> Result<(), JournalError> {
        Ok(())
    }

    /// Takes in the journal's next entry, and applies what is then known to be committed.
    /// A trial replay, which reads no entry back, has no location for it.
    fn replay(
        &self,
        shards: &mut Shards,
        manager: &PartitionManager,
        entry: &Entry,
        location: Option<Location>,
    ) -> Result<(), String>;

    /// The last step of a start.
    fn end_replay(&self, _: &Shards) {}

    /// On the committer: these have just been made durable, one after another from this place.
    fn note_durable(&self, _: &[Entries], _: Lsn, _: Location) {}

    /// What a snapshot is to keep for them.
    fn notes(&self) -> Option<Notes> {
        None
    }

    /// The first entry of the journal that they need, although a checkpoint may have covered it.
    fn first_needed(&self) -> Option<Lsn> {
        None
    }

    /// Resolves when they need no entry below this, or have tried for long enough.
    fn let_go_below(&self, _: Lsn) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

type Then = Box<dyn FnOnce(Result<(), StoreError>) + Send>;

/// Entries that have their places already. They reach the disk in the order in which they were
/// queued. A log can have no hole, so a write that fails is tried until it succeeds.
pub struct Entries {
    pub entries: Vec<(EntryId, Bytes)>,
    pub has_records: bool,
    /// Whether a mark is to vouch for them, so that damage to them cannot pass for a torn write.
    pub needs_mark: bool,
    then: Option<Then>,
}

impl Entries {
    /// `then` is told when they are durable, or that the store has stopped.
    pub fn new(then: impl FnOnce(Result<(), StoreError>) + Send + 'static) -> Self {
        let then: Option<Then> = Some(Box::new(then));
        Self { entries: Vec::new(), has_records: false, needs_mark: false, then }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.entries.iter().map(|(_, payload)| payload.len()).sum()
    }

    pub(crate) fn finish(&mut self, outcome: Result<(), StoreError>) {
        if let Some(then) = self.then.take() {
            then(outcome);
        }
    }
}

impl Drop for Entries {
    fn drop(&mut self) {
        self.finish(Err(StoreError::Closed));
    }
}
