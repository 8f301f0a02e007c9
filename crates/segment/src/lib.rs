//! One segment: a file of record batches and two sparse indexes into it, all in Kafka's layout.
//!
//! - Offsets rise through the file and never fall below the base offset in its name.
//! - The batches are the truth. The indexes are hints, rebuilt whenever they are in doubt.
//! - Appending does no I/O: bytes wait in memory, readable, until they are written out.
//! - No batch leaves this crate before its checksum and its offsets have been checked.
//!
//! This crate is internal to lowwater, and any release may change it.

mod append_file;
mod error;
mod index;
mod indexer;
pub mod inspect;
mod names;
mod open_files;
mod read;
mod segment;
#[cfg(test)]
mod tests;

pub use error::SegmentError;
pub use names::{FileKind, FileName};
pub use open_files::OpenFiles;
pub use read::{ReadLimit, Run, TimedOffset, decode_within};
pub use segment::{Segment, SegmentInfo};

/// The most bytes that one batch may decompress to, wherever it is decoded.
pub const MAX_DECODED_BATCH_BYTES: usize = 128 << 20;
