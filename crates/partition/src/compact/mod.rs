//! Compaction: keeps the newest record of each key, at its own offset.
//!
//! One pass maps the keys of the dirty offsets, as far as memory allows, and then rewrites the
//! sealed segments up to there, oldest first. So older values always go before newer ones, and a
//! pass that is cut short leaves a log that is only less compact.
//!
//! A pass moves in short steps, and its caller sets the pace. Before a record goes that some group
//! has not read, the caller is handed the loss to record.

mod keys;
mod output;

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use lowwater_record::{BatchHeader, Offset, Record, rewrite};
use lowwater_retention::{Missed, Progress, Reach, Reason, SegmentLimits};
use lowwater_segment::{ReadLimit, Segment, SegmentError};

use self::keys::KeyMap;
use self::output::Output;
use crate::{Partition, ReadError, SCAN_STEP, Survey, decode_batch, split_batches};

enum Phase {
    Mapping,
    /// With the segment that is being read, if any.
    Rewriting(Option<Arc<Segment>>),
}

/// How a pass stands after a step.
#[derive(Debug)]
pub enum Step {
    Unfinished,
    /// The next step removes these records, which some group had not read as the pass began.
    Removing(Missed),
    Finished,
}

/// One pass over one partition. A partition may have only one at a time.
pub struct Compaction {
    partition: Arc<Partition>,
    config_version: u64,
    replacements: u32,
    reach: Reach,
    low: Offset,
    keys: KeyMap,
    phase: Phase,
    next_offset: Offset,
    output: Option<Output>,
    /// Where the inputs of `output` begin.
    swapped_until: Offset,
    first_tombstone: Option<Offset>,
    /// The lowest offset of any group, whether or not it holds.
    unread_from: Offset,
    /// What `output` lacks from there on, unless the caller has been told.
    missed: Missed,
    /// Producers with records that are kept, and whose marker is still to come.
    unmarked: BTreeSet<i64>,
}

impl Compaction {
    /// Plans a pass whose map of keys takes at most `memory_bytes`.
    pub fn new(
        partition: Arc<Partition>,
        survey: &Survey,
        reach: Reach,
        memory_bytes: usize,
    ) -> Self {
        let readers = survey.log.holds.readers.iter();
        Self {
            partition,
            config_version: survey.config_version,
            replacements: survey.replacements,
            reach,
            low: survey.log.low,
            keys: KeyMap::new(memory_bytes),
            phase: Phase::Mapping,
            next_offset: survey.progress.clean_until,
            output: None,
            swapped_until: Offset::ZERO,
            first_tombstone: None,
            unread_from: readers.map(|it| it.offset).fold(survey.log.high, Offset::min),
            missed: Missed::default(),
            unmarked: BTreeSet::new(),
        }
    }

    /// Reads about a mebibyte. Blocks on the disk.
    ///
    /// The pass ends early if the topic's settings change, or its segments are replaced.
    pub fn step(&mut self) -> Result<Step, ReadError> {
        if self.partition.config_version() != self.config_version
            || self.partition.replacements() != self.replacements
        {
            return Ok(Step::Finished);
        }
        match &self.phase {
            Phase::Mapping => self.map_some()?,
            Phase::Rewriting(None) if !self.missed.is_empty() => {
                return Ok(Step::Removing(std::mem::take(&mut self.missed)));
            }
            Phase::Rewriting(None) => return self.take_next_input(),
            Phase::Rewriting(Some(input)) => self.rewrite_some(&input.clone())?,
        }
        Ok(Step::Unfinished)
    }

    /// Removes the staged files of a pass that did not reach its end.
    pub fn clean_up(self) -> Result<(), SegmentError> {
        self.output.map_or(Ok(()), Output::discard)
    }

    fn map_some(&mut self) -> Result<(), ReadError> {
        let from = self.next_offset.max(self.partition.bounds().low);
        if from >= self.reach.until {
            (self.phase, self.next_offset) = (Phase::Rewriting(None), Offset::ZERO);
            // Staged files need the directory, which the first write-out makes.
            return Ok(self.partition.write_out()?);
        }
        let run =
            match self.partition.read(from, ReadLimit { until: self.reach.until, ..SCAN_STEP }) {
                Err(ReadError::Expired { .. }) => return Ok(()),
                run => run?,
            };
        self.next_offset = run.next_offset;
        for (header, batch) in split_batches(run.bytes) {
            if header.is_control || self.is_aborted(&header) {
                continue;
            }
            for record in decode_batch(&header, batch, usize::MAX)?.iter() {
                if let Some(key) = record.key
                    && (from..self.reach.until).contains(&record.offset)
                    && !self.keys.insert(key, record.offset)
                {
                    self.reach.until = record.offset;
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    fn take_next_input(&mut self) -> Result<Step, ReadError> {
        let input = self.partition.state.read().segments_from(self.next_offset).next().cloned();
        let input =
            input.filter(|it| it.info().is_sealed && it.info().base_offset() < self.reach.until);
        let limits = SegmentLimits::new(&self.partition.config(), 0);
        match (input, self.output.take()) {
            (Some(input), None) => {
                self.output = Some(Output::new(&self.partition, input.clone()));
                self.phase = Phase::Rewriting(Some(input));
            }
            (input, Some(mut output)) => match input.filter(|input| output.merge(input, limits)) {
                Some(input) => {
                    (self.output, self.phase) = (Some(output), Phase::Rewriting(Some(input)))
                }
                None if output.swap_in(&self.partition, self.replacements)? => {
                    self.swapped_until = self.next_offset
                }
                None => self.next_offset = self.swapped_until,
            },
            (None, None) => {
                self.note_progress();
                return Ok(Step::Finished);
            }
        }
        Ok(Step::Unfinished)
    }

    fn note_progress(&self) {
        let (clean_until, first_tombstone) = (self.reach.until, self.first_tombstone);
        let mut state = self.partition.state.write();
        if state.replacements != self.replacements {
            return;
        }
        state.progress.erased_until = self.low;
        // A pass that only erases below the mark has looked at no key.
        if self.reach != Reach::below_mark(self.low) {
            state.progress = Progress { clean_until, first_tombstone, ..state.progress };
            state.aborted.forget_below(clean_until);
        }
    }

    fn rewrite_some(&mut self, input: &Segment) -> Result<(), ReadError> {
        let run = match input.read(self.next_offset, SCAN_STEP) {
            Ok(Some(run)) => run,
            // If the mark has taken this input, the swap will find that out.
            Ok(None) | Err(SegmentError::Retired) => {
                (self.phase, self.next_offset) =
                    (Phase::Rewriting(None), input.info().next_offset());
                return Ok(());
            }
            Err(error) => return Err(error.into()),
        };
        self.next_offset = run.next_offset;
        for (header, batch) in split_batches(run.bytes) {
            let kept = self.filter(&header, batch.clone())?;
            let Some(output) = &mut self.output else { break };
            output.is_changed |= kept.as_ref().is_none_or(|kept| kept.as_ptr() != batch.as_ptr());
            kept.into_iter()
                .flat_map(split_batches)
                .for_each(|(header, kept)| output.append(&header, kept));
        }
        self.output.as_ref().map_or(Ok(()), |output| output.write_out(&self.partition))
    }

    /// What stays of a batch: the same bytes if all of it does.
    fn filter(&mut self, header: &BatchHeader, batch: Bytes) -> Result<Option<Bytes>, ReadError> {
        if header.base_offset >= self.reach.until {
            return Ok(Some(batch));
        }
        let records = decode_batch(header, batch.clone(), usize::MAX)?;
        let kept: Vec<Record> = match header.is_control {
            // A marker stays for as long as any record of its transaction does.
            true if self.unmarked.remove(&header.producer_id) => return Ok(Some(batch)),
            true if header.next_offset() >= self.reach.until => return Ok(Some(batch)),
            true => return Ok(None),
            false if self.is_aborted(header) => Vec::new(),
            false => records.iter().filter(|record| self.keeps(record)).collect(),
        };
        if header.is_transactional && !kept.is_empty() {
            self.unmarked.insert(header.producer_id);
        }
        // The last batch stays even if empty, so that a reader's position reaches the end.
        if kept.is_empty() && header.next_offset() < self.reach.until {
            return Ok(None);
        }
        let is_whole = kept.len() == records.len();
        Ok(Some(if is_whole { batch } else { rewrite(header, kept, header.compression).freeze() }))
    }

    fn is_aborted(&self, batch: &BatchHeader) -> bool {
        batch.is_transactional && self.partition.state.read().aborted.of(batch).is_some()
    }

    fn keeps(&mut self, record: &Record) -> bool {
        let offset = record.offset;
        // A record without a key dates from before the topic was compacted. Nothing replaces it.
        let Some(key) = record.key.filter(|_| offset < self.reach.until) else {
            return offset >= self.low;
        };
        if offset < self.low {
            return false;
        }
        let is_tombstone = record.value.is_none();
        let reason = match self.keys.is_replaced(key, offset) {
            true if offset < self.reach.floor => Reason::Compaction,
            true => Reason::MaxCompactionLag,
            false if is_tombstone && offset < self.reach.tombstones_until => Reason::TombstoneAge,
            false => {
                self.first_tombstone = self.first_tombstone.or(is_tombstone.then_some(offset));
                return true;
            }
        };
        if offset >= self.unread_from {
            self.missed.insert(offset, reason);
        }
        false
    }
}
