//! Searching a segment's indexes, and rebuilding them when they are in doubt.

use std::ops::Range;

use bytes::Bytes;
use lowwater_record::{BatchHeader, HEADER_BYTES, Offset, Timestamp};

use crate::append_file::AppendFile;
use crate::indexer::{
    Extent, Indexer, NewEntries, OFFSET_ENTRY_BYTES, OffsetEntry, TIME_ENTRY_BYTES, TimeEntry,
};
use crate::read::Window;
use crate::{Segment, SegmentError, SegmentInfo};

const REBUILD_READ_BYTES: u64 = 256 << 10;

/// The entries of one index: mapped once the segment is sealed, read one by one before that.
struct Entries<'a, const N: usize> {
    file: &'a AppendFile,
    mapping: Option<Bytes>,
    count: u64,
}

impl<'a, const N: usize> Entries<'a, N> {
    fn new(file: &'a AppendFile, extent: Extent, is_sealed: bool) -> Result<Self, SegmentError> {
        let is_final = is_sealed && extent.bytes > 0 && file.is_written();
        let mapping = is_final.then(|| file.file.map()).transpose()?;
        Ok(Self { file, mapping, count: extent.bytes / N as u64 })
    }

    fn get(&self, number: u64) -> Result<Option<[u8; N]>, SegmentError> {
        if number >= self.count {
            return Ok(None);
        }
        let start = number * N as u64;
        let mapped = self.mapping.as_ref().and_then(|all| all.get(start as usize..)?.first_chunk());
        match mapped {
            Some(entry) => Ok(Some(*entry)),
            None => Ok(self.file.read(start..start + N as u64)?.first_chunk().copied()),
        }
    }

    /// How many entries at the start satisfy `is_before`.
    fn partition_point(&self, is_before: impl Fn([u8; N]) -> bool) -> Result<u64, SegmentError> {
        let Range { mut start, mut end } = 0..self.count;
        while start < end {
            let middle = start.midpoint(end);
            if self.get(middle)?.is_some_and(&is_before) {
                start = middle + 1;
            } else {
                end = middle;
            }
        }
        Ok(start)
    }
}

/// Both indexes of a segment, as they were at one moment.
pub(crate) struct Indexes<'a> {
    pub(crate) segment: &'a Segment,
    pub(crate) info: SegmentInfo,
}

impl Indexes<'_> {
    /// The entry `step` places after the last one whose batch ends below `offset`.
    fn entry_near(&self, offset: Offset, step: u64) -> Result<Option<OffsetEntry>, SegmentError> {
        let Indexer { base_offset, offset_index, last_entry, .. } = self.info.indexer;
        // Most readers follow the end of the log, and need no search.
        if last_entry.is_none_or(|last| last.last_offset < offset) {
            return Ok(last_entry.filter(|_| step == 0));
        }
        let file = &self.segment.offset_index;
        let entries = Entries::<OFFSET_ENTRY_BYTES>::new(file, offset_index, self.info.is_sealed)?;
        let decode = |entry| OffsetEntry::decode(entry, base_offset);
        let below = entries.partition_point(|entry| decode(entry).last_offset < offset)?;
        match (below + step).checked_sub(1) {
            Some(number) => Ok(entries.get(number)?.map(decode)),
            None => Ok(None),
        }
    }

    /// The last indexed batch that lies wholly below `offset`.
    pub(crate) fn entry_below(&self, offset: Offset) -> Result<Option<OffsetEntry>, SegmentError> {
        self.entry_near(offset, 0)
    }

    /// An offset in a batch that starts at or before `position`.
    pub(crate) fn offset_before_position(&self, position: u64) -> Result<Offset, SegmentError> {
        let Indexer { base_offset, offset_index, .. } = self.info.indexer;
        let file = &self.segment.offset_index;
        let entries = Entries::<OFFSET_ENTRY_BYTES>::new(file, offset_index, self.info.is_sealed)?;
        let decode = |entry| OffsetEntry::decode(entry, base_offset);
        let before = entries.partition_point(|entry| decode(entry).position <= position)?;
        let entry = before.checked_sub(1).map(|number| entries.get(number)).transpose()?.flatten();
        Ok(entry.map_or(base_offset, |entry| decode(entry).last_offset))
    }

    /// A position by which the batch that has `offset` has ended.
    pub(crate) fn position_after(&self, offset: Offset) -> Result<u64, SegmentError> {
        Ok(self.entry_near(offset, 2)?.map_or(self.info.bytes(), |entry| entry.position))
    }

    /// In a segment with gaps, the entry of the batch at `position`, which follows the offsets
    /// below `from`. A batch that has none does not come after a gap.
    pub(crate) fn gap_witness(
        &self,
        from: Offset,
        position: u64,
    ) -> Result<Option<OffsetEntry>, SegmentError> {
        if !self.info.indexer.has_gaps {
            return Ok(None);
        }
        Ok(self.entry_near(from, 1)?.filter(|entry| entry.position == position))
    }

    /// An offset below which every record is older than `time`, at most an interval too low.
    pub(crate) fn offset_before_time(&self, time: Timestamp) -> Result<Offset, SegmentError> {
        let Indexer { base_offset, time_index, greatest, .. } = self.info.indexer;
        // As in Kafka, no time before 1970 is indexed.
        if time <= Timestamp::NONE {
            return Ok(base_offset);
        }
        let file = &self.segment.time_index;
        let entries = Entries::<TIME_ENTRY_BYTES>::new(file, time_index, self.info.is_sealed)?;
        let decode = |entry| TimeEntry::decode(entry, base_offset);
        let older = entries.partition_point(|entry| decode(entry).timestamp < time)?;
        // Both indexes are written at the same batches. At the offset entry before this one,
        // the greatest timestamp was therefore still below `time`.
        let reached = entries.get(older)?.map_or(greatest, decode);
        let below = self.entry_below(reached.last_offset)?;
        Ok(below.map_or(base_offset, |entry| entry.last_offset + 1))
    }
}

impl Segment {
    /// Runs a lookup. If it fails and the indexes turn out to be bad, runs it again on new ones.
    pub(crate) fn with_indexes<T>(
        &self,
        lookup: impl Fn(&Indexes<'_>) -> Result<T, SegmentError>,
    ) -> Result<T, SegmentError> {
        let run = || lookup(&Indexes { segment: self, info: self.info() });
        {
            let mut is_checked = self.are_indexes_checked.lock();
            if !*is_checked {
                self.check_indexes()?;
                *is_checked = true;
            }
        }
        run().or_else(|error| {
            if matches!(error, SegmentError::Retired) {
                return Err(error);
            }
            let turn = self.are_indexes_checked.lock();
            self.check_indexes()?;
            drop(turn);
            run()
        })
    }

    /// Compares both indexes with their checksums, and rebuilds what differs.
    fn check_indexes(&self) -> Result<(), SegmentError> {
        let info = self.info();
        let indexes = [
            (&self.offset_index, info.indexer.offset_index),
            (&self.time_index, info.indexer.time_index),
        ];
        let is_sound = indexes.map(|(file, extent)| {
            // A cached handle may be to a file that has since been deleted or replaced.
            file.file.close();
            file.read(0..extent.bytes).is_ok_and(|bytes| extent.matches(&bytes))
        });
        if is_sound == [true, true] {
            return Ok(());
        }
        let rebuilt = self.rebuild_indexes(&info)?;
        for (((file, _), bytes), is_sound) in indexes.into_iter().zip(rebuilt).zip(is_sound) {
            if !is_sound {
                file.replace_prefix(bytes.into())?;
                // On a full disk the new index serves from memory.
                let is_saved = file.write_out().is_ok();
                tracing::warn!(path = ?file.file.path(), is_saved, "rebuilt a missing or damaged index");
            }
        }
        Ok(())
    }

    /// Writes both indexes from the log, for a segment that was copied without them.
    pub fn make_indexes(&self) -> Result<(), SegmentError> {
        let mut is_checked = self.are_indexes_checked.lock();
        let [offsets, times] = self.rebuild_indexes(&self.info())?;
        self.offset_index.replace_prefix(offsets.into())?;
        self.time_index.replace_prefix(times.into())?;
        *is_checked = true;
        self.write_out()
    }

    fn rebuild_indexes(&self, info: &SegmentInfo) -> Result<[Vec<u8>; 2], SegmentError> {
        let (mut offsets, mut times) = (Vec::new(), Vec::new());
        let mut keep = |entries: NewEntries| {
            offsets.extend(entries.offset.iter().flatten());
            times.extend(entries.time.iter().flatten());
        };
        let mut indexer = Indexer::new(info.base_offset(), info.indexer.interval_bytes);
        let mut window = Window::new(self, info.bytes(), REBUILD_READ_BYTES);
        while indexer.log_bytes < info.bytes() {
            let bytes = window.at(indexer.log_bytes, HEADER_BYTES)?;
            let header = BatchHeader::parse(&bytes)
                .map_err(|fault| self.damage(indexer.log_bytes, indexer.next_offset, fault))?;
            keep(indexer.add(&header));
        }
        if info.is_sealed {
            keep(indexer.index_greatest_timestamp());
        }
        if indexer != info.indexer {
            let fault = "its index is bad too, and the batch headers differ from those written";
            return Err(self.damage(0, info.base_offset(), fault));
        }
        Ok([offsets, times])
    }
}
