//! How far a reader may see, and what it must pass over.

use std::sync::Arc;

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use lowwater_partition::{Aborted, Partition, ReadError, split_batches};
use lowwater_record::{BatchHeader, Offset};
use lowwater_segment::{ReadLimit, Run};

use super::Scanner;
use crate::{Charge, Isolation};

/// The end of one partition, for one reader.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Horizon {
    pub(crate) until: Offset,
    isolation: Isolation,
}

impl Horizon {
    /// For a caller that holds the shards, so that no group is half applied.
    pub(crate) fn of(partition: &Partition, isolation: Isolation) -> Self {
        let until = match isolation {
            Isolation::ReadCommitted => partition.last_stable_offset(),
            Isolation::ReadUncommitted => partition.bounds().high,
        };
        Self { until, isolation }
    }

    /// All below `until` that has not been aborted, the records of open transactions included.
    pub(crate) fn unaborted_below(until: Offset) -> Self {
        Self { until, isolation: Isolation::ReadCommitted }
    }

    /// The same view of the log, up to another end.
    pub(super) fn ending_at(self, until: Offset) -> Self {
        Self { until, ..self }
    }

    /// As [`Self::read`], in the room that `charge` has or can get beside `used_bytes`.
    pub(super) async fn read_charged(
        self,
        partition: &Partition,
        from: Offset,
        limit: ReadLimit,
        charge: &mut Charge,
        used_bytes: usize,
    ) -> Result<(Run, Vec<Aborted>), ReadError> {
        loop {
            let max_batch_bytes = charge.room_beside(used_bytes);
            let max_bytes = limit.max_bytes.min(max_batch_bytes);
            let read =
                self.read(partition, from, ReadLimit { max_bytes, max_batch_bytes, ..limit });
            if let Some(done) = charge.unless_outgrown(used_bytes, read.await) {
                return done;
            }
        }
    }

    /// Stored batches, and the aborted transactions among them that this reader must not see.
    pub(super) async fn read(
        self,
        partition: &Partition,
        from: Offset,
        limit: ReadLimit,
    ) -> Result<(Run, Vec<Aborted>), ReadError> {
        let limit = ReadLimit { until: self.until.min(limit.until), ..limit };
        let is_committed = self.isolation == Isolation::ReadCommitted;
        let (run, aborted) = partition.read_anywhere(from, limit, is_committed).await?;
        partition.tallies.read_bytes.fetch_add(run.bytes.len() as u64, Relaxed);
        Ok((run, aborted))
    }
}

/// The batches of a run that none of `aborted` covers.
pub(super) fn unaborted(
    run: Bytes,
    aborted: &[Aborted],
) -> impl Iterator<Item = (BatchHeader, Bytes)> {
    split_batches(run).filter(|(header, _)| !aborted.iter().any(|it| it.covers(header)))
}

impl Scanner {
    /// The ends of several partitions at one moment, so that none shows half of a request.
    pub(crate) fn horizons<'a>(
        &self,
        partitions: impl IntoIterator<Item = &'a Arc<Partition>>,
        isolation: Isolation,
    ) -> Vec<Horizon> {
        let _between_groups = self.store.shards();
        partitions.into_iter().map(|partition| Horizon::of(partition, isolation)).collect()
    }

    pub(crate) fn horizon(&self, partition: &Partition, isolation: Isolation) -> Horizon {
        let _between_groups = self.store.shards();
        Horizon::of(partition, isolation)
    }
}
