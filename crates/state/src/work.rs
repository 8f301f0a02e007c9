//! Appends and offset commits that happen together or not at all.
//!
//! Work in one shard is checked and done by one command. Work that spans shards, and a transaction
//! that a client keeps open, is prepared first and finished once its home shard has decided.

use std::sync::Arc;

use bytes::Bytes;
use lowwater_partition::{Occasion, Partition, PartitionId, PartitionManager};
use lowwater_record::{Marker, Offset};
use serde::{Deserialize, Serialize};

use crate::{
    Applied, IdempotencyRecord, OffsetCommit, Outcome, ProducerEpoch, Refusal, Shard, ShardId,
};

/// The random id of work that is prepared before it is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WorkId(pub u128);

/// What one request asks of one shard.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Work {
    /// At most one for each partition.
    pub appends: Vec<Append>,
    pub commits: Vec<OffsetCommit>,
    /// The high-water mark that each of these partitions must have.
    pub expects: Vec<(PartitionId, Offset)>,
    /// Where a producer may append until the work is finished, which writes a marker there.
    pub enlists: Vec<(PartitionId, ProducerEpoch)>,
    #[serde(rename = "memo")]
    pub idempotency_record: Option<IdempotencyRecord>,
    /// Defers plain appends while it is prepared, as an expectation does.
    #[serde(default)]
    pub is_exclusive: bool,
    /// Its batch must follow an earlier one, so a producer that the partition does not know is refused.
    #[serde(default)]
    pub must_follow: bool,
}

/// Batches for one partition, not yet numbered.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Append {
    pub partition: PartitionId,
    pub batches: Vec<Bytes>,
    /// All its records delete keys of a compacted topic, and so make room under a rejecting cap.
    #[serde(default)]
    pub is_tombstones: bool,
}

impl Append {
    /// An append that a rejecting cap may refuse.
    pub fn new(partition: PartitionId, batches: Vec<Bytes>) -> Self {
        Self { partition, batches, is_tombstones: false }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Prepared {
    pub(crate) home: ShardId,
    pub(crate) work: Work,
}

impl Work {
    /// Whether plain appends to its shard must wait while it is prepared.
    pub(crate) fn defers_appends(&self) -> bool {
        self.is_exclusive || !self.expects.is_empty()
    }

    /// Adds what an open transaction's next request brings. A repeat takes no more room.
    fn absorb(&mut self, more: Work) {
        self.commits.reverse();
        self.commits.splice(..0, more.commits.into_iter().rev());
        self.commits.sort_by(|a, b| (a.partition, &a.group).cmp(&(b.partition, &b.group)));
        self.commits.dedup_by(|a, b| (a.partition, &a.group) == (b.partition, &b.group));
        self.enlists.extend(more.enlists);
        self.enlists.sort_by_key(|(partition, _)| *partition);
        self.enlists.dedup();
    }
}

impl Shard {
    pub(crate) fn partition(&self, id: PartitionId) -> Result<&Arc<Partition>, Refusal> {
        self.partitions.get(&id).ok_or(Refusal::NoPartition(id))
    }

    /// Whether the work could be done now.
    pub fn check(&self, work: &Work) -> Result<(), Refusal> {
        for &(partition, expected) in &work.expects {
            let high = self.partition(partition)?.bounds().high;
            if high != expected {
                return Err(Refusal::Unexpected { partition, expected, high });
            }
        }
        for Append { partition, batches, is_tombstones } in &work.appends {
            let checked =
                self.partition(*partition)?.check_append(batches, work.must_follow, *is_tombstones);
            checked.map_err(|error| Refusal::Append(*partition, error))?;
        }
        work.commits.iter().try_for_each(|commit| self.check_commit(commit))
    }

    pub(crate) fn prepare(&mut self, id: WorkId, home: ShardId, mut work: Work) -> Outcome {
        self.check(&work)?;
        for (partition, producer) in &work.enlists {
            if !self.partition(*partition)?.may_enlist(producer.id, id.0) {
                return Err(Refusal::Unfinished);
            }
        }
        for (partition, producer) in &work.enlists {
            self.partition(*partition)?.enlist(producer.id, producer.epoch, id.0);
        }
        // A fenced commit has a stricter rule of its own.
        for commit in work.commits.iter_mut().filter(|commit| commit.fence.is_none()) {
            commit.prepared_at = (!self.time.is_version_1()).then_some(self.applied_index);
        }
        match self.prepared.get_mut(&id) {
            Some(prepared) => prepared.work.absorb(work),
            None => {
                self.deferring.extend(work.defers_appends().then_some(id));
                self.prepared.insert(id, Prepared { home, work });
            }
        }
        Ok(Applied::default())
    }

    pub(crate) fn finish(
        &mut self,
        id: WorkId,
        is_decided: bool,
        manager: &PartitionManager,
    ) -> Applied {
        let Some(Prepared { work, .. }) = self.prepared.remove(&id) else {
            return Applied::default();
        };
        self.deferring.remove(&id);
        let marker = if is_decided { Marker::Commit } else { Marker::Abort };
        for (id, producer) in &work.enlists {
            if let Some(partition) = self.partitions.get(id).cloned() {
                partition.end_transaction(producer.id, marker, self.occasion());
                self.note_append(&partition, manager);
                if !is_decided {
                    self.end_stalls_on_hidden_records(&partition);
                }
            }
        }
        if is_decided { self.perform(work, manager) } else { Applied::default() }
    }

    /// Does checked work. A part whose topic was deleted since the check is passed over.
    pub(crate) fn perform(&mut self, mut work: Work, manager: &PartitionManager) -> Applied {
        let mut applied = Applied::default();
        for (nth, Append { partition: id, batches, .. }) in work.appends.into_iter().enumerate() {
            let Some(partition) = self.partitions.get(&id).cloned() else { continue };
            let appended = partition.append(batches, self.occasion());
            self.note_append(&partition, manager);
            applied.appended.push((id, appended));
            if let Some(landing) = work
                .idempotency_record
                .as_mut()
                .and_then(|idempotency_record| idempotency_record.landings.get_mut(nth))
            {
                landing.base_offset = appended.base_offset;
            }
        }
        work.commits.into_iter().for_each(|commit| self.commit(commit));
        work.idempotency_record.inspect(|idempotency_record| {
            self.idempotency_records.insert(idempotency_record, self.time.uptime)
        });
        applied
    }

    fn note_append(&mut self, partition: &Arc<Partition>, manager: &PartitionManager) {
        manager.note_append(partition);
        let has_unread = |offset| partition.has_records_from(offset);
        self.offsets.note_append(partition.id(), has_unread, self.stall_from_now());
    }

    fn occasion(&self) -> Occasion {
        Occasion {
            leader_epoch: self.leader_epoch(),
            now: self.time.clock,
            time_of_day: self.time.time_of_day(),
            stepped_at: self.time.step.map(|(since, _)| since),
            is_version_1: self.time.is_version_1(),
        }
    }

    /// Whether prepared work counts on the high-water marks staying where they are.
    pub(crate) fn defers_appends(&self) -> bool {
        !self.deferring.is_empty()
    }

    /// The commits of work that is prepared and not finished.
    pub fn prepared_commits(&self) -> impl Iterator<Item = &OffsetCommit> {
        self.prepared.values().flat_map(|prepared| &prepared.work.commits)
    }
}
