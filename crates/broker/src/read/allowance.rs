//! How much a read may return, given the memory that is left for replies.
//!
//! Room is taken only once there is something to read, so a long poll holds none. While memory is
//! ample a read gets all that it asked for. Otherwise it waits for what it is likely to need, and
//! is held to that; a reader at the end of the log needs so little that it does not wait.

use std::time::Duration;

use lowwater_partition::Partition;
use lowwater_record::Offset;
use tokio::time::timeout;

use super::chunk::MAX_REPLY_BYTES;
use crate::budget::FREE_BYTES;
use crate::{Broker, Charge, Error, ReadOptions};

const MAX_WAIT: Duration = Duration::from_secs(10);
/// Decoded records are in memory twice while a protocol spells them out.
const DECODED_COPIES: usize = 2;

/// A generous guess at the size of up to `max_records` from `offset` on. Does no I/O.
pub(crate) fn likely_bytes(partition: &Partition, offset: Offset, max_records: usize) -> usize {
    let high = partition.bounds().high.0;
    let records = high.saturating_sub(offset.0).min(max_records as u64);
    let average = partition.appended_bytes().div_ceil(high.max(1));
    records.saturating_mul(2 * average).min(MAX_REPLY_BYTES as u64) as usize
}

impl Broker {
    /// Room for `copies` of a reply, and how large that may be.
    pub(super) async fn allow(
        &self,
        max_bytes: usize,
        copies: usize,
        likely_bytes: impl FnOnce() -> usize,
    ) -> Result<(Charge, usize), Error> {
        let (budget, max_bytes) = (self.budget(), max_bytes.min(MAX_REPLY_BYTES));
        if let Some(charge) = budget.reserve_if_ample(max_bytes * copies) {
            return Ok((charge, max_bytes));
        }
        let room = likely_bytes().saturating_mul(copies).clamp(FREE_BYTES, budget.largest_share());
        let max_bytes = max_bytes.min(room / copies);
        let reserved = timeout(MAX_WAIT, budget.reserve(max_bytes * copies)).await;
        Ok((reserved.map_err(|_| Error::NoRoomForReply)?, max_bytes))
    }

    /// Room for a page of records, and the options that keep the page within it.
    pub(crate) async fn allow_page(
        &self,
        options: ReadOptions,
        likely_bytes: impl FnOnce() -> usize,
    ) -> Result<(Charge, ReadOptions), Error> {
        let (charge, max_bytes) =
            self.allow(options.max_bytes, DECODED_COPIES, likely_bytes).await?;
        Ok((charge, ReadOptions { max_bytes, ..options }))
    }
}
