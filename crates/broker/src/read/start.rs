//! Where a read starts.

use std::sync::Arc;

use lowwater_partition::{Partition, ReadError};
use lowwater_record::{Offset, Timestamp};
use lowwater_segment::{SegmentError, TimedOffset};
use lowwater_store::StoreError;

use super::{Horizon, Scanner};
use crate::{ConsumeError, Damage, Error, Isolation, TopicError};

/// Where a read starts, as a client says it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Start {
    Earliest,
    Latest,
    Offset(Offset),
    /// This many offsets before the high-water mark, or the low-water mark if that is later.
    Back(u64),
    /// This many records before the end. Offsets that have none for this reader do not count.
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

    /// Passes on the outcome of a read at `offset`. `None` if the low-water mark has overtaken it,
    /// and the reader is to follow.
    pub(crate) fn unless_overtaken<T>(
        self,
        partition: &Partition,
        offset: Offset,
        outcome: Result<T, ReadError>,
    ) -> Option<Result<T, Error>> {
        match (outcome, self) {
            (Err(ReadError::Expired { .. }), Self::AtLeast(_)) => None,
            (outcome, _) => Some(outcome.map_err(|it| explain_read_error(it, partition, offset))),
        }
    }

    /// The offset, if a read could start there. Does no I/O.
    pub(crate) fn checked_in(self, partition: &Partition) -> Result<Offset, Error> {
        loop {
            let offset = self.offset_in(partition);
            let checked = partition.check_readable(offset).map(|()| offset);
            if let Some(done) = self.unless_overtaken(partition, offset, checked) {
                return done;
            }
        }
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
            Error::Consume(ConsumeError::OffsetExpired { topic, partition, offset, low, reason })
        }
        ReadError::OutOfRange { high } => {
            Error::Consume(ConsumeError::OffsetOutOfRange { topic, partition, offset, high })
        }
        ReadError::Deleted => Error::Topic(TopicError::NotFound { topic }),
        ReadError::Elsewhere(why) => StoreError::Unavailable(why.into()).into(),
        ReadError::TooLarge { bytes } => Error::NeedsMemory { bytes },
        ReadError::Segment(error) => error.into(),
        undecodable @ ReadError::Undecodable { .. } => Error::Damaged(Arc::new(undecodable)),
    }
}

impl Scanner {
    /// The first record with this timestamp or a later one. With none given, the greatest.
    pub(super) async fn find_time(
        &self,
        partition: &Arc<Partition>,
        time: Option<Timestamp>,
    ) -> Result<Option<TimedOffset>, Error> {
        let partition = partition.clone();
        self.run_scan(move |charge| {
            let (partition, low) = (partition.clone(), partition.bounds().low);
            Box::pin(async move {
                loop {
                    let found = match time {
                        Some(time) => {
                            partition.find_time_anywhere(time, charge.room_beside(0)).await
                        }
                        None => partition.find_max_timestamp(charge.room_beside(0)).await,
                    };
                    if let Some(done) = charge.unless_outgrown(0, found) {
                        return done.map_err(|error| explain_read_error(error, &partition, low));
                    }
                }
            })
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
                let found = self.run_scan(move |it| {
                    Box::pin(horizon.start_of_last(partition.clone(), count, it))
                });
                Position::AtLeast(found.await?)
            }
            Start::Time(time) => {
                let found = self.find_time(partition, Some(time)).await?;
                Position::AtLeast(found.map_or(high, |found| found.offset))
            }
        })
    }
}
