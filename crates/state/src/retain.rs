//! Moving the low-water mark. Holds are weighed here, in apply, so a commit and a cut cannot race.

use std::sync::Arc;

use lowwater_offsets::{Position, Stalled};
use lowwater_partition::{Partition, PartitionId, PartitionManager, Survey};
use lowwater_record::{Offset, Uptime};
use lowwater_retention::{Cut, Holds, Missed, Reader, Reason, Stall, Standing};

use crate::{Applied, Now, Outcome, Refusal, Shard};

impl Shard {
    fn reader_at(
        &self,
        partition: &Partition,
        group: Arc<str>,
        position: &Position,
        uptime: Uptime,
    ) -> Reader {
        let now = self.stall_clock(uptime);
        let stall = |Stalled { at, uptime }| Stall {
            since: at,
            duration: now.since(uptime.unwrap_or(now)),
        };
        Reader {
            group,
            offset: partition.next_record(position.offset),
            backlog: partition.backlog(position.offset, &position.missed),
            stall: position.stalled_since.map(stall),
        }
    }

    fn readers(&self, partition: &Partition, uptime: Uptime) -> Vec<Reader> {
        let positions = self.offsets.in_partition(partition.id());
        positions.map(|(group, it)| self.reader_at(partition, group.clone(), it, uptime)).collect()
    }

    /// One group in one of this shard's partitions, as retention sees it.
    pub fn reader(&self, partition: &Partition, group: &str, now: Now) -> Option<Reader> {
        let position = self.offsets.get(group, partition.id())?;
        Some(self.reader_at(partition, group.into(), position, self.time.uptime_at(now)))
    }

    fn holds(&self, partition: &Partition) -> Holds {
        partition.holds(self.readers(partition, self.time.uptime))
    }

    /// One of this shard's partitions, as retention sees it.
    pub fn survey(&self, partition: &Partition, now: Now) -> Survey {
        partition.survey(self.readers(partition, self.time.uptime_at(now)), self.time.at(now))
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
        let holds = self.holds(partition);
        let floor = holds.floor(&partition.config()).map_or(Offset(u64::MAX), |hold| hold.offset);
        let allowed = wanted.map(|cut| Cut { offset: cut.offset.min(floor), ..cut });
        let most = floor.max(partition.bounds().low).max(forced.map_or(floor, |cut| cut.offset));
        let applied = self.cut(partition, allowed.into_iter().chain(forced), holds, manager);
        assert!(partition.bounds().low <= most, "only a cap takes what a group holds");
        Ok(applied)
    }

    pub(crate) fn trim(
        &self,
        id: PartitionId,
        before: Offset,
        is_forced: bool,
        manager: &PartitionManager,
    ) -> Outcome {
        let partition = self.partition(id)?;
        let (bounds, holds) = (partition.bounds(), self.holds(partition));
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
        Ok(self.cut(partition, [Cut { offset: before, by: Reason::Trim }], holds, manager))
    }

    fn cut(
        &self,
        partition: &Arc<Partition>,
        cuts: impl IntoIterator<Item = Cut>,
        Holds { readers, .. }: Holds,
        manager: &PartitionManager,
    ) -> Applied {
        let positions = self.offsets.in_partition(partition.id()).map(|(_, it)| it.offset);
        partition.raise_mark(cuts, &Vec::from_iter(positions));
        manager.note_change(partition);
        self.first_losses(partition, readers)
    }

    /// Tells the groups that have not read them of the records that compaction removes.
    pub(crate) fn note_compaction(&mut self, id: PartitionId, removed: &Missed) -> Outcome {
        let partition = self.partition(id)?.clone();
        let (config, Holds { readers, .. }) = (partition.config(), self.holds(&partition));
        let is_wronged = |reader: &&Reader| {
            let mut unread = removed.within(reader.offset..Offset(u64::MAX));
            reader.standing(&config) == Standing::Holding
                && unread.any(|(_, by)| by != Reason::MaxCompactionLag)
        };
        if let Some(Reader { group, offset, .. }) = readers.iter().find(is_wronged) {
            return Err(Refusal::HeldByGroup {
                partition: id,
                group: group.clone(),
                offset: *offset,
            });
        }
        self.offsets.change_in(id, |_, it| it.missed.extend_from(removed, it.offset));
        Ok(self.first_losses(&partition, readers))
    }

    /// Those of the groups that had lost nothing `before`, and have now.
    fn first_losses(&self, partition: &Partition, before: Vec<Reader>) -> Applied {
        let first_loss = |reader: Reader| {
            let position = self.offsets.get(&reader.group, partition.id())?;
            let losses = partition.losses(position.offset..Offset(u64::MAX), &position.missed);
            Some((reader, losses.into_iter().next()?))
        };
        let overtaken = before.into_iter().filter(|it| it.backlog.lost == 0).filter_map(first_loss);
        Applied { overtaken: overtaken.collect(), ..Applied::default() }
    }
}
