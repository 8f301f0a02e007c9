//! A partition on a node of a cluster that does not keep its records.
//!
//! Such a *metadata replica* is given each batch's header. So it applies every command as a full
//! replica does, and knows as much. It has no files, and asks a full replica for records.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_record::{Offset, Timestamp};
use lowwater_segment::{ReadLimit, Run, Segment, TimedOffset};

use crate::manager::directory_name;
use crate::{
    Aborted, Bounds, Partition, PartitionId, PartitionManager, PartitionSnapshot, ReadError,
};

/// What another node will answer.
pub type Asked<T> = Pin<Box<dyn Future<Output = Result<T, ReadError>> + Send>>;

/// The other nodes that keep a partition's records.
pub trait Replicas: Send + Sync {
    /// `None` if the mark has passed `from` or the topic is gone, which this node then knows too.
    fn read(
        &self,
        partition: PartitionId,
        from: Offset,
        limit: ReadLimit,
    ) -> Asked<Option<(Run, Vec<Aborted>)>>;

    /// As [`Partition::find_time`].
    fn find_time(
        &self,
        partition: PartitionId,
        time: Timestamp,
        max_batch_bytes: usize,
    ) -> Asked<Option<TimedOffset>>;
}

pub(crate) fn not_here() -> ReadError {
    ReadError::Elsewhere("other nodes have these records; ask one of them".into())
}

impl Partition {
    /// Whether other nodes keep its records.
    pub fn is_metadata_only(&self) -> bool {
        self.state.read().custody.is_metadata_only
    }

    fn replicas(&self) -> Result<&dyn Replicas, ReadError> {
        self.replicas.get().map(|replicas| &**replicas).ok_or_else(not_here)
    }

    async fn read_elsewhere(
        &self,
        from: Offset,
        limit: ReadLimit,
    ) -> Result<(Run, Vec<Aborted>), ReadError> {
        self.check_readable(from)?;
        // The replica may be ahead.
        let Bounds { low, high } = self.bounds();
        let limit = ReadLimit { until: limit.until.min(high), ..limit };
        match self.replicas()?.read(self.id(), from.max(low), limit).await? {
            Some(found) => Ok(found),
            None => Err(self.check_readable(from).err().unwrap_or(ReadError::Deleted)),
        }
    }

    /// As [`Self::read_with_aborted`], from another node if this one's copy is lacking or damaged.
    /// It blocks on the disk, and waits for a node without blocking.
    pub async fn read_anywhere(
        &self,
        from: Offset,
        limit: ReadLimit,
        wants_aborted: bool,
    ) -> Result<(Run, Vec<Aborted>), ReadError> {
        let own = match wants_aborted {
            true => self.read_with_aborted(from, limit),
            false => self.read(from, limit).map(|run| (run, Vec::new())),
        };
        let Err(fault @ (ReadError::Elsewhere(_) | ReadError::Segment(_))) = own else {
            return own;
        };
        // Boxed, so that a read from this node's own disk needs no room for it.
        let (run, mut aborted) = match (Box::pin(self.read_elsewhere(from, limit)).await, fault) {
            (found, ReadError::Elsewhere(_)) | (found @ Err(ReadError::TooLarge { .. }), _) => {
                found?
            }
            (Err(_), fault) => return Err(fault),
            (Ok(found), fault) => {
                if self.tallies.reads_past_damage.fetch_add(1, Relaxed) == 0 {
                    tracing::error!(%fault, "another node serves what this one cannot read");
                }
                found
            }
        };
        aborted.retain(|_| wants_aborted);
        Ok((run, aborted))
    }

    /// As [`Self::find_time`], on another node if this one keeps no records.
    pub async fn find_time_anywhere(
        &self,
        time: Timestamp,
        max_batch_bytes: usize,
    ) -> Result<Option<TimedOffset>, ReadError> {
        match self.find_time(time, max_batch_bytes) {
            Err(ReadError::Elsewhere(_)) => {
                self.replicas()?.find_time(self.id(), time, max_batch_bytes).await
            }
            found => found,
        }
    }

    /// Learns from a replica what compaction has left of the sealed segments.
    pub fn follow_compaction(&self, source: PartitionSnapshot) {
        let state = &mut *self.state.write();
        let (end, low) = (source.active.base_offset(), state.bounds().low);
        let covered = state.segments().position(|segment| segment.info().base_offset() == end);
        let is_news = source.progress.clean_until >= state.progress.clean_until
            && source.progress.erased_until >= state.progress.erased_until;
        let Some(covered) = covered.filter(|_| state.custody.is_metadata_only && is_news) else {
            return;
        };

        state.sealed.drain(..covered);
        for info in source.sealed.into_iter().rev().filter(|info| info.next_offset() > low) {
            state.sealed.push_front(Arc::new(Segment::metadata_replica(
                &self.files,
                &self.dir,
                info,
            )));
        }
        state.sealed_bytes = state.sealed.iter().map(|segment| segment.info().bytes()).sum();
        state.progress = source.progress;
        state.aborted.forget_below(source.progress.clean_until);
    }
}

impl PartitionManager {
    /// Turns a partition into a metadata replica. The next checkpoint erases its files, and none may be
    /// under way.
    pub fn shed(&self, partition: &Arc<Partition>) {
        let mut has_directory = partition.has_directory.lock();
        let (mut snapshot, _) = partition.capture();
        if std::mem::replace(&mut snapshot.custody.is_metadata_only, true) {
            return;
        }
        // The husk is a metadata replica until the two trade their segments.
        let husk = self.load(snapshot);
        {
            let (state, files) = (&mut *partition.state.write(), &mut *husk.state.write());
            std::mem::swap(&mut state.sealed, &mut files.sealed);
            std::mem::swap(&mut state.sealed_bytes, &mut files.sealed_bytes);
            std::mem::swap(&mut state.active, &mut files.active);
            std::mem::swap(&mut state.garbage, &mut files.garbage);
            state.custody.is_metadata_only = true;
            state.replacements += 1;
        }
        *has_directory = false;
        self.deleted
            .lock()
            .insert(directory_name(partition.topic_name(), partition.id().index), husk);
        self.note_change(partition);
    }
}
