//! The control batch that ends a transaction in one partition. It has one record.
//!
//! ```text
//! key:   version = 0 (i16), type (i16): 0 aborts, 1 commits
//! value: version = 0 (i16), coordinator epoch (i32)
//! ```

use bytes::BytesMut;
use serde::{Deserialize, Serialize};

use crate::{Batch, BatchBuilder, Compression, Timestamp};

/// Far more than a marker's record takes.
const MAX_MARKER_BYTES: usize = 1 << 10;

/// How a transaction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Marker {
    Abort = 0,
    Commit = 1,
}

impl Batch<'_> {
    /// The marker in a control batch. `None` for data, and for control records of other kinds.
    pub fn marker(&self) -> Option<Marker> {
        let records = self.header().is_control.then(|| self.decode(MAX_MARKER_BYTES))?.ok()?;
        match records.iter().next()?.key? {
            [_, _, 0, 0, ..] => Some(Marker::Abort),
            [_, _, 0, 1, ..] => Some(Marker::Commit),
            _ => None,
        }
    }
}

/// The batch that ends a producer's transaction, at base offset 0.
pub fn marker_batch(
    producer_id: i64,
    producer_epoch: i16,
    marker: Marker,
    coordinator_epoch: i32,
    timestamp: Timestamp,
) -> BytesMut {
    let key = [0, 0, 0, marker as u8];
    let mut value = [0; 6];
    value[2..].copy_from_slice(&coordinator_epoch.to_be_bytes());
    let mut builder = BatchBuilder::with_capacity(32);
    builder.producer(producer_id, producer_epoch, -1, true);
    builder.header.is_control = true;
    builder.push(timestamp, Some(&key), Some(&value), &[]);
    builder.finish(Compression::None)
}
