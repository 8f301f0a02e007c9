//! Kafka's record batches (magic 2), their compression, and the offset and time types. No I/O.
//!
//! - No bytes, however hostile, make parsing or decoding panic.
//! - A batch is checked in steps that cost more and more: [`BatchHeader::parse`] reads the header,
//!   [`Batch::parse`] adds the checksum, and [`Batch::decode`] adds every record.
//! - What is written here can be read by Kafka's Java client, the strictest of the readers.
//!
//! This crate is internal to lowwater, and any release may change it.

mod batch;
mod builder;
mod compression;
mod error;
mod header;
mod marker;
mod partitioner;
mod record;
mod records;
mod units;
mod varint;

pub use batch::{Batch, batches};
pub use builder::{BatchBuilder, rewrite};
pub use compression::Compression;
pub use error::BatchError;
pub use header::{BatchHeader, HEADER_BYTES, place, set_max_timestamp, stamp_append_time};
pub use marker::{Marker, marker_batch};
pub use partitioner::partition_for_key;
pub use record::{Header, Headers, Record};
pub use records::{RecordIter, Records, decode_shared};
pub use units::{Offset, Timestamp, Uptime};
