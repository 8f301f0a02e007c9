//! Reading batches by offset and finding records by time: a binary search, then a short scan.
//!
//! Every batch is checked before it is served or passed over, so damage is never skipped.

use std::fmt::Display;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, Release};

use bytes::Bytes;
use lowwater_record::{
    Batch, BatchError, BatchHeader, HEADER_BYTES, Offset, Records, Timestamp, decode_shared,
};
use serde::{Deserialize, Serialize};

use crate::index::Indexes;
use crate::{MAX_DECODED_BATCH_BYTES, Segment, SegmentError};

/// Covers the default index interval in one read.
const SCAN_READ_BYTES: u64 = 8 << 10;
/// Reading this much costs less than asking the index where a read could stop.
const SMALL_READ_BYTES: u64 = 32 << 10;
const CHECK_READ_BYTES: u64 = 256 << 10;

/// Where a read stops. The first batch is whole, even if it is larger than `max_bytes`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReadLimit {
    /// No batch that starts at or after this offset is read.
    pub until: Offset,
    pub max_bytes: usize,
    /// No further batch is read once this many offsets are covered.
    pub max_offsets: u64,
    /// The read fails if it has to look at a larger batch.
    pub max_batch_bytes: usize,
}

impl ReadLimit {
    /// To the end of a segment.
    pub const NONE: Self = Self {
        until: Offset(u64::MAX),
        max_bytes: usize::MAX,
        max_offsets: u64::MAX,
        max_batch_bytes: usize::MAX,
    };
}

/// The records of a checked batch, unless decompressing them takes more than `max_bytes`. The inner
/// error is the batch's own fault.
pub fn decode_within(
    batch: Bytes,
    max_bytes: usize,
) -> Result<Result<Records<'static>, BatchError>, SegmentError> {
    match decode_shared(batch, max_bytes.min(MAX_DECODED_BATCH_BYTES)) {
        Err(BatchError::TooLarge { .. }) if max_bytes < MAX_DECODED_BATCH_BYTES => {
            Err(SegmentError::TooLarge { bytes: max_bytes + 1 })
        }
        decoded => Ok(decoded),
    }
}

/// Whole, checked batches that lie side by side in one segment.
#[derive(Clone, Debug)]
pub struct Run {
    pub bytes: Bytes,
    /// The offset after the last batch.
    pub next_offset: Offset,
}

/// A record's offset and timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TimedOffset {
    pub offset: Offset,
    pub timestamp: Timestamp,
}

/// A read-ahead buffer over a segment's log.
pub(crate) struct Window<'a> {
    segment: &'a Segment,
    log_bytes: u64,
    read_ahead: u64,
    start: u64,
    bytes: Bytes,
}

impl<'a> Window<'a> {
    pub(crate) fn new(segment: &'a Segment, log_bytes: u64, read_ahead: u64) -> Self {
        Self { segment, log_bytes, read_ahead, start: 0, bytes: Bytes::new() }
    }

    /// `len` bytes from `position`, or fewer if the log ends first.
    pub(crate) fn at(&mut self, position: u64, len: usize) -> Result<Bytes, SegmentError> {
        let position = position.min(self.log_bytes);
        let end = (position + len as u64).min(self.log_bytes);
        if position < self.start || end > self.start + self.bytes.len() as u64 {
            let ahead = (position + self.read_ahead).clamp(end, self.log_bytes);
            // A file that was cut short fails the longer read, and may still have the batch.
            let log = &self.segment.log;
            self.bytes = log.read(position..ahead).or_else(|_| log.read(position..end))?;
            self.start = position;
        }
        Ok(self.bytes.slice((position - self.start) as usize..(end - self.start) as usize))
    }
}

/// Walks from batch to batch, checking each against the one before.
struct Scan<'a> {
    indexes: &'a Indexes<'a>,
    window: Window<'a>,
    position: u64,
    next_offset: Offset,
    max_batch_bytes: usize,
}

impl<'a> Scan<'a> {
    /// Stops before the first batch that ends at or after `offset`.
    fn to(
        indexes: &'a Indexes<'a>,
        offset: Offset,
        max_batch_bytes: usize,
    ) -> Result<Self, SegmentError> {
        let window = Window::new(indexes.segment, indexes.info.bytes(), SCAN_READ_BYTES);
        let mut scan = Self {
            indexes,
            window,
            position: 0,
            next_offset: indexes.info.base_offset(),
            max_batch_bytes,
        };
        if let Some(entry) = indexes.entry_below(offset)? {
            scan.position = entry.position;
            scan.next_offset = entry.last_offset;
            let header = scan.peek()?.filter(|header| header.last_offset() == entry.last_offset);
            scan.step_over(
                &header.ok_or_else(|| scan.damage("its offsets are not those indexed"))?,
            );
        }
        while let Some(header) = scan.peek()?.filter(|header| header.last_offset() < offset) {
            scan.take(&header)?;
        }
        Ok(scan)
    }

    /// The next `len` bytes, or fewer if the segment ends first.
    fn bytes(&mut self, len: usize) -> Result<Bytes, SegmentError> {
        self.window.at(self.position, len).map_err(|error| match error {
            SegmentError::Io { source, .. } if source.kind() == ErrorKind::UnexpectedEof => {
                self.damage("the file is cut short")
            }
            other => other,
        })
    }

    /// The next header, not yet checked, or `None` at the end of the log.
    fn peek(&mut self) -> Result<Option<BatchHeader>, SegmentError> {
        let info = &self.indexes.info;
        if self.position == info.bytes() && self.next_offset == info.next_offset() {
            return Ok(None);
        }
        let bytes = self.bytes(HEADER_BYTES)?;
        let header = BatchHeader::parse(&bytes).map_err(|fault| self.damage(fault))?;
        if self.position + header.size as u64 > info.bytes() {
            return Err(self.damage("its length runs past the end of the segment"));
        }
        Ok(Some(header))
    }

    fn check_size(&self, header: &BatchHeader) -> Result<(), SegmentError> {
        match header.size <= self.max_batch_bytes {
            true => Ok(()),
            false => Err(SegmentError::TooLarge { bytes: header.size }),
        }
    }

    /// Checks the batch that `peek` announced, and moves past it.
    fn take(&mut self, header: &BatchHeader) -> Result<Bytes, SegmentError> {
        self.check_size(header)?;
        let bytes = self.bytes(header.size)?;
        Batch::parse(&bytes).map_err(|fault| self.damage(fault))?;
        self.check_offsets(header)?;
        self.step_over(header);
        Ok(bytes)
    }

    fn check_offsets(&self, header: &BatchHeader) -> Result<(), SegmentError> {
        // Damage can close a gap as well as open one, so the index has the last word.
        let is_in_place = match self.indexes.gap_witness(self.next_offset, self.position)? {
            Some(entry) => header.last_offset() == entry.last_offset,
            None => header.base_offset == self.next_offset,
        };
        if is_in_place {
            return Ok(());
        }
        Err(self.damage(format_args!("it claims to start at offset {}", header.base_offset)))
    }

    fn step_over(&mut self, header: &BatchHeader) {
        self.position += header.size as u64;
        self.next_offset = header.next_offset();
    }

    fn damage(&self, fault: impl Display) -> SegmentError {
        self.indexes.segment.damage(self.position, self.next_offset, fault)
    }

    fn run(mut self, from: Offset, limit: ReadLimit) -> Result<Option<Run>, SegmentError> {
        let Some(first) = self.peek()? else { return Ok(None) };
        self.check_offsets(&first)?;
        if first.base_offset >= limit.until {
            return Ok(None);
        }
        self.check_size(&first)?;
        let until = limit.until.min(from.max(first.base_offset) + limit.max_offsets);
        let start = self.position;
        let mut len = (self.indexes.info.bytes() - start).min(limit.max_bytes as u64);
        if len > SMALL_READ_BYTES {
            len = len.min(self.indexes.position_after(until)?.saturating_sub(start));
        }
        let bytes = self.bytes(first.size.max(len as usize)).or_else(|_| self.bytes(first.size))?;
        self.take(&first)?;
        // Good batches before a damaged one are served. The next read starts at the damage.
        while let Some(rest) = bytes.get((self.position - start) as usize..)
            && let Ok(batch) = Batch::parse(rest)
            && batch.header().base_offset < until
            && self.check_offsets(batch.header()).is_ok()
        {
            self.step_over(batch.header());
        }
        let run = bytes.slice(..(self.position - start) as usize);
        // A reader pays for its run, and a slice would keep the part of a large batch behind it too.
        let is_mostly_unused = bytes.len() - run.len() > run.len().max(SCAN_READ_BYTES as usize);
        let bytes = if is_mostly_unused { Bytes::copy_from_slice(&run) } else { run };
        Ok(Some(Run { bytes, next_offset: self.next_offset }))
    }

    fn find_time(
        mut self,
        time: Timestamp,
        from: Offset,
    ) -> Result<Option<TimedOffset>, SegmentError> {
        while let Some(header) = self.peek()? {
            let position = self.position;
            let bytes = self.take(&header)?;
            if header.max_timestamp < time || header.is_control {
                continue;
            }
            let records = decode_within(bytes, self.max_batch_bytes)?.map_err(|fault| {
                self.indexes.segment.damage(position, header.base_offset, fault)
            })?;
            let found =
                records.iter().find(|record| record.timestamp >= time && record.offset >= from);
            if let Some(record) = found {
                return Ok(Some(TimedOffset {
                    offset: record.offset,
                    timestamp: record.timestamp,
                }));
            }
        }
        Ok(None)
    }
}

impl Segment {
    /// Batches from the one that has `from`, or the first after it. `None` if there is none.
    pub fn read(&self, from: Offset, limit: ReadLimit) -> Result<Option<Run>, SegmentError> {
        self.with_indexes(|indexes| {
            Scan::to(indexes, from, limit.max_batch_bytes)?.run(from, limit)
        })
        .inspect_err(|error| self.note_fault(error))
    }

    /// The first record at or after `from` whose timestamp is `time` or later.
    pub fn find_time(
        &self,
        time: Timestamp,
        from: Offset,
        max_batch_bytes: usize,
    ) -> Result<Option<TimedOffset>, SegmentError> {
        if self.info().max_timestamp() < time {
            return Ok(None);
        }
        self.with_indexes(|indexes| {
            let from = from.max(indexes.offset_before_time(time)?);
            Scan::to(indexes, from, max_batch_bytes)?.find_time(time, from)
        })
        .inspect_err(|error| self.note_fault(error))
    }

    /// Checks every batch that has a byte in this part of the log.
    pub fn check(&self, bytes: Range<u64>) -> Result<(), SegmentError> {
        self.with_indexes(|indexes| {
            let mut scan =
                Scan::to(indexes, indexes.offset_before_position(bytes.start)?, usize::MAX)?;
            scan.window.read_ahead = CHECK_READ_BYTES;
            while scan.position < bytes.end
                && let Some(header) = scan.peek()?
            {
                scan.take(&header)?;
            }
            Ok(())
        })
        .inspect_err(|error| self.note_fault(error))
    }

    /// Whether a read or a start has found that its log is not as it was written.
    pub fn is_damaged(&self) -> bool {
        self.is_damaged.load(Relaxed)
    }

    pub(crate) fn note_fault(&self, error: &SegmentError) {
        if error.is_damage() {
            self.note_damage();
        }
    }

    pub(crate) fn note_damage(&self) {
        if !self.is_damaged.swap(true, Relaxed) {
            self.log.file.files.has_new_damage.store(true, Release);
        }
    }

    pub(crate) fn damage(
        &self,
        position: u64,
        offset: Offset,
        fault: impl Display,
    ) -> SegmentError {
        let path = self.log.file.path();
        SegmentError::Damaged { path, position, offset, fault: fault.to_string() }
    }
}
