//! Decides which batches get index entries. Appending and rebuilding both run it, so a rebuilt
//! index is the same, byte for byte.
//!
//! ```text
//! .index      | last offset of a batch - base: u32 | the batch's position: u32 |
//! .timeindex  | greatest timestamp so far: i64     | last offset of its batch - base: u32 |
//! ```
//!
//! As in Kafka, a batch is indexed once more than an interval of bytes has passed. So is every batch
//! that follows a gap in the offsets: a batch's checksum does not cover its base offset, and the
//! entry is what tells a gap from damage.

use lowwater_record::{BatchHeader, Offset, Timestamp};
use serde::{Deserialize, Serialize};

pub(crate) const OFFSET_ENTRY_BYTES: usize = 8;
pub(crate) const TIME_ENTRY_BYTES: usize = 12;

/// An entry of the offset index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct OffsetEntry {
    pub(crate) last_offset: Offset,
    pub(crate) position: u64,
}

/// An entry of the time index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TimeEntry {
    pub(crate) timestamp: Timestamp,
    pub(crate) last_offset: Offset,
}

impl OffsetEntry {
    fn encode(self, base: Offset) -> [u8; OFFSET_ENTRY_BYTES] {
        (self.last_offset.distance_from(base) << 32 | self.position).to_be_bytes()
    }

    pub(crate) fn decode(bytes: [u8; OFFSET_ENTRY_BYTES], base: Offset) -> Self {
        let entry = u64::from_be_bytes(bytes);
        Self { last_offset: base + (entry >> 32), position: u64::from(entry as u32) }
    }
}

impl TimeEntry {
    fn encode(self, base: Offset) -> [u8; TIME_ENTRY_BYTES] {
        let mut bytes = [0; TIME_ENTRY_BYTES];
        bytes[..8].copy_from_slice(&self.timestamp.0.to_be_bytes());
        bytes[8..].copy_from_slice(&(self.last_offset.distance_from(base) as u32).to_be_bytes());
        bytes
    }

    pub(crate) fn decode(bytes: [u8; TIME_ENTRY_BYTES], base: Offset) -> Self {
        let [timestamp @ .., a, b, c, d] = bytes;
        Self {
            timestamp: Timestamp(i64::from_be_bytes(timestamp)),
            last_offset: base + u64::from(u32::from_be_bytes([a, b, c, d])),
        }
    }
}

/// The length and checksum of an index. Kafka's layout has no room for them, so snapshots do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub(crate) bytes: u64,
    crc: u32,
}

impl Extent {
    fn extend(&mut self, bytes: &[u8]) {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.crc);
        hasher.update(bytes);
        *self = Self { bytes: self.bytes + bytes.len() as u64, crc: hasher.finalize() };
    }

    pub(crate) fn matches(self, bytes: &[u8]) -> bool {
        self.bytes == bytes.len() as u64 && self.crc == crc32fast::hash(bytes)
    }
}

/// The entries that one step adds.
#[derive(Default)]
pub(crate) struct NewEntries {
    pub(crate) offset: Option<[u8; OFFSET_ENTRY_BYTES]>,
    pub(crate) time: Option<[u8; TIME_ENTRY_BYTES]>,
}

/// What is known of a log after the batches so far.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Indexer {
    pub(crate) base_offset: Offset,
    pub(crate) next_offset: Offset,
    pub(crate) log_bytes: u64,
    pub(crate) interval_bytes: u64,
    pub(crate) has_gaps: bool,
    pub(crate) offset_index: Extent,
    pub(crate) time_index: Extent,
    pub(crate) last_entry: Option<OffsetEntry>,
    pub(crate) greatest: TimeEntry,
    indexed_timestamp: Timestamp,
}

impl Indexer {
    pub(crate) fn new(base_offset: Offset, interval_bytes: u64) -> Self {
        Self {
            base_offset,
            next_offset: base_offset,
            log_bytes: 0,
            interval_bytes,
            has_gaps: false,
            offset_index: Extent::default(),
            time_index: Extent::default(),
            last_entry: None,
            greatest: TimeEntry { timestamp: Timestamp::NONE, last_offset: base_offset },
            indexed_timestamp: Timestamp::NONE,
        }
    }

    pub(crate) fn add(&mut self, batch: &BatchHeader) -> NewEntries {
        let last_offset = batch.last_offset();
        if batch.max_timestamp > self.greatest.timestamp {
            self.greatest = TimeEntry { timestamp: batch.max_timestamp, last_offset };
        }
        let unindexed_bytes = self.log_bytes - self.last_entry.map_or(0, |entry| entry.position);
        let mut entries = NewEntries::default();
        let follows_gap = batch.base_offset != self.next_offset;
        self.has_gaps |= follows_gap;
        if unindexed_bytes > self.interval_bytes || follows_gap {
            let entry = OffsetEntry { last_offset, position: self.log_bytes };
            let encoded = entry.encode(self.base_offset);
            self.offset_index.extend(&encoded);
            self.last_entry = Some(entry);
            entries = NewEntries { offset: Some(encoded), ..self.index_greatest_timestamp() };
        }
        self.next_offset = batch.next_offset();
        self.log_bytes += batch.size as u64;
        entries
    }

    /// Also the last step of a segment: Kafka reads its greatest timestamp from the last entry.
    pub(crate) fn index_greatest_timestamp(&mut self) -> NewEntries {
        if self.greatest.timestamp <= self.indexed_timestamp {
            return NewEntries::default();
        }
        let encoded = self.greatest.encode(self.base_offset);
        self.time_index.extend(&encoded);
        self.indexed_timestamp = self.greatest.timestamp;
        NewEntries { offset: None, time: Some(encoded) }
    }
}
