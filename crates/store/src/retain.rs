//! Moving the low-water mark. Holds are weighed here, in apply, so a commit and a cut cannot race.

use std::sync::Arc;

use lowwater_offsets::Position;
use lowwater_partition::{Partition, PartitionId, PartitionManager, Survey};
use lowwater_record::{Offset, Timestamp};
use lowwater_retention::{Cut, Holds, Reader, Reason, Stall};

use crate::{Applied, Outcome, Refusal, Shard};

impl Shard {
    fn readers(&self, partition: PartitionId, now: Timestamp) -> Vec<Reader> {
        let now = self.stall_clock(now);
        let reader = |(group, position): (&Arc<str>, &Position)| Reader {
            group: group.clone(),
            offset: position.offset,
            stall: position
                .stalled_since
                .map(|since| Stall { since: since.at, duration: now.since(since) }),
        };
        self.offsets.in_partition(partition).map(reader).collect()
    }

    /// One of this shard's partitions, as retention sees it.
    pub fn survey(&self, partition: &Partition, now: Timestamp) -> Survey {
        let now = now.max(self.clock);
        partition.survey(self.readers(partition.id(), now), now)
    }

    pub(crate) fn move_mark(
        &self,
        id: PartitionId,
        config_version: u64,
        [wanted, forced]: [Option<Cut>; 2],
        manager: &PartitionManager,
    ) -> Outcome {
        let partition = self.partition(id)?;
        if partition.config_version() != config_version || self.is_retention_paused() {
            return Ok(Applied::default());
        }
        let holds = partition.holds(self.readers(id, self.clock));
        let floor = holds.floor(&partition.config()).map_or(Offset(u64::MAX), |hold| hold.offset);
        let allowed = wanted.map(|cut| Cut { offset: cut.offset.min(floor), ..cut });
        Ok(cut(partition, allowed.into_iter().chain(forced), holds, manager))
    }

    pub(crate) fn trim(
        &self,
        id: PartitionId,
        before: Offset,
        is_forced: bool,
        manager: &PartitionManager,
    ) -> Outcome {
        let partition = self.partition(id)?;
        let (bounds, holds) = (partition.bounds(), partition.holds(self.readers(id, self.clock)));
        if before > bounds.high {
            return Err(Refusal::PastEnd { partition: id, offset: before, high: bounds.high });
        }
        if let Some(Reader { group, offset, .. }) = holds.slowest_group(&partition.config())
            && bounds.low.max(*offset) < before
            && !is_forced
        {
            return Err(Refusal::HeldByGroup {
                partition: id,
                group: group.clone(),
                offset: *offset,
            });
        }
        let stable = partition.last_stable_offset();
        if stable < before {
            return Err(Refusal::HeldByTransaction { partition: id, offset: stable });
        }
        Ok(cut(partition, [Cut { offset: before, by: Reason::Trim }], holds, manager))
    }
}

fn cut(
    partition: &Arc<Partition>,
    cuts: impl IntoIterator<Item = Cut>,
    Holds { mut readers, .. }: Holds,
    manager: &PartitionManager,
) -> Applied {
    let old_mark = partition.bounds().low;
    partition.raise_mark(cuts, &Vec::from_iter(readers.iter().map(|reader| reader.offset)));
    manager.note_change(partition);
    let removed = old_mark..partition.bounds().low;
    readers.retain(|reader| removed.contains(&reader.offset));
    Applied { overtaken: readers, ..Applied::default() }
}
