//! Reading a partition. These calls block on the disk, and hold no lock while they do.

use std::sync::Arc;

use bytes::Bytes;
use lowwater_record::{BatchHeader, Compression, Offset, Records, Timestamp};
use lowwater_segment::{ReadLimit, Run, Segment, SegmentError, TimedOffset, decode_within};

use crate::Partition;
use crate::metadata_replica::not_here;
use crate::partition::State;

/// How much is read at a time by whoever goes through a whole range.
pub const SCAN_STEP: ReadLimit = ReadLimit { max_bytes: 1 << 20, ..ReadLimit::NONE };

/// Why a read gave nothing.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("the offset is below the low-water mark, {low}")]
    Expired { low: Offset, reason: &'static str },
    #[error("the offset is above the high-water mark, {high}")]
    OutOfRange { high: Offset },
    #[error("the topic was deleted")]
    Deleted,
    #[error("the batch at offset {offset} cannot be decoded ({fault}); read from a later offset")]
    Undecodable { offset: Offset, fault: lowwater_record::BatchError },
    /// Other nodes keep the records, and none was asked or none gave them.
    #[error("{0}")]
    Elsewhere(String),
    /// The same read works if it may keep more: at least this much.
    #[error("{}", SegmentError::TooLarge { bytes: *bytes })]
    TooLarge { bytes: usize },
    #[error(transparent)]
    Segment(SegmentError),
}

impl From<SegmentError> for ReadError {
    fn from(error: SegmentError) -> Self {
        match error {
            SegmentError::TooLarge { bytes } => Self::TooLarge { bytes },
            error => Self::Segment(error),
        }
    }
}

/// The records of a batch that was read from a partition. Decompressing them may take `max_bytes`.
pub fn decode_batch(
    header: &BatchHeader,
    batch: Bytes,
    max_bytes: usize,
) -> Result<Records<'static>, ReadError> {
    let is_plain = header.compression == Compression::None;
    decode_within(batch, if is_plain { usize::MAX } else { max_bytes })?
        .map_err(|fault| ReadError::Undecodable { offset: header.base_offset, fault })
}

/// Each batch of a run that has been checked, with its header.
pub fn split_batches(mut run: Bytes) -> impl Iterator<Item = (BatchHeader, Bytes)> {
    std::iter::from_fn(move || {
        let header = BatchHeader::parse(&run).ok().filter(|header| header.size <= run.len())?;
        Some((header, run.split_to(header.size)))
    })
}

impl State {
    fn check_readable(&self, offset: Offset) -> Result<(), ReadError> {
        let bounds = self.bounds();
        if self.is_deleted {
            Err(ReadError::Deleted)
        } else if let Some(removal) =
            self.ledger.marks.since(self.ledger.hidden.skip(offset)).next()
        {
            Err(ReadError::Expired { low: bounds.low, reason: removal.by.name() })
        } else if offset > bounds.high {
            Err(ReadError::OutOfRange { high: bounds.high })
        } else {
            Ok(())
        }
    }

    /// The segments that have a batch ending at or after `offset`.
    pub(crate) fn segments_from(&self, offset: Offset) -> impl Iterator<Item = &Arc<Segment>> {
        let ends_before = move |segment: &Arc<Segment>| segment.info().next_offset() <= offset;
        let active = Some(&self.active).filter(|active| !ends_before(active));
        self.sealed.range(self.sealed.partition_point(ends_before)..).chain(active)
    }
}

impl Partition {
    /// Whether a read may start at `offset`, as it may below the mark if it has missed no record.
    /// Does no I/O.
    pub fn check_readable(&self, offset: Offset) -> Result<(), ReadError> {
        self.state.read().check_readable(offset)
    }

    /// Batches from the one that has `from`, or the first after it, all from one segment.
    ///
    /// With no batch below `limit.until`, the run is empty and ends there.
    pub fn read(&self, mut from: Offset, limit: ReadLimit) -> Result<Run, ReadError> {
        loop {
            let (segment, end) = {
                let state = self.state.read();
                state.check_readable(from)?;
                from = from.max(state.bounds().low);
                if state.custody.is_metadata_only {
                    return Err(not_here());
                }
                (state.segments_from(from).next().cloned(), state.bounds().high.min(limit.until))
            };
            let segment = segment.filter(|_| from < end);
            match segment.map_or(Ok(None), |segment| segment.read(from, limit)) {
                Ok(Some(run)) => return Ok(run),
                Ok(None) => return Ok(Run { bytes: Bytes::new(), next_offset: end.max(from) }),
                Err(SegmentError::Retired) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// The first record with the greatest timestamp.
    pub async fn find_max_timestamp(
        &self,
        max_batch_bytes: usize,
    ) -> Result<Option<TimedOffset>, ReadError> {
        let greatest = self.segments().iter().map(|info| info.max_timestamp()).max();
        let mut best =
            self.find_time_anywhere(greatest.unwrap_or_default(), max_batch_bytes).await?;
        if best.is_none() {
            // That timestamp is below the mark, so search for the greatest that is left.
            let (mut reached, mut beyond) = (Timestamp::NONE.0, greatest.unwrap_or_default().0);
            while reached.abs_diff(beyond) > 1 && reached < beyond {
                let middle = reached.midpoint(beyond).max(reached + 1);
                match self.find_time_anywhere(Timestamp(middle), max_batch_bytes).await? {
                    Some(found) => (best, reached) = (Some(found), found.timestamp.0),
                    None => beyond = middle,
                }
            }
        }
        Ok(best)
    }

    /// The first record whose timestamp is `time` or later, whatever order the timestamps are in.
    pub fn find_time(
        &self,
        time: Timestamp,
        max_batch_bytes: usize,
    ) -> Result<Option<TimedOffset>, ReadError> {
        let mut from = Offset::ZERO;
        loop {
            let segment = {
                let state = self.state.read();
                from = from.max(state.bounds().low);
                state.check_readable(from)?;
                if state.custody.is_metadata_only {
                    return Err(not_here());
                }
                state.segments_from(from).find(|it| it.info().max_timestamp() >= time).cloned()
            };
            let Some(segment) = segment else { return Ok(None) };
            let searched_until = segment.info().next_offset();
            match segment.find_time(time, from, max_batch_bytes) {
                Ok(Some(found)) => return Ok(Some(found)),
                Ok(None) => from = searched_until,
                Err(SegmentError::Retired) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}
