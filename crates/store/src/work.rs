//! Appends and offset commits that happen together or not at all.

use std::sync::Arc;

use bytes::BytesMut;
use lowwater_offsets::Position;
use lowwater_partition::{Appended, Partition, PartitionId, PartitionManager};
use lowwater_record::Offset;
use serde::{Deserialize, Serialize};

use crate::{Refusal, Shard};

/// The random id of work that spans shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WorkId(pub u128);

/// What one request asks of one shard.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Work {
    /// At most one for each partition.
    pub appends: Vec<Append>,
    pub commits: Vec<OffsetCommit>,
}

/// Batches for one partition, not yet numbered.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Append {
    pub partition: PartitionId,
    pub batches: Vec<BytesMut>,
}

/// A group's new position in one partition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OffsetCommit {
    pub group: Arc<str>,
    pub partition: PartitionId,
    pub offset: Offset,
    pub metadata: Option<String>,
}

impl Work {
    pub(crate) fn size_hint(&self) -> usize {
        const FRAMING_BYTES: usize = 32;
        let batches = self.appends.iter().flat_map(|append| &append.batches);
        batches.map(|batch| batch.len() + FRAMING_BYTES).sum()
    }
}

impl Shard {
    pub(crate) fn partition(&self, id: PartitionId) -> Result<&Arc<Partition>, Refusal> {
        self.partitions.get(&id).ok_or(Refusal::NoPartition(id))
    }

    pub(crate) fn check(&self, work: &Work) -> Result<(), Refusal> {
        for Append { partition, batches } in &work.appends {
            let checked = self.partition(*partition)?.check_append(batches);
            checked.map_err(|error| Refusal::Append(*partition, error))?;
        }
        for &OffsetCommit { partition, offset, .. } in &work.commits {
            let high = self.partition(partition)?.bounds().high;
            if offset > high {
                return Err(Refusal::CommitPastEnd { partition, offset, high });
            }
        }
        Ok(())
    }

    /// Does checked work. A part whose topic was deleted since the check is passed over.
    pub(crate) fn perform(&mut self, work: Work, manager: &PartitionManager) -> Vec<Appended> {
        let append = |Append { partition, batches }| {
            let partition = self.partitions.get(&partition)?;
            let appended = partition.append(batches, self.leader_epoch(), self.clock);
            manager.note_change(partition);
            Some(appended)
        };
        let appended = work.appends.into_iter().filter_map(append).collect();
        for OffsetCommit { group, partition, offset, metadata } in work.commits {
            if self.partitions.contains_key(&partition) {
                let position = Position { offset, metadata, committed_at: self.clock };
                self.offsets.commit(group, partition, position);
            }
        }
        appended
    }
}
