//! Counting records back from the end of a log, where markers, aborted transactions and compaction
//! leave offsets that have none.

use std::ops::ControlFlow;
use std::sync::Arc;

use lowwater_partition::Partition;
use lowwater_record::{Offset, Record};

use super::Horizon;
use crate::{Charge, Error};

impl Horizon {
    /// Where the last `count` records below this horizon begin. Blocks on the disk.
    pub(super) async fn start_of_last(
        self,
        partition: Arc<Partition>,
        count: u64,
        charge: &mut Charge,
    ) -> Result<Offset, Error> {
        let (mut until, mut missing, mut span) = (self.until, count, count);
        // Goes back in ranges that double, so the work follows the distance to the answer.
        while missing > 0 {
            let low = partition.bounds().low;
            if until.0.saturating_sub(low.0) <= missing {
                return Ok(low);
            }
            let (range, from) = (self.ending_at(until), Offset(until.0.saturating_sub(span)));
            let mut found: u64 = 0;
            let tally = |_: Record<'_>| {
                found += 1;
                ControlFlow::<()>::Continue(())
            };
            range.scan(&partition, from, charge, |_| true, tally).await?;
            if found > missing {
                let pass_surplus = |record: Record<'_>| {
                    found -= 1;
                    if found < missing {
                        ControlFlow::Break(record.offset)
                    } else {
                        ControlFlow::Continue(())
                    }
                };
                let start = range.scan(&partition, from, charge, |_| true, pass_surplus).await?;
                return Ok(start.unwrap_or(from));
            }
            (until, missing, span) = (from, missing - found, span.saturating_mul(2));
        }
        Ok(until)
    }
}
