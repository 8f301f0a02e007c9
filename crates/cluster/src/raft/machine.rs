//! A shard as Raft's state machine.
//!
//! A snapshot is no more than a place to copy the shard from, in whatever later state it has by then.
//! So the shard may be ahead of what Raft has applied, and then passes over the entries between.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, RaftSnapshotBuilder};

use super::types::{LogId, Types, membership, raft_id, stored_entry};
use crate::applier::Applier;
use crate::copy::{Copier, Source};

#[derive(Clone)]
pub(crate) struct Machine {
    applier: Arc<Applier>,
    copier: Arc<Copier>,
    /// As far as Raft knows.
    meta: SnapshotMetaOf<Types>,
}

impl Machine {
    pub(crate) fn new(copier: Arc<Copier>) -> io::Result<Self> {
        let applier = copier.applier.clone();
        let mut meta = SnapshotMetaOf::<Types>::default();
        {
            let state = &applier.replica.store().shards()[applier.shard];
            meta.last_log_id = state.applied().map(raft_id);
            if let Some((id, members)) = state.members() {
                meta.last_membership =
                    StoredMembershipOf::<Types>::new(Some(raft_id(*id)), membership(members)?);
            }
        }
        Ok(Self { applier, copier, meta })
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
            applier.apply(id, content).await.map_err(io::Error::other)?;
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
        self.copier.copy_through(&source, index).await.map_err(io::Error::other)?;
        self.meta = meta.clone();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Source>>> {
        Ok(self.meta.last_log_id.map(|_| self.snapshot()))
    }
}
