//! Finds where a size cap cuts inside a segment, by reading what is to go.

use lowwater_record::Offset;
use lowwater_retention::Excess;
use lowwater_segment::ReadLimit;

use crate::{Partition, ReadError, SCAN_STEP, decode_batch, split_batches};

impl Partition {
    /// The first offset past the excess. Blocks on the disk.
    pub async fn measure(&self, Excess { offsets, bytes }: Excess) -> Result<Offset, ReadError> {
        let limit = ReadLimit { until: offsets.end, ..SCAN_STEP };
        let (mut from, mut left) = (offsets.start, bytes);
        while from < offsets.end {
            let (run, _) = self.read_anywhere(from, limit, false).await?;
            for (header, batch) in split_batches(run.bytes) {
                let size = header.size as u64;
                if size < left {
                    left -= size;
                    continue;
                }
                let records = decode_batch(&header, batch, usize::MAX)?;
                // The batch may be compressed, so its records go by their share of it.
                let whole: u64 = records.iter().map(|record| record.size() as u64).sum();
                let mut passed = 0;
                let first_kept = records.iter().find(|record| {
                    let is_kept = passed * size >= left * whole;
                    passed += record.size() as u64;
                    is_kept
                });
                return Ok(first_kept.map_or(header.next_offset(), |record| record.offset));
            }
            from = run.next_offset;
        }
        Ok(offsets.end)
    }
}
