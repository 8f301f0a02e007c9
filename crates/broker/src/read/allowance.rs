//! Reading within the memory budget.
//!
//! - Room is taken only once there is something to read, so a long poll holds none. While memory is
//!   ample a read gets all that it asked for. Otherwise it waits for what it is likely to need, and
//!   is held to that; a reader at the end of the log needs so little that it does not wait.
//! - A batch is read and decompressed whole, whatever was asked for. If it does not fit, the charge
//!   is raised on the spot, or else the read ends, waits for more room on no thread, and starts again.

use lowwater_partition::{Partition, ReadError};
use lowwater_record::Offset;

use super::chunk::MAX_REPLY_BYTES;
use crate::budget::FREE_BYTES;
use crate::{Broker, Charge, Error, ReadOptions};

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
    /// Runs `step` with the room that is left beside `held_bytes`, and again with more if it needs more.
    pub(crate) fn attempt<T>(
        &mut self,
        held_bytes: usize,
        mut step: impl FnMut(usize) -> Result<T, ReadError>,
    ) -> Result<T, ReadError> {
        loop {
            match step(self.allowed_bytes().saturating_sub(held_bytes)) {
                Err(ReadError::TooLarge { bytes }) => {
                    self.outgrow(held_bytes + bytes)
                        .map_err(|bytes| ReadError::TooLarge { bytes })?;
                }
                done => return done,
            }
        }
    }
}

impl Broker {
    /// Runs a job that blocks. If it ends for want of memory, it is run again once it has more.
    pub(crate) async fn run_charged<T: Send + 'static>(
        &self,
        mut charge: Charge,
        mut job: impl FnMut(&mut Charge) -> Result<T, Error> + Send + 'static,
    ) -> Result<(T, Charge), Error> {
        loop {
            let outcome;
            let run = move || (job(&mut charge), job, charge);
            (outcome, job, charge) = self.store().environment().blocking(run).await;
            match outcome {
                Err(Error::NeedsMemory { bytes }) => charge = charge.exchange(bytes).await?,
                outcome => return Ok((outcome?, charge)),
            }
        }
    }

    /// As [`Self::run_charged`], for a job that looks at records and keeps none.
    pub(crate) async fn run_scan<T: Send + 'static>(
        &self,
        job: impl FnMut(&mut Charge) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        Ok(self.run_charged(self.budget().scans.free_charge(), job).await?.0)
    }

    /// Room for `copies` of a reply, and how large that may be.
    pub(super) async fn allow(
        &self,
        max_bytes: usize,
        copies: usize,
        likely_bytes: impl FnOnce() -> usize,
    ) -> Result<(Charge, usize), Error> {
        let (pool, max_bytes) = (&self.budget().pages, max_bytes.min(MAX_REPLY_BYTES));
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
