//! Applying offset commits and subscriptions.

use std::sync::Arc;

use lowwater_offsets::Position;
use lowwater_partition::{PartitionId, TopicId};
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
        Self { group, partition, offset, metadata, fence, leader_epoch, may_pass_end: false }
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
        let OffsetCommit { group, partition, offset, metadata, fence, leader_epoch, .. } = commit;
        let has_unread = self.partition(partition).is_ok_and(|it| offset < it.bounds().high);
        // Committing the same offset again is a heartbeat, not progress.
        let unmoved = self.offsets.get(&group, partition).filter(|old| old.offset == offset);
        let position = Position {
            offset,
            metadata,
            leader_epoch,
            committed_at: self.clock,
            revision: self.applied_index,
            receipt: fence.and_then(|fence| fence.receipt),
            stalled_since: has_unread.then(|| {
                unmoved.and_then(|old| old.stalled_since).unwrap_or(self.stall_clock(self.clock))
            }),
        };
        self.offsets.commit(group, partition, position);
    }

    pub(crate) fn drop_group(&mut self, group: &str, topic: Option<TopicId>) {
        self.offsets.remove_group(group, topic);
        if topic.is_none() {
            self.rosters.remove(group);
        }
    }

    pub(crate) fn drop_offsets(&mut self, group: &str, partitions: &[PartitionId]) {
        for partition in partitions {
            self.offsets.remove(group, *partition);
            self.offsets.unsubscribe(group, partition.topic);
        }
    }

    pub(crate) fn subscribe(&mut self, group: &Arc<str>, topic: TopicId, starts: &[(u32, Offset)]) {
        let mut commits = Vec::new();
        for (id, partition) in self.partitions.range(topic.partitions()) {
            if self.offsets.get(group, *id).is_none() {
                let start = starts.binary_search_by_key(&id.index, |(index, _)| *index);
                let start = start.map_or(Offset::ZERO, |found| starts[found].1);
                commits.push(OffsetCommit::new(
                    group.clone(),
                    *id,
                    start.max(partition.bounds().low),
                ));
            }
        }
        commits.into_iter().for_each(|commit| self.commit(commit));
        self.offsets.subscribe(group.clone(), topic);
    }

    /// Gives a new partition's subscribers their position in it, before it has any record to miss.
    pub(crate) fn enrol_subscribers(&mut self, partition: PartitionId) {
        for group in Vec::from_iter(self.offsets.subscribers(partition.topic).cloned()) {
            self.commit(OffsetCommit::new(group, partition, Offset::ZERO));
        }
    }
}
