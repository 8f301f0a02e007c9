//! A shard as Raft's state machine.
//!
//! A snapshot is no more than a place to copy the shard from, in whatever later state it has by then.
//! So the shard may be ahead of what Raft has applied, and then passes over the entries between.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use lowwater_store::ShardId;
use lowwater_store::replica::{Receipt, Replica, Tag};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use parking_lot::Mutex;
use tokio::sync::{MutexGuard, RwLock, oneshot, watch};

use super::{LogId, Types, membership, raft_id, stored_entry};
use crate::copy::{Copier, Source};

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
    pub(crate) copier: Copier,
    awaited: Mutex<Vec<(Tag, oneshot::Sender<Receipt>)>>,
}

impl Applier {
    pub(crate) fn new(replica: Arc<Replica>, shard: ShardId) -> Arc<Self> {
        let (applied, is_outline) = {
            let state = &replica.store().shards()[shard];
            (state.applied().map(|it| it.index), state.is_outline())
        };
        let (applied, wants_records) = (watch::Sender::new(applied), RwLock::new(!is_outline));
        let (turn, halts_after, copier, awaited) = Default::default();
        Arc::new(Self {
            replica,
            shard,
            turn,
            halts_after,
            applied,
            wants_records,
            copier,
            awaited,
        })
    }

    /// What becomes of a parcel that is yet to be sent. It fails if a copy passes over the parcel.
    pub(crate) fn await_receipt(&self, tag: Tag) -> oneshot::Receiver<Receipt> {
        let ((waiter, receipt), mut awaited) = (oneshot::channel(), self.awaited.lock());
        awaited.retain(|(_, waiter)| !waiter.is_closed());
        awaited.push((tag, waiter));
        receipt
    }

    fn hand_out(&self, receipt: Receipt) {
        let waiter = self.awaited.lock().extract_if(.., |(tag, _)| *tag == receipt.tag).next();
        waiter.map(|(_, waiter)| waiter.send(receipt));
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

#[derive(Clone)]
pub(crate) struct Machine {
    applier: Arc<Applier>,
    /// As far as Raft knows.
    meta: SnapshotMetaOf<Types>,
}

impl Machine {
    pub(crate) fn new(applier: Arc<Applier>) -> io::Result<Self> {
        let mut meta = SnapshotMetaOf::<Types>::default();
        {
            let state = &applier.replica.store().shards()[applier.shard];
            meta.last_log_id = state.applied().map(raft_id);
            if let Some((id, members)) = state.members() {
                meta.last_membership =
                    StoredMembershipOf::<Types>::new(Some(raft_id(*id)), membership(members)?);
            }
        }
        Ok(Self { applier, meta })
    }

    fn snapshot(&self) -> SnapshotOf<Types, Source> {
        let source: Source = Box::new(self.applier.replica.clone());
        SnapshotOf::<Types, Source> { meta: self.meta.clone(), snapshot: source }
    }
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = Source;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Source>> {
        Ok(self.snapshot())
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = Source;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        Ok((self.meta.last_log_id, self.meta.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let applier = &self.applier;
        while let Some((entry, responder)) = entries.try_next().await? {
            self.meta.last_log_id = Some(entry.log_id);
            if let EntryPayload::Membership(members) = &entry.payload {
                self.meta.last_membership =
                    StoredMembershipOf::<Types>::new(Some(entry.log_id), members.clone());
            }
            let (id, content) = stored_entry(entry);
            let _turn = applier.turn_for(id.index).await;
            let applied = applier.replica.store().shards()[applier.shard].applied();
            // openraft's storage suite skips indexes.
            let follows = cfg!(test) || applied.is_none_or(|it| it.index + 1 >= id.index);
            assert!(follows, "no entry is left out: {applied:?}, {id:?}");
            let receipts = applier.replica.apply(applier.shard, id, content).await;
            // First, so that whoever is answered finds the shard that far.
            applier.note_applied(receipts.as_ref().ok().map(|_| id.index));
            receipts.map_err(io::Error::other)?.into_iter().for_each(|it| applier.hand_out(it));
            responder.into_iter().for_each(|responder| responder.send(()));
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        source: Source,
    ) -> io::Result<()> {
        let index = meta.last_log_id.map(|id| id.index);
        self.applier.copy_through(&source, index).await.map_err(io::Error::other)?;
        self.meta = meta.clone();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Source>>> {
        Ok(self.meta.last_log_id.map(|_| self.snapshot()))
    }
}
