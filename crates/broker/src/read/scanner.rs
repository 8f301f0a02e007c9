//! Reading within the memory budget.
//!
//! - Room is taken only once there is something to read, so a long poll uses none. While memory is
//!   ample a read gets all that it asked for. Otherwise it waits for what it is likely to need, and
//!   is limited to that; a reader at the end of the log needs so little that it does not wait.
//! - A batch is read and decompressed whole, whatever was asked for. If it does not fit, the charge
//!   is raised on the spot, or else the read ends, waits for more room on no thread, and starts again.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use lowwater_partition::{Partition, ReadError};
use lowwater_record::Offset;
use lowwater_store::Store;

use super::chunk::MAX_REPLY_BYTES;
use crate::budget::FREE_BYTES;
use crate::{Budget, Charge, Error, ReadOptions};

/// Decoded records are in memory twice while a protocol spells them out.
const DECODED_COPIES: usize = 2;

/// A generous guess at the size of up to `max_records` from `offset` on. Does no I/O.
pub(crate) fn likely_bytes(partition: &Partition, offset: Offset, max_records: usize) -> usize {
    let high = partition.bounds().high.0;
    let records = high.saturating_sub(offset.0).min(max_records as u64);
    let average = partition.appended_bytes().div_ceil(high.max(1));
    records.saturating_mul(2 * average).min(MAX_REPLY_BYTES as u64) as usize
}

impl Charge {
    /// The room that is left beside `used_bytes`.
    pub(crate) fn room_beside(&self, used_bytes: usize) -> usize {
        self.allowed_bytes().saturating_sub(used_bytes)
    }

    /// Passes on the outcome of a step that had [`Self::room_beside`]. `None` if the step needed
    /// more, and now has it.
    pub(crate) fn unless_outgrown<T>(
        &mut self,
        used_bytes: usize,
        outcome: Result<T, ReadError>,
    ) -> Option<Result<T, ReadError>> {
        let Err(ReadError::TooLarge { bytes }) = outcome else { return Some(outcome) };
        self.outgrow(used_bytes + bytes).err().map(|bytes| Err(ReadError::TooLarge { bytes }))
    }

    /// Runs `step` with the room that is left beside `used_bytes`, and again with more if it needs more.
    pub(crate) fn attempt<T>(
        &mut self,
        used_bytes: usize,
        mut step: impl FnMut(usize) -> Result<T, ReadError>,
    ) -> Result<T, ReadError> {
        loop {
            let outcome = step(self.room_beside(used_bytes));
            if let Some(done) = self.unless_outgrown(used_bytes, outcome) {
                return done;
            }
        }
    }
}

/// One try at work that blocks on the disk, and may wait for another node.
pub(crate) type Job<'a, T> = BoxFuture<'a, Result<T, Error>>;

/// Reads segments within the memory budget, for any service. It checks no grant.
#[derive(Clone)]
pub(crate) struct Scanner {
    pub(crate) store: Arc<Store>,
    pub(crate) budget: Arc<Budget>,
}

impl Scanner {
    /// Runs a job. If it ends for want of memory, it is run again once it has more.
    pub(crate) async fn run_charged<T: Send + 'static>(
        &self,
        mut charge: Charge,
        job: impl Fn(&mut Charge) -> Job<'_, T> + Send + 'static,
    ) -> Result<(T, Charge), Error> {
        let tries = async move {
            loop {
                let attempt = job(&mut charge);
                match attempt.await {
                    Err(Error::NeedsMemory { bytes }) => charge = charge.exchange(bytes).await?,
                    outcome => return Ok((outcome?, charge)),
                }
            }
        };
        self.store.environment().stepwise(tries).await
    }

    /// As [`Self::run_charged`], for a job that looks at records and keeps none.
    pub(crate) async fn run_scan<T: Send + 'static>(
        &self,
        job: impl Fn(&mut Charge) -> Job<'_, T> + Send + 'static,
    ) -> Result<T, Error> {
        Ok(self.run_charged(self.budget.scans.free_charge(), job).await?.0)
    }

    /// Room for `copies` of a reply, and how large that may be.
    pub(super) async fn allow(
        &self,
        max_bytes: usize,
        copies: usize,
        likely_bytes: impl FnOnce() -> usize,
    ) -> Result<(Charge, usize), Error> {
        let (pool, max_bytes) = (&self.budget.pages, max_bytes.min(MAX_REPLY_BYTES));
        if let Some(charge) = pool.reserve_if_ample(max_bytes * copies) {
            return Ok((charge, max_bytes));
        }
        let room = likely_bytes().saturating_mul(copies).clamp(FREE_BYTES, pool.largest_bytes);
        let max_bytes = max_bytes.min(room / copies);
        Ok((pool.reserve(max_bytes * copies).await?, max_bytes))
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
