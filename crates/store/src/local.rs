//! The logs of a broker that runs alone. An entry is committed once it is in the journal.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use lowwater_journal::{CommitGroup, Entry, EntryId, Location, Lsn};
use lowwater_partition::PartitionManager;
use lowwater_state::{BatchOutcome, Content, Decoded, LogId, Notes, Sender, ShardId, Shards, Tag};

use crate::queue::{Job, Submission};
use crate::shared::Shared;
use crate::{Logs, OpenError, Part, Proposer, Reply, ShardLog, Store, StoreError, Urgency};

/// One sender's way to the committer.
struct Local {
    shared: Arc<Shared>,
    sender: Sender,
}

impl Proposer {
    /// For a store that was opened with [`LocalLogs`].
    pub fn local(store: &Arc<Store>, sender: Sender) -> Self {
        Self::new(store.clone(), Arc::new(Local { shared: store.shared.clone(), sender }))
    }
}

impl ShardLog for Local {
    fn sender(&self) -> Sender {
        self.sender
    }

    fn propose(&self, parts: Vec<Part>, urgency: Urgency) -> Result<(), StoreError> {
        let bytes = parts.iter().map(|it| it.encoded.bytes() as u64).sum();
        let (sender, brings_records) =
            (self.sender, parts.iter().any(|it| it.encoded.has_records()));
        self.shared.queue.push(Job::Commit(Submission {
            sender,
            parts,
            urgency,
            bytes,
            brings_records,
        }));
        Ok(())
    }

    fn barrier(&self) -> BoxFuture<'static, Result<(), StoreError>> {
        let (shared, answer) = (self.shared.clone(), self.shared.queue_control(|_| ()));
        Box::pin(async move { answer.await.map_err(|_| shared.why_unanswered()) })
    }

    fn catch_up(&self, _: &[ShardId]) -> BoxFuture<'_, Result<(), StoreError>> {
        Box::pin(async { Ok(()) })
    }

    fn may_lag(&self) -> bool {
        false
    }

    fn check_open(&self) -> Result<(), StoreError> {
        self.shared.check_running()
    }
}

/// The committer's part: it gives each entry its place before the write, and applies it after.
pub(crate) struct Sequencer {
    /// The place of each shard's last entry, under the term that its next one will have.
    last_entries: Vec<LogId>,
    /// The entries of the group under way.
    sequenced: Vec<(ShardId, LogId)>,
    /// Who waits for the appends that a shard has deferred, by shard and index.
    deferred: BTreeMap<(ShardId, u64), Reply>,
}

impl Sequencer {
    /// Offsets that were never synced may be given out again, so an unclean start `is_new_term`.
    pub(crate) fn new(shards: &Shards, is_new_term: bool) -> Self {
        let last_entries = shards.iter().map(|(_, shard)| shard.last_local_entry());
        let raise = |id: LogId| LogId { term: id.term + u64::from(is_new_term), ..id };
        let last_entries = last_entries.map(raise).collect();
        Self { last_entries, sequenced: Vec::new(), deferred: BTreeMap::new() }
    }

    /// Adds an entry to `group` for each part.
    pub(crate) fn sequence(&mut self, submissions: &mut [Submission], group: &mut CommitGroup) {
        for Submission { sender, parts, .. } in submissions {
            for Part { shard, encoded, .. } in parts {
                let id = &mut self.last_entries[usize::from(shard.0)];
                id.index += 1;
                self.sequenced.push((*shard, *id));
                // Apply numbers each batch in place, which it can do only as its sole owner.
                let encoded = std::mem::take(encoded);
                let (head, (pieces, tail)) =
                    (Tag::local(*sender, *id).head(encoded.has_records()), encoded.pieces());
                let id = EntryId { shard: shard.0, term: id.term, index: id.index };
                group.push_pieces(id, &head, pieces, tail);
            }
        }
    }

    /// After a write that failed: takes back the places that were given.
    pub(crate) fn undo(&mut self) {
        for (shard, _) in self.sequenced.drain(..) {
            self.last_entries[usize::from(shard.0)].index -= 1;
        }
    }

    /// Whether publishing may answer an append of an earlier group.
    pub(crate) fn has_deferred(&self) -> bool {
        !self.deferred.is_empty()
    }

    /// Applies what was written, which shows it to readers, and then answers its proposers.
    pub(crate) fn publish(&mut self, submissions: &mut Vec<Submission>, shared: &Shared) {
        let mut answers = Vec::with_capacity(self.sequenced.len());
        let parts = submissions
            .drain(..)
            .flat_map(|it| it.parts.into_iter().map(move |part| (it.sender, part)));
        let mut shards = shared.shards.write();
        for ((sender, part), (shard, id)) in parts.zip(self.sequenced.drain(..)) {
            let (entry, mut reply) =
                (Decoded::Batch(Tag::local(sender, id), part.commands), Some(part.reply));
            shared.apply(&mut shards[shard], id, entry, |BatchOutcome { tag, outcomes }| {
                let own = reply.take_if(|_| tag.number == id.index);
                answers.extend(
                    own.or_else(|| self.deferred.remove(&(shard, tag.number))).zip(outcomes),
                );
            });
            self.deferred.extend(reply.map(|reply| ((shard, id.index), reply)));
        }
        // A thread that a reply wakes may take this core, and would then wait for the lock.
        drop(shards);
        answers.into_iter().for_each(|(reply, outcomes)| reply.send(Ok(outcomes)));
    }
}

/// Logs whose every entry in the journal is committed.
pub struct LocalLogs;

impl Logs for LocalLogs {
    fn load(&self, dir: &Path, _: Lsn, notes: Option<Notes>) -> Result<(), OpenError> {
        notes.map_or(Ok(()), |_| Err(OpenError::Clustered(dir.to_owned())))
    }

    fn replay(
        &self,
        shards: &mut Shards,
        manager: &PartitionManager,
        entry: &Entry,
        _: Option<Location>,
    ) -> Result<(), String> {
        let id = LogId { term: entry.id.term, index: entry.id.index };
        let shard = ShardId::all().find(|it| it.0 == entry.id.shard);
        let shard = shard.filter(|it| shards[*it].last_local_entry().index + 1 == id.index);
        let shard = shard.ok_or_else(|| format!("{:?} does not follow the snapshot", entry.id))?;
        let decoded = match Content::decode(id, entry.payload.clone())? {
            batch @ Content::Batch(_) => Decoded::new(batch, true)?,
            _ => return Err("it is an entry of a Raft log".into()),
        };
        // A refusal was the answer the first time too.
        shards[shard].apply(id, decoded, manager, drop);
        Ok(())
    }
}
