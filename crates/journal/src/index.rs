//! Where each shard's entries lie, and which of them are superseded.
//!
//! A run is a stretch of one file in which a shard's indexes only rise. There is about one for
//! each shard and MiB, and a shard's runs are in order of both index and LSN.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::{Entry, EntryId, Lsn};

/// Bounds how far a read scans for its first entry.
const RUN_BYTES: u64 = 1 << 20;

#[derive(Debug)]
pub(crate) struct Run {
    pub generation: u64,
    /// The positions of the first and the last group with an entry of the run.
    pub first_position: u64,
    pub last_position: u64,
    first_lsn: Lsn,
    first_index: u64,
    last_index: u64,
}

impl Run {
    /// Whether an entry of this run's shard is one of the run's, and still stands.
    pub fn holds(&self, entry: &Entry, index: &Index) -> bool {
        index.run_of(entry).is_some_and(|run| run.first_lsn == self.first_lsn)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Index {
    shards: BTreeMap<u16, Vec<Run>>,
}

impl Index {
    /// Notes the newest entry, whose group lies at `position`.
    pub fn add(&mut self, id: EntryId, lsn: Lsn, generation: u64, position: u64) {
        let runs = self.shards.entry(id.shard).or_default();
        let mut superseded = false;
        while runs.pop_if(|run| run.first_index >= id.index).is_some() {
            superseded = true;
        }
        if let Some(run) = runs.last_mut() {
            if run.last_index >= id.index {
                run.last_index = id.index - 1;
            } else if !superseded
                && run.generation == generation
                && position - run.first_position < RUN_BYTES
            {
                (run.last_index, run.last_position) = (id.index, position);
                return;
            }
        }
        runs.push(Run {
            generation,
            first_position: position,
            last_position: position,
            first_lsn: lsn,
            first_index: id.index,
            last_index: id.index,
        });
    }

    /// The run that an entry belongs to, or `None` if it is superseded.
    pub fn run_of(&self, entry: &Entry) -> Option<&Run> {
        let runs = self.shards.get(&entry.id.shard)?;
        let run = runs[..runs.partition_point(|run| run.first_lsn <= entry.lsn)].last()?;
        (entry.id.index <= run.last_index).then_some(run)
    }

    /// The runs that may hold some of these indexes.
    pub fn runs(&self, shard: u16, indexes: &Range<u64>) -> impl Iterator<Item = &Run> {
        let runs = self.shards.get(&shard).map_or(&[][..], Vec::as_slice);
        let rest = &runs[runs.partition_point(|run| run.last_index < indexes.start)..];
        rest.iter().take_while(|run| run.first_index < indexes.end)
    }

    pub fn forget_before(&mut self, generation: u64) {
        self.shards.retain(|_, runs| {
            runs.retain(|run| run.generation >= generation);
            !runs.is_empty()
        });
    }
}
