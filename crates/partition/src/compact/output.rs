//! A staged segment that is to take the place of one or more sealed ones.

use std::sync::Arc;

use bytes::Bytes;
use lowwater_record::BatchHeader;
use lowwater_retention::SegmentLimits;
use lowwater_segment::{Segment, SegmentError};

use crate::{Partition, ReadError};

pub(super) struct Output {
    staged: Segment,
    inputs: Vec<Arc<Segment>>,
    /// Whether it differs from its first input.
    pub(super) is_changed: bool,
}

impl Output {
    pub(super) fn new(partition: &Partition, input: Arc<Segment>) -> Self {
        let (info, interval) = (input.info(), partition.config().index_interval_bytes);
        let (base, generation) = (info.base_offset(), info.generation + 1);
        let staged = Segment::create(&partition.files, &partition.dir, base, generation, interval);
        Self { staged, inputs: vec![input], is_changed: false }
    }

    /// Takes in the next segment too, if the two together would not have had to roll.
    pub(super) fn merge(&mut self, input: &Arc<Segment>, limits: SegmentLimits) -> bool {
        let (staged, next) = (self.staged.info(), input.info());
        let span = next.last_appended_at.since(self.inputs[0].info().first_appended_at);
        let fits = staged.bytes() + next.bytes() <= limits.bytes
            && limits.age.is_none_or(|limit| span < limit)
            && staged.can_index(next.bytes(), next.next_offset());
        if fits {
            self.inputs.push(input.clone());
            self.is_changed = true;
        }
        fits
    }

    pub(super) fn append(&self, header: &BatchHeader, batch: Bytes) {
        self.staged.append(header, batch, Default::default());
    }

    pub(super) fn write_out(&self, partition: &Partition) -> Result<(), ReadError> {
        // A deleted topic's directory may already belong to another.
        let _turn = partition.has_directory.lock();
        if partition.is_deleted() || partition.is_metadata_only() {
            Err(ReadError::Deleted)
        } else {
            Ok(self.staged.write_out()?)
        }
    }

    pub(super) fn discard(self) -> Result<(), SegmentError> {
        self.staged.retire()
    }

    /// Puts the output in its inputs' place, for readers now and on disk at the next checkpoint.
    ///
    /// False if retention removed an input meanwhile, in which case nothing has changed.
    pub(super) fn swap_in(
        self,
        partition: &Partition,
        replacements: u32,
    ) -> Result<bool, ReadError> {
        if !self.is_changed {
            return Ok(self.discard().map(|()| true)?);
        }
        let (first, last) = (self.inputs[0].info(), self.inputs[self.inputs.len() - 1].info());
        self.staged.backdate(first.first_appended_at..=last.last_appended_at);
        self.staged.seal();
        let bytes = self.staged.info().bytes();
        let written = if bytes == 0 {
            self.staged.retire().map_err(Into::into)
        } else {
            self.write_out(partition)
        };
        if let Err(error) = written {
            _ = self.discard();
            return Err(error);
        }

        let mut state = partition.state.write();
        // Unless all were replaced, only the mark takes segments away, and the oldest first.
        let start = state.sealed.iter().position(|it| Arc::ptr_eq(it, &self.inputs[0]));
        let Some(start) = start.filter(|_| state.replacements == replacements) else {
            drop(state);
            return Ok(self.discard().map(|()| false)?);
        };
        state.sealed.drain(start..start + self.inputs.len());
        if bytes > 0 {
            state.sealed.insert(start, Arc::new(self.staged));
        }
        state.sealed_bytes += bytes;
        state.sealed_bytes -= self.inputs.iter().map(|input| input.info().bytes()).sum::<u64>();
        state.garbage.extend(self.inputs);
        Ok(true)
    }
}
