//! All Raft logs of a node and its notes: what is to be journalled, and what a start finds.
//!
//! Notes lie in the journal as a shard of their own. One kind says how far each shard is applied, so
//! that a start can replay committed entries before it has heard from any leader.

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use lowwater_journal::{End, Entry, EntryId, JournalError, Location, Lsn};
use lowwater_partition::PartitionManager;
use lowwater_state::{BatchOutcome, Content, Decoded, LogId, Notes, ShardId, Shards};
use lowwater_store::{Entries, LocalLogs, Logs, OpenError};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::doubt::Guard;
use super::log::{Log, Place};

/// The shard number under which notes are journalled.
pub const NOTES_SHARD: u16 = u16::MAX;
/// What an entry counts for beyond its bytes, so that a cap on those bounds the slots too.
const SLOT_WEIGHT: u64 = 1024;
/// With more than this not known to be committed, a start leaves a shard's entries to its leader.
const MAX_UNAPPLIED_BYTES: u64 = 64 << 20;
/// How long a deadline waits for the other nodes to have an entry, and then for it to be purged.
const PURGE_GRACE: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(50);

#[derive(Debug, Serialize, Deserialize)]
enum Note {
    Set(String, Bytes),
    Applied(Vec<(ShardId, LogId)>),
}

#[derive(Default)]
pub(super) struct State {
    /// `None` until the directory is that of a node. Its entries are then a lone broker's.
    notes: Option<Notes>,
    shards: Vec<Log>,
    /// What has been applied since that was last noted.
    pub(super) applied: BTreeMap<ShardId, LogId>,
    /// Above that of every note that a start replays, so that the next supersedes none.
    next_note_index: u64,
    position: u64,
    /// Entries below this are past a deadline.
    overdue_below: Lsn,
    pub(super) max_cached_bytes: u64,
}

impl State {
    /// Forgets all entries, and has these notes.
    pub(super) fn reset(&mut self, notes: Option<Notes>) {
        (self.notes, self.shards) = (notes, ShardId::all().map(|_| Log::default()).collect());
        self.applied.clear();
    }

    fn first_lsn(&self) -> Option<Lsn> {
        self.shards.iter().filter_map(Log::first_place).map(|place| place.lsn).min()
    }

    pub(super) fn bytes(&self) -> u64 {
        let first = self.shards.iter().filter_map(Log::first_place).map(|it| it.position).min();
        first.map_or(0, |first| self.position - first)
    }

    pub(super) fn note(&self, name: &str) -> Option<Bytes> {
        self.notes.as_ref()?.get(name).cloned()
    }

    /// Leaves the oldest entries to the journal, until those in memory are within their bound.
    fn shrink_cache(&mut self) {
        while self.shards.iter().map(|log| log.cached_bytes).sum::<u64>() > self.max_cached_bytes {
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

    /// Keeps of each log what goes with its shard.
    pub(super) fn fit_to(&mut self, shards: &Shards) {
        for (id, shard) in shards.iter() {
            // What is left shares the buffers of whole groups.
            self[id].forget_contents_through(u64::MAX);
            if let Some(applied) = shard.applied() {
                self[id].fit_to(applied);
            }
        }
    }

    pub(super) fn remember(&mut self, name: &str, value: Bytes) {
        self.notes.get_or_insert_default().insert(name.to_owned(), value);
    }

    fn add_note(&mut self, write: &mut Entries, note: &Note) {
        let bytes = rmp_serde::to_vec(note).expect("a note can be encoded into memory");
        let id = EntryId { shard: NOTES_SHARD, term: 0, index: self.next_note_index };
        self.next_note_index += 1;
        write.entries.push((id, bytes.into()));
    }

    pub(super) fn set_note(&mut self, write: &mut Entries, name: &str, value: Bytes) {
        self.remember(name, value.clone());
        self.add_note(write, &Note::Set(name.to_owned(), value));
        write.needs_mark = true;
    }

    pub(super) fn append(
        &mut self,
        write: &mut Entries,
        shard: ShardId,
        id: LogId,
        content: Content,
    ) {
        let bytes = content.encode();
        write.has_records |= content.batch().is_some_and(|batch| batch.has_records());
        self[shard].push(id, content, bytes.len());
        write.entries.push((EntryId { shard: shard.0, term: id.term, index: id.index }, bytes));
    }

    /// In the journal, an entry with no bytes cuts its shard's log at its index.
    pub(super) fn truncate(&mut self, write: &mut Entries, shard: ShardId, from: u64) {
        self[shard].truncate(from);
        write.entries.push((EntryId { shard: shard.0, term: 0, index: from }, Bytes::new()));
    }

    /// Has a write that is made anyway say how far the shards are applied.
    pub(super) fn add_progress(&mut self, write: &mut Entries) {
        if !write.entries.is_empty() && !self.applied.is_empty() {
            let applied = std::mem::take(&mut self.applied).into_iter().collect();
            self.add_note(write, &Note::Applied(applied));
        }
    }

    fn note_journalled(&mut self, id: EntryId, bytes: usize, lsn: Lsn, location: Option<Location>) {
        let place = Place { lsn, position: self.position };
        self.position += (bytes as u64).max(SLOT_WEIGHT);
        if bytes > 0 {
            let (shard, id) = (ShardId(id.shard), LogId { term: id.term, index: id.index });
            self[shard].note_journalled(id, place, location);
        }
    }

    fn replay(
        &mut self,
        shards: &mut Shards,
        manager: &PartitionManager,
        Entry { lsn, id, payload }: &Entry,
        location: Option<Location>,
    ) -> Result<(), String> {
        if id.shard == NOTES_SHARD {
            self.next_note_index = self.next_note_index.max(id.index.saturating_add(1));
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
        if payload.is_empty() {
            self[shard].truncate(index);
        } else {
            let id = LogId { term, index };
            self[shard].push(id, Content::decode(id, payload.clone())?, payload.len());
        }
        self.note_journalled(*id, payload.len(), *lsn, location);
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
        shard_id: ShardId,
        committed: LogId,
    ) -> Result<(), String> {
        let (log, shard) = (&mut self[shard_id], &mut shards[shard_id]);
        // Only with that very entry are those before it the committed ones.
        if log.id_at(committed.index) != Some(committed) {
            return Ok(());
        }
        while let Some(next) = shard.applied().map(|it| it.index + 1)
            && next <= committed.index
            && let Some((id, content)) = log.id_at(next).zip(log.cached(next))
        {
            let entry = Decoded::new(content.clone(), !shard.is_metadata_only())?;
            if shard.waits_for_directory(&entry, manager) {
                break;
            }
            let mut outcomes = Vec::new();
            shard.apply(id, entry, manager, |it| outcomes.push(it));
            trace_applied(shard_id, id, &outcomes);
            log.forget_contents_through(next);
        }
        Ok(())
    }
}

/// The simulator checks these against those of the other nodes.
pub(super) fn trace_applied(shard: ShardId, id: LogId, outcomes: &[BatchOutcome]) {
    tracing::trace!(shard = shard.0, id.index, id.term, ?outcomes, "applied");
}

/// The Raft logs of one store. By default they are for a trial replay, which touches no file.
#[derive(Default)]
pub struct RaftLogs {
    /// Locked after the shards.
    state: Mutex<State>,
    guard: Option<Guard>,
}

impl RaftLogs {
    pub(super) fn guarded_by(guard: Guard) -> Self {
        Self { state: Mutex::default(), guard: Some(guard) }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}

impl Logs for RaftLogs {
    fn load(&self, _: &Path, lsn: Lsn, notes: Option<Notes>) -> Result<(), OpenError> {
        *self.lock() = State { next_note_index: lsn.0, ..State::default() };
        self.lock().reset(notes);
        Ok(())
    }

    fn judge_end(&self, end: End<'_>) -> Result<(), JournalError> {
        let is_node = self.lock().notes.is_some();
        self.guard.as_ref().filter(|_| is_node).map_or(Ok(()), |guard| guard.judge_end(end))
    }

    fn replay(
        &self,
        shards: &mut Shards,
        manager: &PartitionManager,
        entry: &Entry,
        location: Option<Location>,
    ) -> Result<(), String> {
        match &mut *self.lock() {
            State { notes: None, .. } => LocalLogs.replay(shards, manager, entry, location),
            state => state.replay(shards, manager, entry, location),
        }
    }

    fn end_replay(&self, shards: &Shards) {
        self.lock().fit_to(shards);
    }

    fn note_durable(&self, writes: &[Entries], mut lsn: Lsn, mut location: Location) {
        let mut state = self.lock();
        for (id, payload) in writes.iter().flat_map(|write| &write.entries) {
            let location = location.advance(payload.len());
            if id.shard != NOTES_SHARD {
                state.note_journalled(*id, payload.len(), lsn, Some(location));
            }
            lsn.0 += 1;
        }
        state.shrink_cache();
        drop(state);
        let has_note = writes.iter().any(|write| write.needs_mark);
        self.guard.iter().for_each(|guard| guard.note_durable(lsn, has_note));
    }

    fn notes(&self) -> Option<Notes> {
        self.lock().notes.clone()
    }

    fn first_needed(&self) -> Option<Lsn> {
        self.lock().first_lsn()
    }

    /// Has the logs purged, by force if a node is slow to take their entries.
    fn let_go_below(&self, end: Lsn) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let began = Instant::now();
            // What is not applied in time is erased when a later checkpoint releases it.
            while self.first_needed().is_some_and(|it| it < end)
                && began.elapsed() < 2 * PURGE_GRACE
            {
                if began.elapsed() >= PURGE_GRACE {
                    self.lock().overdue_below = end;
                }
                sleep(LOOK_EVERY).await;
            }
        })
    }
}

fn check_shard(number: u16) -> Result<ShardId, String> {
    ShardId::all().find(|it| it.0 == number).ok_or_else(|| format!("there is no shard {number}"))
}

impl Index<ShardId> for State {
    type Output = Log;

    fn index(&self, id: ShardId) -> &Log {
        &self.shards[usize::from(id.0)]
    }
}

impl IndexMut<ShardId> for State {
    fn index_mut(&mut self, id: ShardId) -> &mut Log {
        &mut self.shards[usize::from(id.0)]
    }
}
