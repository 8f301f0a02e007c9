//! Sorting the bytes of a `.log` into good batches and damage.
//!
//! A checksum does not cover a batch's base offset, so a jump in the offsets needs a witness: the
//! index, or failing that, room for the batch before the one that follows it.

use std::collections::BTreeMap;
use std::ops::Range;

use lowwater_record::{Batch, BatchError, BatchHeader, Offset};
use lowwater_segment::MAX_DECODED_BATCH_BYTES;

use crate::Result;
use crate::log::Log;

/// A longer length is damage, and is not read into memory.
const MAX_BATCH_BYTES: usize = 2 * MAX_DECODED_BATCH_BYTES;

/// What is known of a log before it is read.
pub(crate) struct Scan {
    pub end: u64,
    /// Every batch lies within these.
    pub offsets: Range<Offset>,
    /// The last offset of the batch at each position, from an index that passed its checksum.
    pub witnesses: BTreeMap<u64, Offset>,
    /// Whether there may be gaps that have no witness.
    pub may_jump: bool,
}

/// Bytes between two good batches.
pub(crate) struct Damage {
    pub bytes: Range<u64>,
    /// The first offset that it may have.
    pub from: Offset,
    /// The first offset after it, if a good batch follows.
    pub until: Option<Offset>,
    /// Where its own headers say that it ends.
    pub claimed_until: Offset,
    pub fault: String,
}

/// The batch at `position`, if its length and checksum are right.
pub(crate) fn batch_at<'a>(
    log: &'a mut Log,
    position: u64,
    end: u64,
) -> Result<Result<Batch<'a>, BatchError>> {
    let found = (end - position) as usize;
    Ok(match log.header(position, end)? {
        Err(fault) => Err(fault),
        Ok(it) if it.size > found => Err(BatchError::Truncated { needed: it.size, found }),
        Ok(it) if it.size > MAX_BATCH_BYTES => {
            Err(BatchError::TooLarge { max_bytes: MAX_BATCH_BYTES })
        }
        Ok(it) => Batch::parse(log.read(position..position + it.size as u64)?),
    })
}

impl Scan {
    /// Hands each good batch to `keep` with its position, and returns the rest.
    pub fn run(&self, log: &mut Log, mut keep: impl FnMut(u64, &Batch)) -> Result<Vec<Damage>> {
        let (mut position, mut next) = (0, self.offsets.start);
        let mut damages: Vec<Damage> = Vec::new();
        while position < self.end {
            let open = damages.last_mut().filter(|damage| damage.until.is_none());
            let header = log.header(position, self.end)?.ok();
            let is_placed = match &header {
                Some(header) => self.is_in_place(log, position, header, next, open.is_some())?,
                None => false,
            };
            let (fault, is_whole) = match batch_at(log, position, self.end)? {
                Err(fault) => (fault.to_string(), false),
                Ok(batch) if !is_placed => (
                    format!("the batch claims to start at offset {}", batch.header().base_offset),
                    true,
                ),
                Ok(batch) => match batch.decode(MAX_DECODED_BATCH_BYTES) {
                    Err(fault) => (fault.to_string(), true),
                    Ok(_) => {
                        keep(position, &batch);
                        open.into_iter().for_each(|it| it.until = Some(batch.header().base_offset));
                        position += batch.header().size as u64;
                        next = batch.header().next_offset();
                        continue;
                    }
                },
            };
            let after = header.map(|header| position + header.size as u64);
            let resume = match after {
                Some(after) if is_whole => after,
                _ => self.resume(log, position, after, next)?,
            };
            if open.is_none() {
                let bytes = position..resume;
                damages.push(Damage { bytes, from: next, until: None, claimed_until: next, fault });
            }
            if let Some(damage) = damages.last_mut() {
                damage.bytes.end = resume;
                let is_credible = |it: &BatchHeader| it.base_offset == damage.claimed_until;
                if let Some(header) = header.filter(is_credible) {
                    damage.claimed_until = header.base_offset + u64::from(header.record_count);
                }
            }
            position = resume;
        }
        Ok(damages)
    }

    fn is_in_range(&self, header: &BatchHeader, next: Offset) -> bool {
        header.base_offset >= next && header.next_offset() <= self.offsets.end
    }

    fn is_in_place(
        &self,
        log: &mut Log,
        position: u64,
        header: &BatchHeader,
        next: Offset,
        follows_damage: bool,
    ) -> Result<bool> {
        if !self.is_in_range(header, next) {
            return Ok(false);
        }
        if let Some(last) = self.witnesses.get(&position) {
            return Ok(header.last_offset() == *last);
        }
        if header.base_offset == next || !(follows_damage || self.may_jump) {
            return Ok(header.base_offset == next);
        }
        let follower = log.header(position + header.size as u64, self.end)?;
        Ok(!follower.is_ok_and(|it| (next..header.next_offset()).contains(&it.base_offset)))
    }

    /// Where the next batch begins after bad bytes at `position`, whose header points to `after`.
    fn resume(
        &self,
        log: &mut Log,
        position: u64,
        after: Option<u64>,
        next: Offset,
    ) -> Result<u64> {
        // Trusting the length first keeps a batch inside a record's value from passing for one.
        if let Some(after) = after
            && log.header(after, self.end)?.is_ok_and(|it| self.is_in_range(&it, next))
            && batch_at(log, after, self.end)?.is_ok()
        {
            return Ok(after);
        }
        let mut position = log.present_from(position + 1);
        while position < self.end {
            if log.header(position, self.end)?.is_ok_and(|it| self.is_in_range(&it, next))
                && batch_at(log, position, self.end)?.is_ok()
            {
                return Ok(position);
            }
            position = log.present_from(position + 1);
        }
        Ok(self.end)
    }
}
