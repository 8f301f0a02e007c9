//! Applying an entry of a shard's log, on a lone broker and on every node of a cluster.
//!
//! - A sender may send a batch again until it sees it applied. The shard takes each once, and none
//!   from an earlier epoch. That is what fences a coordinator that has been replaced.
//! - Prepared work may count on the high-water marks staying where they are. Plain appends are then
//!   *deferred*: they wait in the shard, in order, until that work is finished. To refuse them
//!   instead would reorder a producer that has several requests in flight.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use lowwater_partition::{PartitionId, PartitionManager};
use serde::{Deserialize, Serialize};

use crate::{
    Command, Commands, Decoded, Encoded, LogId, Outcome, ProposalBatch, Sender, Shard, Tag,
};

/// How far a shard has come in its log. It is alike on all nodes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Replication {
    pub(crate) applied: Option<LogId>,
    /// `None` on a lone broker.
    pub(crate) members: Option<(LogId, Bytes)>,
    /// The last batch that was taken from each sender.
    pub(crate) latest: BTreeMap<Sender, Tag>,
    pub(crate) deferred: VecDeque<ProposalBatch>,
    pub(crate) placement: Bytes,
}

/// What became of a proposal batch.
#[derive(Debug)]
pub struct BatchOutcome {
    pub tag: Tag,
    /// One for each command. `None` if its sender has since been seen under a later epoch.
    pub outcomes: Option<Vec<Outcome>>,
}

impl Shard {
    /// The last entry of its log that it has applied.
    pub fn applied(&self) -> Option<LogId> {
        self.replication.applied
    }

    /// On a lone broker: the place of its last entry, under the term that its next one will have.
    pub fn last_local_entry(&self) -> LogId {
        // Where there was no entry since a restore or an upgrade, the commands were counted.
        LogId { term: self.term, index: self.applied().map_or(self.applied_index, |it| it.index) }
    }

    pub(crate) fn is_replicated(&self) -> bool {
        self.members().is_some()
    }

    /// Its members, and the entry that made them so.
    pub fn members(&self) -> Option<&(LogId, Bytes)> {
        self.replication.members.as_ref()
    }

    /// What [`Command::SetPlacement`] last gave.
    pub fn placement(&self) -> &Bytes {
        &self.replication.placement
    }

    /// Whether it is a metadata replica, whose records only other nodes have.
    pub fn is_metadata_only(&self) -> bool {
        self.is_metadata_only
    }

    /// The last batch that it has taken from a sender.
    pub fn latest(&self, sender: Sender) -> Option<Tag> {
        self.replication.latest.get(&sender).copied()
    }

    /// Whether no outcome of this batch is still to come from the entries after those applied.
    pub fn is_done_with(&self, tag: Tag) -> bool {
        self.latest(tag.sender).is_some_and(|it| (it.epoch, it.number) >= (tag.epoch, tag.number))
            && !self.replication.deferred.iter().any(|batch| batch.tag() == tag)
    }

    /// Whether an entry creates a partition where this node still has the files of a deleted one.
    pub fn waits_for_directory(&self, entry: &Decoded, manager: &PartitionManager) -> bool {
        entry.commands().any(|command| match command {
            Command::Configure { topic, name, partitions, .. } if !self.is_metadata_only => {
                let mut ids = partitions.iter().map(|&index| PartitionId { topic: *topic, index });
                ids.any(|id| manager.get(id).is_none() && manager.is_directory_taken(name, id))
            }
            _ => false,
        })
    }

    /// Applies its next entry. `done` is told of each batch that this brings to an end: of none if
    /// the entry is a repeat or is deferred, and of several if it lets deferred ones go.
    pub fn apply(
        &mut self,
        id: LogId,
        entry: Decoded,
        manager: &PartitionManager,
        mut done: impl FnMut(BatchOutcome),
    ) {
        (self.replication.applied, self.term) = (Some(id), id.term);
        let (tag, commands) = match entry {
            Decoded::Blank => return,
            Decoded::Members(members) => return self.replication.members = Some((id, members)),
            Decoded::Batch(tag, commands) => (tag, commands),
        };
        match self.latest(tag.sender) {
            Some(it) if it.epoch > tag.epoch => return done(BatchOutcome { tag, outcomes: None }),
            Some(it) if it.epoch == tag.epoch && it.number >= tag.number => return,
            _ => self.replication.latest.insert(tag.sender, tag),
        };
        if tag.sender != Sender::COORDINATOR && self.defers_appends() {
            let batch = ProposalBatch::new(tag, &[Encoded::new(&commands)]);
            return self.replication.deferred.push_back(batch);
        }
        done(self.carry_out(tag, commands, manager));
        while !self.defers_appends()
            && let Some(batch) = self.replication.deferred.pop_front()
        {
            // It was decoded when it came, or as its snapshot was read.
            done(self.carry_out(batch.tag(), batch.commands().unwrap_or_default(), manager));
        }
    }

    fn carry_out(
        &mut self,
        tag: Tag,
        commands: Commands,
        manager: &PartitionManager,
    ) -> BatchOutcome {
        let apply = |(stamp, command)| self.apply_command(stamp, command, manager);
        BatchOutcome { tag, outcomes: Some(commands.into_iter().map(apply).collect()) }
    }
}
