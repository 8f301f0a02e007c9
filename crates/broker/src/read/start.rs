//! Where a read starts.

use std::sync::Arc;

use lowwater_partition::{Partition, ReadError};
use lowwater_record::{Offset, Timestamp};
use lowwater_segment::SegmentError;
use lowwater_store::StoreError;

use super::Horizon;
use crate::{Broker, Damage, Error, Isolation};

/// Where a read starts, as a client says it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Start {
    Earliest,
    Latest,
    Offset(Offset),
    /// This many offsets before the high-water mark, or the low-water mark if that is later.
    Back(u64),
    /// This many records before the end. Offsets that hold none for this reader do not count.
    Last(u64),
    /// The first record with this timestamp or a later one, or else the end.
    Time(Timestamp),
}

/// Where a read of one partition stands.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Position {
    /// If this offset is gone, the reader must be told.
    Exactly(Offset),
    /// The reader named no offset, so the low-water mark may overtake this one.
    AtLeast(Offset),
}

impl Position {
    pub(crate) fn offset_in(self, partition: &Partition) -> Offset {
        match self {
            Self::Exactly(offset) => offset,
            Self::AtLeast(offset) => offset.max(partition.bounds().low),
        }
    }

    /// Reads at this position, following the low-water mark if it may.
    pub(crate) fn read<T>(
        self,
        partition: &Partition,
        mut read: impl FnMut(Offset) -> Result<T, ReadError>,
    ) -> Result<T, Error> {
        loop {
            let offset = self.offset_in(partition);
            match (read(offset), self) {
                (Err(ReadError::Expired { .. }), Self::AtLeast(_)) => {}
                (result, _) => {
                    return result.map_err(|error| explain_read_error(error, partition, offset));
                }
            }
        }
    }

    /// The offset, if a read could start there. Does no I/O.
    pub(crate) fn checked_in(self, partition: &Partition) -> Result<Offset, Error> {
        self.read(partition, |offset| partition.check_readable(offset).map(|()| offset))
    }

    /// Whether there is anything to read here. Does no I/O.
    pub(crate) fn is_behind(self, partition: &Partition, horizon: Horizon) -> Result<bool, Error> {
        Ok(self.checked_in(partition)? < horizon.until)
    }
}

/// Blocks on the disk if the error is damage.
pub(crate) fn explain_read_error(error: ReadError, partition: &Partition, offset: Offset) -> Error {
    if let ReadError::Segment(error @ SegmentError::Damaged { .. }) = &error
        && let Some(damage) = Damage::measure(partition, offset, error)
    {
        return Error::Damaged(Arc::new(damage));
    }
    let (topic, partition) = (partition.topic_name().clone(), partition.id().index);
    match error {
        ReadError::Expired { low, reason } => {
            Error::OffsetExpired { topic, partition, offset, low, reason }
        }
        ReadError::OutOfRange { high } => {
            Error::OffsetOutOfRange { topic, partition, offset, high }
        }
        ReadError::Deleted => Error::TopicNotFound { topic },
        ReadError::Elsewhere(why) => StoreError::Unavailable(why.into()).into(),
        ReadError::TooLarge { bytes } => Error::NeedsMemory { bytes },
        ReadError::Segment(error) => error.into(),
        undecodable @ ReadError::Undecodable { .. } => Error::Damaged(Arc::new(undecodable)),
    }
}

impl Broker {
    /// Runs a search that blocks on the disk, and is told how large a batch it may hold.
    pub(super) async fn search<T: Send + 'static>(
        &self,
        partition: &Arc<Partition>,
        search: impl Fn(&Partition, usize) -> Result<T, ReadError> + Send + 'static,
    ) -> Result<T, Error> {
        let partition = partition.clone();
        self.run_scan(move |charge| {
            let low = partition.bounds().low;
            let found = charge.attempt(0, |max_batch_bytes| search(&partition, max_batch_bytes));
            found.map_err(|error| explain_read_error(error, &partition, low))
        })
        .await
    }

    pub(crate) async fn locate(
        &self,
        partition: &Arc<Partition>,
        start: Start,
        isolation: Isolation,
    ) -> Result<Position, Error> {
        let horizon = self.horizon(partition, isolation);
        let high = horizon.until;
        Ok(match start {
            Start::Earliest => Position::AtLeast(Offset::ZERO),
            Start::Latest => Position::AtLeast(high),
            Start::Offset(offset) => Position::Exactly(offset),
            Start::Back(count) => Position::AtLeast(Offset(high.0.saturating_sub(count))),
            Start::Last(count) => {
                let partition = partition.clone();
                let found = self.run_scan(move |it| horizon.start_of_last(&partition, count, it));
                Position::AtLeast(found.await?)
            }
            Start::Time(time) => {
                let found =
                    self.search(partition, move |it, most| it.find_time(time, most)).await?;
                Position::AtLeast(found.map_or(high, |found| found.offset))
            }
        })
    }
}
