//! Which entries a recovery leaves out, because a later one of their shard has superseded them.

use std::collections::BTreeMap;

use crate::{Entry, EntryId, Lsn};

/// A stretch of the journal in which one shard's indexes only rise.
#[derive(Debug)]
struct Run {
    first_lsn: Lsn,
    first_index: u64,
    /// Its entries with later indexes are superseded.
    last_index: u64,
}

/// Each shard's runs, in order of both index and LSN.
#[derive(Debug, Default)]
pub(crate) struct Index {
    shards: BTreeMap<u16, Vec<Run>>,
}

impl Index {
    /// Notes the newest entry.
    pub fn add(&mut self, id: EntryId, lsn: Lsn) {
        let runs = self.shards.entry(id.shard).or_default();
        let mut supersedes = false;
        while runs.pop_if(|run| run.first_index >= id.index).is_some() {
            supersedes = true;
        }
        match runs.last_mut() {
            Some(run) if run.last_index >= id.index => run.last_index = id.index - 1,
            Some(run) if !supersedes => return run.last_index = id.index,
            _ => {}
        }
        runs.push(Run { first_lsn: lsn, first_index: id.index, last_index: id.index });
    }

    /// Whether no later entry has superseded this one.
    pub fn stands(&self, entry: &Entry) -> bool {
        let runs = self.shards.get(&entry.id.shard).map_or(&[][..], Vec::as_slice);
        let run = runs[..runs.partition_point(|run| run.first_lsn <= entry.lsn)].last();
        run.is_some_and(|run| entry.id.index <= run.last_index)
    }
}
