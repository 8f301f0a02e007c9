//! The keys of objects. A name that does not read back is someone else's, and is left alone.

use std::ops::Range;

use lowwater_broker::Timestamp;
use lowwater_state::Timeline;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::frame;

/// How much of a file each frame of a piece contains, but for the last.
pub const BLOCK_BYTES: u64 = 4 << 20;
/// No piece reaches across a multiple of this, so an interrupted backup loses little.
pub const PIECE_BYTES: u64 = 64 << 20;

pub trait Name: Sized {
    const FOLDER: &str;

    fn name(&self) -> String;

    fn from_fields(fields: &[&str]) -> Option<Self>;

    fn parse(name: &str) -> Option<Self> {
        Self::from_fields(&Vec::from_iter(name.split('_'))).filter(|it| it.name() == name)
    }

    fn key(&self, timeline: Timeline) -> String {
        format!("{timeline}/{}/{}", Self::FOLDER, self.name())
    }
}

fn time(text: &str) -> Option<Timestamp> {
    text.parse().ok().map(Timestamp)
}

fn range(start: &str, end: &str) -> Option<Range<u64>> {
    Some(start.parse().ok()?..end.parse().ok()?).filter(|range| !range.is_empty())
}

/// A manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BaseName {
    pub lsn: u64,
    pub taken_at: Timestamp,
}

impl Name for BaseName {
    const FOLDER: &str = "bases";

    fn name(&self) -> String {
        format!("{:020}_{}", self.lsn, self.taken_at)
    }

    fn from_fields(fields: &[&str]) -> Option<Self> {
        let [lsn, taken_at] = fields else { return None };
        Some(Self { lsn: lsn.parse().ok()?, taken_at: time(taken_at)? })
    }
}

/// A stretch of the journal. Its end comes first, so that a listing can start at an LSN.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JournalName {
    pub lsns: Range<u64>,
    pub first_at: Timestamp,
    pub last_at: Timestamp,
}

impl JournalName {
    /// What sorts before every stretch that ends at or after `lsn`.
    pub fn before(lsn: u64) -> String {
        format!("{lsn:020}")
    }
}

impl Name for JournalName {
    const FOLDER: &str = "journal";

    fn name(&self) -> String {
        format!("{:020}_{:020}_{}_{}", self.lsns.end, self.lsns.start, self.first_at, self.last_at)
    }

    fn from_fields(fields: &[&str]) -> Option<Self> {
        let [end, start, first_at, last_at] = fields else { return None };
        Some(Self { lsns: range(start, end)?, first_at: time(first_at)?, last_at: time(last_at)? })
    }
}

/// A range of one file.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PieceName {
    pub file: String,
    pub range: Range<u64>,
}

/// One frame of a piece.
pub struct Block {
    pub number: u64,
    pub in_file: Range<u64>,
    pub in_object: Range<u64>,
}

impl PieceName {
    /// What stands for a file in its pieces' names. A file with no identity shares no piece.
    pub fn file_of(identity: Option<&str>) -> String {
        let hash = |identity| Sha256::digest(identity).into_iter().take(16);
        let id = identity.map(|it| hash(it).fold(0, |id, byte| id << 8 | u128::from(byte)));
        format!("{:032x}", id.unwrap_or_else(|| fastrand::u128(..)))
    }

    pub fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    pub fn block_count(&self) -> u64 {
        self.bytes().div_ceil(BLOCK_BYTES)
    }

    pub fn object_bytes(&self) -> u64 {
        self.bytes() + self.block_count() * frame::OVERHEAD_BYTES
    }

    pub fn block(&self, number: u64) -> Block {
        let start = self.range.start + number * BLOCK_BYTES;
        let bytes = BLOCK_BYTES.min(self.range.end - start);
        let position = number * (BLOCK_BYTES + frame::OVERHEAD_BYTES);
        let in_object = position..position + bytes + frame::OVERHEAD_BYTES;
        Block { number, in_file: start..start + bytes, in_object }
    }
}

impl Name for PieceName {
    const FOLDER: &str = "data";

    fn name(&self) -> String {
        format!("{}_{}_{}", self.file, self.range.start, self.range.end)
    }

    fn from_fields(fields: &[&str]) -> Option<Self> {
        let [file, start, end] = fields else { return None };
        let is_id = file.len() == 32 && file.bytes().all(|byte| byte.is_ascii_hexdigit());
        let piece = Self { file: (*file).to_owned(), range: range(start, end)? };
        (is_id && piece.bytes() <= PIECE_BYTES).then_some(piece)
    }
}
