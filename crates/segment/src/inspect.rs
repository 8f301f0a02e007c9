//! What the offline tools need of a segment: its index entries, and making them again.

use lowwater_record::{BatchHeader, Offset, Timestamp};

use crate::indexer::{
    Indexer, NewEntries, OFFSET_ENTRY_BYTES, OffsetEntry, TIME_ENTRY_BYTES, TimeEntry,
};
use crate::{FileKind, SegmentInfo};

/// The size of an entry of the `.index`.
pub const OFFSET_ENTRY: usize = OFFSET_ENTRY_BYTES;
/// The size of an entry of the `.timeindex`.
pub const TIME_ENTRY: usize = TIME_ENTRY_BYTES;

/// A batch's last offset, and its position.
pub fn offset_entry(bytes: [u8; OFFSET_ENTRY], base: Offset) -> (Offset, u64) {
    let entry = OffsetEntry::decode(bytes, base);
    (entry.last_offset, entry.position)
}

/// A batch's last offset, and the greatest timestamp so far.
pub fn time_entry(bytes: [u8; TIME_ENTRY], base: Offset) -> (Offset, Timestamp) {
    let entry = TimeEntry::decode(bytes, base);
    (entry.last_offset, entry.timestamp)
}

impl SegmentInfo {
    /// A segment with no batches, dated `at`.
    pub fn empty(base_offset: Offset, index_interval_bytes: u64, at: Timestamp) -> Self {
        Self {
            generation: 0,
            is_sealed: false,
            first_appended_at: at,
            last_appended_at: at,
            indexer: Indexer::new(base_offset, index_interval_bytes),
            is_compacted: false,
        }
    }

    /// Whether some offsets before its last batch have none.
    pub fn has_gaps(&self) -> bool {
        self.indexer.has_gaps
    }

    /// How long one of its files should be.
    pub fn file_bytes(&self, kind: FileKind) -> u64 {
        match kind {
            FileKind::Log => self.bytes(),
            FileKind::OffsetIndex => self.indexer.offset_index.bytes,
            FileKind::TimeIndex => self.indexer.time_index.bytes,
        }
    }

    /// Whether `bytes` are exactly its index of that kind.
    pub fn is_index(&self, kind: FileKind, bytes: &[u8]) -> bool {
        match kind {
            FileKind::Log => false,
            FileKind::OffsetIndex => self.indexer.offset_index.matches(bytes),
            FileKind::TimeIndex => self.indexer.time_index.matches(bytes),
        }
    }
}

/// A segment's description and both its indexes, made from its batches' headers.
#[derive(Clone)]
pub struct Reindex {
    pub info: SegmentInfo,
    pub offset_index: Vec<u8>,
    pub time_index: Vec<u8>,
}

impl Reindex {
    /// Starts with no batches, and with the base, generation and dates of `like`.
    pub fn new(like: &SegmentInfo) -> Self {
        let indexer = Indexer::new(like.base_offset(), like.index_interval_bytes());
        let info = SegmentInfo { indexer, is_sealed: false, ..*like };
        Self { info, offset_index: Vec::new(), time_index: Vec::new() }
    }

    /// Adds the next batch.
    pub fn add(&mut self, batch: &BatchHeader) {
        let entries = self.info.indexer.add(batch);
        self.keep(entries);
    }

    /// Ends the segment.
    pub fn seal(&mut self) {
        let entries = self.info.indexer.index_greatest_timestamp();
        self.keep(entries);
        self.info.is_sealed = true;
    }

    fn keep(&mut self, entries: NewEntries) {
        self.offset_index.extend(entries.offset.iter().flatten());
        self.time_index.extend(entries.time.iter().flatten());
    }
}
