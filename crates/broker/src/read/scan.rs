//! Looking at every record in a range of offsets, without keeping any.

use std::ops::ControlFlow;

use lowwater_partition::{Partition, ReadError, SCAN_STEP, decode_batch};
use lowwater_record::{BatchHeader, Offset, Record};

use super::horizon::{Horizon, unaborted};
use super::start::Position;
use crate::{Charge, Error};

/// By this guess a long scan takes room for whole steps, and a short one takes none.
const SMALL_RECORD_BYTES: u64 = 64;

impl Horizon {
    /// Visits the records from `from` up to this horizon, until `visit` breaks off with a value.
    /// Only batches that are `wanted` are unpacked. Blocks on the disk.
    pub(crate) async fn scan<T>(
        self,
        partition: &Partition,
        mut from: Offset,
        charge: &mut Charge,
        wanted: impl Fn(&BatchHeader) -> bool,
        mut visit: impl FnMut(Record<'_>) -> ControlFlow<T>,
    ) -> Result<Option<T>, Error> {
        charge.hope_for(
            self.until
                .distance_from(from)
                .saturating_mul(SMALL_RECORD_BYTES)
                .min(SCAN_STEP.max_bytes as u64) as usize,
        );
        while from < self.until {
            let position = Position::AtLeast(from);
            let at = position.offset_in(partition);
            let step = self.scan_step(partition, at, charge, &wanted, &mut visit).await;
            match position.unless_overtaken(partition, at, step).transpose()? {
                Some(ControlFlow::Break(found)) => return Ok(Some(found)),
                Some(ControlFlow::Continue(next)) => from = next,
                None => {}
            }
        }
        Ok(None)
    }

    /// Visits the records of one read, and says where the next begins.
    async fn scan_step<T>(
        self,
        partition: &Partition,
        at: Offset,
        charge: &mut Charge,
        wanted: impl Fn(&BatchHeader) -> bool,
        mut visit: impl FnMut(Record<'_>) -> ControlFlow<T>,
    ) -> Result<ControlFlow<T, Offset>, ReadError> {
        if at >= self.until {
            return Ok(ControlFlow::Continue(at));
        }
        let (run, aborted) = self.read_charged(partition, at, SCAN_STEP, charge, 0).await?;
        let used_bytes = run.bytes.len();
        let batches = unaborted(run.bytes, &aborted);
        for (header, batch) in batches.filter(|(it, _)| !it.is_control && wanted(it)) {
            let records =
                charge.attempt(used_bytes, |most| decode_batch(&header, batch.clone(), most))?;
            let mut within = records.iter().filter(|it| (at..self.until).contains(&it.offset));
            if let ControlFlow::Break(found) = within.try_for_each(&mut visit) {
                return Ok(ControlFlow::Break(found));
            }
        }
        Ok(ControlFlow::Continue(run.next_offset))
    }
}
