//! Applying one shard's committed entries on this node, and telling those who wait for them.

use std::sync::Arc;

use lowwater_state::{BatchOutcome, Commands, Content, LogId, ShardId, Tag};
use lowwater_store::StoreError;
use parking_lot::Mutex;
use tokio::sync::{MutexGuard, RwLock, oneshot, watch};

use crate::replica::Replica;

/// What changes one shard on this node, and who waits for that.
pub(crate) struct Applier {
    pub(crate) replica: Arc<Replica>,
    pub(crate) shard: ShardId,
    /// Held to apply an entry, or to install a copy.
    pub(crate) turn: tokio::sync::Mutex<()>,
    /// No later entry is applied for now.
    halts_after: watch::Sender<Option<u64>>,
    pub(crate) applied: watch::Sender<Option<u64>>,
    /// Read while entries without their records are taken in, so that none follows a change.
    pub(crate) wants_records: RwLock<bool>,
    /// The commands of batches that this node has encoded or checked, so that it need not decode them.
    kept: Mutex<Vec<(Tag, Commands)>>,
    awaited: Mutex<Vec<(Tag, oneshot::Sender<BatchOutcome>)>>,
}

impl Applier {
    pub(crate) fn new(replica: Arc<Replica>, shard: ShardId) -> Arc<Self> {
        let (applied, is_metadata_only) = {
            let state = &replica.store().shards()[shard];
            (state.applied().map(|it| it.index), state.is_metadata_only())
        };
        let (applied, wants_records) =
            (watch::Sender::new(applied), RwLock::new(!is_metadata_only));
        let (turn, halts_after, kept, awaited) = Default::default();
        Arc::new(Self { replica, shard, turn, halts_after, applied, wants_records, kept, awaited })
    }

    /// What becomes of a proposal batch that is yet to be sent. It fails if a copy passes over the proposal batch.
    pub(crate) fn await_outcome(&self, tag: Tag) -> oneshot::Receiver<BatchOutcome> {
        let ((waiter, outcome), mut awaited) = (oneshot::channel(), self.awaited.lock());
        awaited.retain(|(_, waiter)| !waiter.is_closed());
        awaited.push((tag, waiter));
        outcome
    }

    /// Keeps a batch's commands for its apply, until the result is dropped.
    pub(crate) fn keep(&self, tag: Tag, commands: Commands) -> impl Drop {
        struct Kept<'a>(&'a Applier, Tag);
        impl Drop for Kept<'_> {
            fn drop(&mut self) {
                self.0.take_kept(self.1);
            }
        }
        self.kept.lock().push((tag, commands));
        Kept(self, tag)
    }

    fn take_kept(&self, tag: Tag) -> Option<Commands> {
        self.kept.lock().extract_if(.., |(kept, _)| *kept == tag).next().map(|it| it.1)
    }

    /// Applies the next committed entry.
    pub(crate) async fn apply(&self, id: LogId, content: Content) -> Result<(), StoreError> {
        let _turn = self.turn_for(id.index).await;
        let applied = *self.applied.borrow();
        // openraft's storage suite skips indexes.
        let follows = cfg!(test) || applied.is_none_or(|index| index + 1 >= id.index);
        assert!(follows, "no entry is left out: {applied:?}, {id:?}");
        let commands = content.batch().and_then(|batch| self.take_kept(batch.tag()));
        let outcomes = self.replica.apply(self.shard, id, content, commands).await?;
        // First, so that whoever is answered finds the shard that far.
        self.note_applied(Some(id.index));
        outcomes.into_iter().for_each(|it| self.hand_out(it));
        Ok(())
    }

    pub(crate) fn keeps_records(&self) -> bool {
        !self.replica.store().shards()[self.shard].is_metadata_only()
    }

    fn hand_out(&self, outcome: BatchOutcome) {
        let waiter = self.awaited.lock().extract_if(.., |(tag, _)| *tag == outcome.tag).next();
        waiter.map(|(_, waiter)| waiter.send(outcome));
    }

    /// Tells those who wait that the shard has been given another node's state.
    pub(crate) fn note_install(&self) {
        let state = &self.replica.store().shards()[self.shard];
        self.awaited.lock().retain(|(tag, _)| !state.is_done_with(*tag));
        self.note_applied(state.applied().map(|it| it.index));
    }

    fn note_applied(&self, index: Option<u64>) {
        self.applied.send_if_modified(|known| std::mem::replace(known, index.max(*known)) < index);
    }

    /// Keeps later entries waiting until the result is dropped.
    pub(crate) fn halt_after(&self, index: Option<u64>) -> impl Drop {
        struct Halt<'a>(&'a watch::Sender<Option<u64>>);
        impl Drop for Halt<'_> {
            fn drop(&mut self) {
                self.0.send_replace(None);
            }
        }
        self.halts_after.send_replace(index);
        Halt(&self.halts_after)
    }

    async fn turn_for(&self, index: u64) -> MutexGuard<'_, ()> {
        let is_due = |halt: &Option<u64>| halt.is_none_or(|last| index <= last);
        loop {
            let turn = self.turn.lock().await;
            if is_due(&self.halts_after.borrow()) {
                return turn;
            }
            drop(turn);
            _ = self.halts_after.subscribe().wait_for(is_due).await;
        }
    }

    /// Resolves once the shard has applied an entry.
    pub(crate) async fn reached(&self, index: Option<u64>) {
        _ = self.applied.subscribe().wait_for(|applied| *applied >= index).await;
    }
}
