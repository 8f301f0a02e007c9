//! Applying offset commits and subscriptions.
//!
//! A group that subscribes to a topic has a position in each of its partitions, with or without a
//! commit. One that only commits has a position where it has committed.

use std::collections::BTreeSet;
use std::sync::Arc;

use lowwater_coordinator::GroupMetadata;
use lowwater_offsets::{Commit, Position, Stalled};
use lowwater_partition::{Partition, PartitionId, TopicId};
use lowwater_record::Offset;
use serde::{Deserialize, Serialize};

use crate::{Refusal, Shard};

/// A group's new position in one partition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OffsetCommit {
    pub group: Arc<str>,
    pub partition: PartitionId,
    pub offset: Offset,
    pub metadata: Option<String>,
    pub fence: Option<Fence>,
    #[serde(default)]
    pub leader_epoch: Option<i32>,
    /// Kafka lets a group commit an offset that the partition has not reached.
    #[serde(default)]
    pub may_pass_end: bool,
    /// The index of the command that prepared it, which apply fills in. Commits count in the order in
    /// which they were made, as in Kafka, and not in that in which their transactions end.
    #[serde(default)]
    pub prepared_at: Option<u64>,
}

/// Lets a commit through only if no other has come since its records were handed out.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Fence {
    pub revision: u64,
    pub receipt: Option<u128>,
}

impl OffsetCommit {
    /// A commit with no note and no condition.
    pub fn new(group: Arc<str>, partition: PartitionId, offset: Offset) -> Self {
        let (metadata, fence, leader_epoch) = (None, None, None);
        Self {
            group,
            partition,
            offset,
            metadata,
            fence,
            leader_epoch,
            may_pass_end: false,
            prepared_at: None,
        }
    }
}

impl Shard {
    pub(crate) fn check_commit(&self, commit: &OffsetCommit) -> Result<(), Refusal> {
        let OffsetCommit { partition, offset, .. } = *commit;
        let high = self.partition(partition)?.bounds().high;
        if offset > high && !commit.may_pass_end {
            return Err(Refusal::PastEnd { partition, offset, high });
        }
        let revision = self.offsets.get(&commit.group, partition).map(|it| it.revision);
        match commit.fence {
            Some(fence) if Some(fence.revision) != revision => Err(Refusal::Overtaken),
            _ => Ok(()),
        }
    }

    /// Commits, unless something that came after the check has made the commit moot.
    pub(crate) fn commit(&mut self, commit: OffsetCommit) {
        if self.check_commit(&commit).is_err() {
            return;
        }
        let OffsetCommit {
            group,
            partition,
            offset,
            metadata,
            fence,
            leader_epoch,
            prepared_at,
            ..
        } = commit;
        let Ok(high) = self.partition(partition).map(|it| it.bounds().high) else { return };
        let old = self.offsets.get(&group, partition);
        let revision = prepared_at.unwrap_or(self.applied_index);
        let is_later = |old: &Position| old.commit.is_some() && old.revision > revision;
        if prepared_at.is_some() && old.is_some_and(is_later) {
            return;
        }
        // A commit past the end proves nothing read, so it never releases what was not proven before.
        let held = match offset > high && !self.time.is_version_1() {
            true => old.filter(|old| !old.is_proven()).map_or(high, |old| old.offset),
            false => offset,
        };
        let commit = Some(Commit { offset, metadata, leader_epoch });
        let fence = Fence { revision, receipt: fence.and_then(|fence| fence.receipt) };
        self.place(group, partition, held, commit, fence);
    }

    fn place(
        &mut self,
        group: Arc<str>,
        id: PartitionId,
        offset: Offset,
        commit: Option<Commit>,
        Fence { revision, receipt }: Fence,
    ) {
        let Some(partition) = self.partitions.get(&id) else { return };
        let old = self.offsets.get(&group, id);
        // Committing the same offset again is a heartbeat, not progress.
        let unmoved = old.filter(|old| old.offset == offset).and_then(|old| old.stalled_since);
        let stalled_since =
            partition.has_records_from(offset).then(|| unmoved.unwrap_or(self.stall_from_now()));
        let mut missed = old.map(|old| old.missed.clone()).unwrap_or_default();
        missed.forget_below(offset);
        let changed_at = self.time.clock;
        let position =
            Position { offset, commit, changed_at, revision, receipt, stalled_since, missed };
        self.offsets.set(group, id, position);
    }

    pub(crate) fn stall_from_now(&self) -> Stalled {
        let uptime = self.time.is_current().then(|| self.stall_clock(self.time.uptime));
        Stalled { at: self.time.clock, uptime }
    }

    /// After an abort, a group that waited for the transaction may have nothing left to read.
    pub(crate) fn end_stalls_on_hidden_records(&mut self, partition: &Partition) {
        self.offsets.change_in(partition.id(), |_, position| {
            position.stalled_since.take_if(|_| !partition.has_records_from(position.offset));
        });
    }

    pub(crate) fn drop_group(&mut self, group: &str, topic: Option<TopicId>) {
        self.offsets.remove_group(group, topic);
        if topic.is_none() {
            self.drop_group_metadata(group);
        }
    }

    pub(crate) fn set_group_metadata(
        &mut self,
        group: Arc<str>,
        group_metadata: Arc<GroupMetadata>,
    ) {
        if let Some((kept, subscribed)) =
            self.member_topics.get_mut(&group).zip(group_metadata.topics())
        {
            kept.retain(|topic| subscribed.contains(&**topic));
        }
        self.saved_groups.insert(group, group_metadata);
    }

    pub(crate) fn drop_group_metadata(&mut self, group: &str) {
        self.saved_groups.remove(group);
        self.member_topics.remove(group);
    }

    pub(crate) fn drop_offsets(&mut self, group: &str, partitions: &[PartitionId]) {
        let topics = BTreeSet::from_iter(partitions.iter().map(|partition| partition.topic));
        let uncommitted = self.offsets.of_group(group).filter(|(_, it)| it.commit.is_none());
        let held =
            Vec::from_iter(uncommitted.map(|it| it.0).filter(|it| topics.contains(&it.topic)));
        partitions.iter().chain(&held).for_each(|it| self.offsets.remove(group, *it));
        topics.into_iter().for_each(|topic| self.offsets.unsubscribe(group, topic));
    }

    pub(crate) fn uncommit(&mut self, group: Arc<str>, partition: PartitionId) {
        if !self.offsets.is_subscribed(&group, partition.topic) {
            self.offsets.remove(&group, partition);
        } else if self.offsets.get(&group, partition).is_some_and(|it| it.commit.is_some()) {
            self.hold_from_mark(group, partition);
        }
    }

    pub(crate) fn subscribe(&mut self, group: &Arc<str>, topic: TopicId, starts: &[(u32, Offset)]) {
        let mut commits = Vec::new();
        for (id, partition) in self.partitions.range(topic.partitions()) {
            if self.offsets.get(group, *id).is_none() {
                let start = starts.binary_search_by_key(&id.index, |(index, _)| *index);
                let start = start.map_or(Offset::ZERO, |found| starts[found].1);
                let start = start.max(partition.bounds().low);
                commits.push(OffsetCommit::new(group.clone(), *id, start));
            }
        }
        commits.into_iter().for_each(|commit| self.commit(commit));
        self.offsets.subscribe(group.clone(), topic);
    }

    pub(crate) fn hold(&mut self, group: &Arc<str>, topic: TopicId) {
        let partitions = self.partitions.range(topic.partitions()).map(|(id, _)| *id);
        for id in Vec::from_iter(partitions.filter(|id| self.offsets.get(group, *id).is_none())) {
            self.hold_from_mark(group.clone(), id);
        }
        self.offsets.subscribe(group.clone(), topic);
    }

    fn hold_from_mark(&mut self, group: Arc<str>, partition: PartitionId) {
        if let Ok(low) = self.partition(partition).map(|it| it.bounds().low) {
            let fence = Fence { revision: self.applied_index, receipt: None };
            self.place(group, partition, low, None, fence);
        }
    }

    /// Gives a new partition's subscribers their position in it, before it has any record to miss.
    pub(crate) fn enrol_subscribers(&mut self, partition: PartitionId) {
        for group in Vec::from_iter(self.offsets.subscribers(partition.topic).cloned()) {
            match self.time.is_version_1() {
                true => self.commit(OffsetCommit::new(group, partition, Offset::ZERO)),
                false => self.hold_from_mark(group, partition),
            }
        }
    }
}
