//! All Raft logs of a node and its notes: what waits to be journalled, and what a start finds.
//!
//! Notes lie in the journal as a shard of their own. One kind says how far each shard is applied, so
//! that a start can replay committed entries before it has heard from any leader.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

use bytes::Bytes;
use lowwater_journal::{Entry, EntryId, Lsn};
use lowwater_partition::PartitionManager;
use serde::{Deserialize, Serialize};

use super::apply::Unpacked;
use super::log::{Log, Place};
use super::{Content, LogId};
use crate::{ShardId, Shards, StoreError, plausible};

pub(crate) const NOTES_SHARD: u16 = u16::MAX;
/// What an entry counts for beyond its bytes, so that a cap on those bounds the slots too.
const SLOT_WEIGHT: u64 = 1024;
/// With more than this not known to be committed, a start leaves a shard's entries to its leader.
const MAX_UNAPPLIED_BYTES: u64 = 64 << 20;

pub(crate) type Notes = BTreeMap<String, Bytes>;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Note {
    Set(String, Bytes),
    Applied(Vec<(ShardId, LogId)>),
}

pub(super) enum Write {
    /// With no bytes, it cuts the log.
    Entry(EntryId, Bytes),
    Note(Note),
}

type Waiter = Box<dyn FnOnce(Result<(), StoreError>) + Send>;

#[derive(Default)]
pub(super) struct Queue {
    pub(super) writes: Vec<Write>,
    pub(super) waiters: Vec<Waiter>,
    pub(super) has_records: bool,
    /// What has been applied since the last write.
    pub(super) applied: BTreeMap<ShardId, LogId>,
    pub(super) is_closed: bool,
}

pub(crate) struct Logs {
    /// `None` on a lone broker, which has no logs.
    notes: Option<Notes>,
    shards: Vec<Log>,
    pub(super) queue: Queue,
    position: u64,
    /// Entries below this are past a deadline.
    pub(super) overdue_below: Lsn,
}

impl Logs {
    pub(crate) fn new(notes: Option<Notes>) -> Self {
        let shards = ShardId::all().map(|_| Log::default()).collect();
        Self { notes, shards, queue: Queue::default(), position: 0, overdue_below: Lsn(0) }
    }

    pub(crate) fn are_kept(&self) -> bool {
        self.notes.is_some()
    }

    /// The notes, and the first entry of the journal that a log needs.
    pub(crate) fn capture(&self) -> (Option<Notes>, Option<Lsn>) {
        (self.notes.clone(), self.first_lsn())
    }

    pub(crate) fn first_lsn(&self) -> Option<Lsn> {
        self.shards.iter().filter_map(Log::first_place).map(|place| place.lsn).min()
    }

    pub(super) fn bytes(&self) -> u64 {
        let first = self.shards.iter().filter_map(Log::first_place).map(|it| it.position).min();
        first.map_or(0, |first| self.position - first)
    }

    pub(super) fn note(&self, name: &str) -> Option<Bytes> {
        self.notes.as_ref()?.get(name).cloned()
    }

    pub(super) fn remember(&mut self, name: &str, value: Bytes) {
        self.notes.get_or_insert_default().insert(name.to_owned(), value);
    }

    pub(super) fn set_note(&mut self, name: &str, value: Bytes) {
        self.remember(name, value.clone());
        self.queue.writes.push(Write::Note(Note::Set(name.to_owned(), value)));
    }

    pub(super) fn append(&mut self, shard: ShardId, id: LogId, content: Content) {
        let bytes = content.encode();
        self.queue.has_records |= content.parcel().is_some_and(|parcel| parcel.has_records());
        self[shard].push(id, content, bytes.len());
        let id = EntryId { shard: shard.0, term: id.term, index: id.index };
        self.queue.writes.push(Write::Entry(id, bytes));
    }

    pub(super) fn truncate(&mut self, shard: ShardId, from: u64) {
        self[shard].truncate(from);
        let id = EntryId { shard: shard.0, term: 0, index: from };
        self.queue.writes.push(Write::Entry(id, Bytes::new()));
    }

    pub(super) fn note_journalled(&mut self, id: EntryId, bytes: usize, lsn: Lsn) {
        let place = Place { lsn, position: self.position };
        self.position += (bytes as u64).max(SLOT_WEIGHT);
        if bytes > 0 {
            self[ShardId(id.shard)]
                .note_journalled(LogId { term: id.term, index: id.index }, place);
        }
    }

    /// Leaves the oldest entries to the journal, until those in memory come to `max_bytes`.
    pub(super) fn shrink_cache(&mut self, max_bytes: u64) {
        while self.shards.iter().map(|log| log.cached_bytes).sum::<u64>() > max_bytes {
            let oldest = self.shards.iter_mut().filter_map(|log| Some((log.oldest_cached()?, log)));
            let Some(((_, index), log)) = oldest.min_by_key(|(place, _)| *place) else { return };
            log.forget_contents_through(index);
        }
    }

    /// The last entry of a shard that may no longer keep the journal.
    pub(super) fn overdue(&self, shard: ShardId, cap_bytes: u64) -> Option<u64> {
        self[shard]
            .last_where(|it| self.position - it.position > cap_bytes || it.lsn < self.overdue_below)
    }

    /// Takes in the next entry of the journal, and applies what is then known to be committed.
    pub(crate) fn replay(
        &mut self,
        shards: &mut Shards,
        manager: &PartitionManager,
        Entry { lsn, id, payload }: &Entry,
    ) -> Result<(), String> {
        if id.shard == NOTES_SHARD {
            return match rmp_serde::from_slice(payload).map_err(|error| error.to_string())? {
                Note::Set(name, value) => {
                    self.remember(&name, value);
                    Ok(())
                }
                Note::Applied(all) => all.into_iter().try_for_each(|(shard, committed)| {
                    self.replay_through(shards, manager, check_shard(shard.0)?, committed)
                }),
            };
        }
        let (shard, EntryId { term, index, .. }) = (check_shard(id.shard)?, *id);
        plausible::check_count(term.max(index))?;
        if payload.is_empty() {
            self[shard].truncate(index);
        } else {
            self[shard].push(
                LogId { term, index },
                Content::decode(payload.clone())?,
                payload.len(),
            );
        }
        self.note_journalled(*id, payload.len(), *lsn);
        let is_applied = shards[shard].applied().is_some_and(|applied| index <= applied.index);
        if is_applied || self[shard].cached_bytes > MAX_UNAPPLIED_BYTES {
            self[shard].forget_contents_through(index);
        }
        Ok(())
    }

    fn replay_through(
        &mut self,
        shards: &mut Shards,
        manager: &PartitionManager,
        shard: ShardId,
        committed: LogId,
    ) -> Result<(), String> {
        let log = &mut self[shard];
        // Only with that very entry are those before it the committed ones.
        if log.id_at(committed.index) != Some(committed) {
            return Ok(());
        }
        while let Some(next) = shards[shard].applied().map(|it| it.index + 1)
            && next <= committed.index
            && let Some((id, content)) = log.id_at(next).zip(log.cached(next))
        {
            let entry = Unpacked::new(content.clone())?;
            if entry.waits_for_directory(&shards[shard], manager) {
                break;
            }
            shards.apply_entry(shard, id, entry, manager)?;
            log.forget_contents_through(next);
        }
        Ok(())
    }

    /// The last step of a start.
    pub(crate) fn fit_to(&mut self, shards: &Shards) {
        for (id, shard) in shards.iter() {
            // What is left shares the buffers of whole groups.
            self[id].forget_contents_through(u64::MAX);
            if let Some(applied) = shard.applied() {
                self[id].fit_to(applied);
            }
        }
    }
}

fn check_shard(number: u16) -> Result<ShardId, String> {
    ShardId::all().find(|it| it.0 == number).ok_or_else(|| format!("there is no shard {number}"))
}

impl Index<ShardId> for Logs {
    type Output = Log;

    fn index(&self, id: ShardId) -> &Log {
        &self.shards[usize::from(id.0)]
    }
}

impl IndexMut<ShardId> for Logs {
    fn index_mut(&mut self, id: ShardId) -> &mut Log {
        &mut self.shards[usize::from(id.0)]
    }
}
