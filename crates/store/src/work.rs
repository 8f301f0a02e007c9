//! Appends and offset commits that happen together or not at all.

use std::sync::Arc;

use bytes::BytesMut;
use lowwater_partition::{Partition, PartitionId, PartitionManager};
use serde::{Deserialize, Serialize};

use crate::{Applied, OffsetCommit, Refusal, Shard};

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
        work.commits.iter().try_for_each(|commit| self.check_commit(commit))
    }

    /// Does checked work. A part whose topic was deleted since the check is passed over.
    pub(crate) fn perform(&mut self, work: Work, manager: &PartitionManager) -> Applied {
        let mut applied = Applied::default();
        for Append { partition: id, batches } in work.appends {
            let Some(partition) = self.partitions.get(&id) else { continue };
            applied.appended.push(partition.append(batches, self.leader_epoch(), self.clock));
            manager.note_append(partition);
            self.offsets.note_append(id, partition.bounds().high, self.now());
        }
        work.commits.into_iter().for_each(|commit| self.commit(commit));
        applied
    }
}
