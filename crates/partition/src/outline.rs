//! A partition on a node of a cluster that does not hold its records.
//!
//! An outline is given each batch's header, so it applies every command as a holder does, and knows
//! all that a holder knows. It has no files, and asks a holder for records.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_record::{Offset, Timestamp};
use lowwater_segment::{ReadLimit, Run, Segment, TimedOffset};

use crate::manager::directory_name;
use crate::{Aborted, Partition, PartitionId, PartitionManager, PartitionSnapshot, ReadError};

/// The other nodes that hold a partition's records. Calls block.
pub trait Holders: Send + Sync {
    /// `None` if the mark has passed `from` or the topic is gone, which this node then knows too.
    fn read(
        &self,
        partition: PartitionId,
        from: Offset,
        limit: ReadLimit,
    ) -> Result<Option<(Run, Vec<Aborted>)>, ReadError>;

    /// As [`Partition::find_time`].
    fn find_time(
        &self,
        partition: PartitionId,
        time: Timestamp,
        max_batch_bytes: usize,
    ) -> Result<Option<TimedOffset>, ReadError>;
}

impl Partition {
    /// Whether other nodes hold its records.
    pub fn is_outline(&self) -> bool {
        self.state.read().custody.is_outline
    }

    fn holders(&self) -> Result<&dyn Holders, ReadError> {
        let none =
            || ReadError::Elsewhere("other nodes hold these records; ask one of them".into());
        self.holders.get().map(|holders| &**holders).ok_or_else(none)
    }

    pub(crate) fn read_elsewhere(
        &self,
        from: Offset,
        limit: ReadLimit,
    ) -> Result<(Run, Vec<Aborted>), ReadError> {
        self.check_readable(from)?;
        // The holder may be ahead.
        let limit = ReadLimit { until: limit.until.min(self.bounds().high), ..limit };
        match self.holders()?.read(self.id(), from, limit)? {
            Some(found) => Ok(found),
            None => Err(self.check_readable(from).err().unwrap_or(ReadError::Deleted)),
        }
    }

    /// Asks another holder for what this node's own copy failed to give, and else gives that fault.
    pub fn read_in_spite_of(
        &self,
        fault: ReadError,
        from: Offset,
        limit: ReadLimit,
    ) -> Result<(Run, Vec<Aborted>), ReadError> {
        if !matches!(fault, ReadError::Segment(_)) {
            return Err(fault);
        }
        let found = match self.read_elsewhere(from, limit) {
            Ok(found) => found,
            Err(error @ ReadError::TooLarge { .. }) => return Err(error),
            Err(_) => return Err(fault),
        };
        if self.tallies.reads_past_damage.fetch_add(1, Relaxed) == 0 {
            tracing::error!(%fault, "another node serves what this one cannot read");
        }
        Ok(found)
    }

    pub(crate) fn find_time_elsewhere(
        &self,
        time: Timestamp,
        max_batch_bytes: usize,
    ) -> Result<Option<TimedOffset>, ReadError> {
        self.holders()?.find_time(self.id(), time, max_batch_bytes)
    }

    /// Learns from a holder what compaction has left of the sealed segments.
    pub fn follow_compaction(&self, holder: PartitionSnapshot) {
        let state = &mut *self.state.write();
        let (end, low) = (holder.active.base_offset(), state.bounds().low);
        let covered = state.segments().position(|segment| segment.info().base_offset() == end);
        let is_news = holder.progress.clean_until >= state.progress.clean_until
            && holder.progress.erased_until >= state.progress.erased_until;
        let Some(covered) = covered.filter(|_| state.custody.is_outline && is_news) else { return };

        state.sealed.drain(..covered);
        for info in holder.sealed.into_iter().rev().filter(|info| info.next_offset() > low) {
            state.sealed.push_front(Arc::new(Segment::outline(&self.files, &self.dir, info)));
        }
        state.sealed_bytes = state.sealed.iter().map(|segment| segment.info().bytes()).sum();
        state.progress = holder.progress;
        state.aborted.forget_below(holder.progress.clean_until);
    }
}

impl PartitionManager {
    /// Turns a partition into an outline. The next checkpoint erases its files, and none may be
    /// under way.
    pub fn shed(&self, partition: &Arc<Partition>) {
        let mut has_directory = partition.has_directory.lock();
        let (mut snapshot, _) = partition.capture();
        if std::mem::replace(&mut snapshot.custody.is_outline, true) {
            return;
        }
        // The husk is an outline until the two trade their segments.
        let husk = self.load(snapshot);
        {
            let (state, files) = (&mut *partition.state.write(), &mut *husk.state.write());
            std::mem::swap(&mut state.sealed, &mut files.sealed);
            std::mem::swap(&mut state.sealed_bytes, &mut files.sealed_bytes);
            std::mem::swap(&mut state.active, &mut files.active);
            std::mem::swap(&mut state.garbage, &mut files.garbage);
            state.custody.is_outline = true;
            state.replacements += 1;
        }
        *has_directory = false;
        self.deleted
            .lock()
            .insert(directory_name(partition.topic_name(), partition.id().index), husk);
        self.note_change(partition);
    }
}
