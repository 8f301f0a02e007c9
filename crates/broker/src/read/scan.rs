//! Looking at every record in a range of offsets, without keeping any.

use std::ops::ControlFlow;

use lowwater_partition::{Partition, SCAN_STEP, decode_batch};
use lowwater_record::{BatchHeader, Offset, Record};

use super::horizon::{Horizon, unaborted};
use super::start::Position;
use crate::{Charge, Error};

/// By this guess a long scan takes room for whole steps, and a short one takes none.
const SMALL_RECORD_BYTES: u64 = 64;

impl Horizon {
    /// Visits the records from `from` up to this horizon, until `visit` breaks off with a value.
    /// Only batches that are `wanted` are unpacked. Blocks on the disk.
    pub(crate) fn scan<T>(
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
        let mut step = |at: Offset| {
            if at >= self.until {
                return Ok(ControlFlow::Continue(at));
            }
            let (run, aborted) = self.read_charged(partition, at, SCAN_STEP, charge, 0)?;
            let held_bytes = run.bytes.len();
            let batches = unaborted(run.bytes, &aborted);
            for (header, batch) in batches.filter(|(it, _)| !it.is_control && wanted(it)) {
                let records = charge
                    .attempt(held_bytes, |most| decode_batch(&header, batch.clone(), most))?;
                let mut within = records.iter().filter(|it| (at..self.until).contains(&it.offset));
                if let ControlFlow::Break(found) = within.try_for_each(&mut visit) {
                    return Ok(ControlFlow::Break(found));
                }
            }
            Ok(ControlFlow::Continue(run.next_offset))
        };
        while from < self.until {
            match Position::AtLeast(from).read(partition, &mut step)? {
                ControlFlow::Break(found) => return Ok(Some(found)),
                ControlFlow::Continue(next) => from = next,
            }
        }
        Ok(None)
    }
}
