//! Applying a committed entry.
//!
//! - A sender has one parcel under way for each shard, and sends it again until it is applied. The
//!   shard takes each once, and none from an earlier epoch. That is what fences a coordinator.
//! - While prepared work counts on the high-water marks, plain appends wait in the shard, in order.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use lowwater_partition::{PartitionId, PartitionManager};
use serde::{Deserialize, Serialize};

use super::{Changes, Content, LogId, Parcel, Replica, Sender, Tag};
use crate::{Command, Outcome, Shard, ShardId, Shards, Stamp, StoreError};

const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(50);

/// What a shard of a cluster has beyond that of a lone broker. It is alike on all nodes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Replication {
    applied: Option<LogId>,
    members: Option<(LogId, Bytes)>,
    /// The last parcel that was taken from each sender.
    latest: BTreeMap<Sender, Tag>,
    deferred: VecDeque<Parcel>,
    pub(crate) placement: Bytes,
}

impl Replication {
    pub(super) fn beginning_at(first: LogId, members: Bytes) -> Self {
        Self { applied: Some(first), members: Some((first, members)), ..Self::default() }
    }
}

/// What became of a parcel.
#[derive(Debug)]
pub struct Receipt {
    pub tag: Tag,
    /// One for each command. `None` if its sender has since been seen under a later epoch.
    pub outcomes: Option<Vec<Outcome>>,
}

/// An entry with its commands decoded, which is done before any lock is taken.
pub(super) struct Unpacked {
    content: Content,
    commands: Vec<(Stamp, Command)>,
}

impl Unpacked {
    pub(super) fn new(content: Content) -> Result<Self, String> {
        let commands = content.parcel().map_or(Ok(Vec::new()), Parcel::commands)?;
        Ok(Self { content, commands })
    }

    /// Whether it creates a partition where this node still has the files of a deleted one.
    pub(super) fn waits_for_directory(&self, shard: &Shard, manager: &PartitionManager) -> bool {
        self.commands.iter().any(|(_, command)| match command {
            Command::Configure { topic, name, partitions, .. } if !shard.is_outline() => {
                let mut ids = partitions.iter().map(|&index| PartitionId { topic: *topic, index });
                ids.any(|id| manager.get(id).is_none() && manager.is_directory_taken(name, id))
            }
            _ => false,
        })
    }

    fn changes(&self) -> Option<Changes> {
        let mut changes = None::<Changes>;
        for (_, command) in &self.commands {
            match command {
                Command::SetTopic { name, .. } | Command::Configure { name, .. } => {
                    changes.get_or_insert_default().topics.insert(name.clone());
                }
                Command::SetUser { name, .. } => {
                    changes.get_or_insert_default().users.insert(name.clone());
                }
                Command::DropTopic { .. } | Command::SetClusterSettings { .. } => {
                    changes.get_or_insert_default();
                }
                _ => {}
            }
        }
        changes
    }
}

impl Shard {
    /// The last entry of its Raft log that it has applied.
    pub fn applied(&self) -> Option<LogId> {
        self.replication.applied
    }

    pub(crate) fn is_replicated(&self) -> bool {
        self.applied().is_some()
    }

    /// Its members, and the entry that made them so.
    pub fn members(&self) -> Option<&(LogId, Bytes)> {
        self.replication.members.as_ref()
    }

    /// What [`Command::SetPlacement`] last gave.
    pub fn placement(&self) -> &Bytes {
        &self.replication.placement
    }

    /// Whether other nodes hold its records.
    pub fn is_outline(&self) -> bool {
        self.is_outline
    }

    /// The last parcel that it has taken from a sender.
    pub fn latest(&self, sender: Sender) -> Option<Tag> {
        self.replication.latest.get(&sender).copied()
    }

    /// Whether no receipt for this parcel is still to come from the entries after those applied.
    pub fn is_done_with(&self, tag: Tag) -> bool {
        self.latest(tag.sender).is_some_and(|it| (it.epoch, it.number) >= (tag.epoch, tag.number))
            && !self.replication.deferred.iter().any(|parcel| parcel.tag() == tag)
    }

    fn apply_entry(
        &mut self,
        id: LogId,
        Unpacked { content, commands }: Unpacked,
        manager: &PartitionManager,
    ) -> Result<Vec<Receipt>, String> {
        if content.parcel().is_some_and(Parcel::is_stripped) && !self.is_outline() {
            return Err("it lacks its records".into());
        }
        (self.replication.applied, self.term) = (Some(id), id.term);
        let parcel = match content {
            Content::Blank => return Ok(Vec::new()),
            Content::Members(members) => {
                self.replication.members = Some((id, members));
                return Ok(Vec::new());
            }
            Content::Parcel(parcel) => parcel,
        };

        let tag = parcel.tag();
        match self.latest(tag.sender) {
            Some(it) if it.epoch > tag.epoch => return Ok(vec![Receipt { tag, outcomes: None }]),
            Some(it) if it.epoch == tag.epoch && it.number >= tag.number => return Ok(Vec::new()),
            _ => self.replication.latest.insert(tag.sender, tag),
        };
        if tag.sender != Sender::COORDINATOR && self.is_held_still() {
            self.replication.deferred.push_back(parcel);
            return Ok(Vec::new());
        }
        let mut receipts = vec![self.carry_out(tag, commands, manager)];
        if !self.replication.deferred.is_empty() && !self.is_held_still() {
            for parcel in std::mem::take(&mut self.replication.deferred) {
                receipts.push(self.carry_out(parcel.tag(), parcel.commands()?, manager));
            }
        }
        Ok(receipts)
    }

    fn carry_out(
        &mut self,
        tag: Tag,
        commands: Vec<(Stamp, Command)>,
        manager: &PartitionManager,
    ) -> Receipt {
        let apply = |(stamp, command)| self.apply_next(self.term, stamp, command, manager);
        Receipt { tag, outcomes: Some(commands.into_iter().map(apply).collect()) }
    }
}

impl Shards {
    pub(super) fn apply_entry(
        &mut self,
        shard: ShardId,
        id: LogId,
        entry: Unpacked,
        manager: &PartitionManager,
    ) -> Result<Vec<Receipt>, String> {
        let receipts = self[shard].apply_entry(id, entry, manager)?;
        // The simulator holds these against those of the other nodes.
        tracing::trace!(shard = shard.0, id.index, id.term, ?receipts, "applied");
        Ok(receipts)
    }
}

impl Replica {
    /// Applies a shard's next committed entry, or passes over one that a copy has covered.
    /// Calls for one shard take turns, with each other and with installing a copy.
    pub async fn apply(
        &self,
        shard: ShardId,
        id: LogId,
        content: Content,
    ) -> Result<Vec<Receipt>, StoreError> {
        let shared = self.shared();
        let applied = shared.shards.read()[shard].applied();
        if let Some(applied) = applied.filter(|it| it.index >= id.index) {
            let is_same_log = applied == id || applied.index > id.index && applied.term >= id.term;
            assert!(is_same_log, "an applied entry is never replaced: {applied:?}, {id:?}");
            return Ok(Vec::new());
        }
        let unreadable = |cause| {
            self.fail(format!(
                "cannot apply entry {} of shard {} ({cause}); if a later release wrote it, run \
                 that release",
                id.index, shard.0
            ))
        };
        if content.parcel().is_some_and(Parcel::has_records) {
            self.wait_for_write_out().await?;
        }
        let entry = Unpacked::new(content).map_err(unreadable)?;
        let changes = entry.changes();
        while changes.is_some()
            && entry.waits_for_directory(&shared.shards.read()[shard], &shared.partitions)
        {
            self.free_directories().await?;
        }

        let applied = shared.shards.write().apply_entry(shard, id, entry, &shared.partitions);
        let receipts = applied.map_err(unreadable)?;
        shared.logs.lock().queue.applied.insert(shard, id);
        if shared.partitions.needs_write_out() {
            shared.wake_background();
        }
        if let Some(Changes { topics, users, .. }) = changes {
            self.note_change(|all| {
                all.topics.extend(topics);
                all.users.extend(users);
            });
        }
        Ok(receipts)
    }

    /// Erases the directories of deleted partitions, or waits a moment for another shard to delete one.
    pub(super) async fn free_directories(&self) -> Result<(), StoreError> {
        let is_any = !self.store.partitions().deleted_directories().is_empty();
        if !is_any || self.store.checkpoint().await.is_err() {
            tokio::time::sleep(LOOK_AGAIN_AFTER).await;
        }
        self.store.check_running()
    }
}
