//! The logs' way to the journal and back. Whatever queues up during one sync shares the next.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lowwater_journal::{Entry, EntryId, Lsn};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::logs::{NOTES_SHARD, Note, Write};
use super::{Content, LogId};
use crate::committer::Committer;
use crate::shared::Shared;
use crate::{ShardId, StoreError};

const RETRY_AFTER: Duration = Duration::from_millis(250);
/// How long a deadline waits for the other nodes to have an entry, and then for it to be purged.
const PURGE_GRACE: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(50);

impl Shared {
    fn journal_writes(
        &self,
        committer: &mut Committer,
        writes: &[Write],
        has_records: bool,
    ) -> Result<(), StoreError> {
        self.check_not_failed()?;
        let lsns = committer.journal.next_lsn().0..;
        for (lsn, write) in lsns.clone().zip(writes) {
            match write {
                Write::Entry(id, bytes) => committer.group.push(*id, bytes.clone()),
                Write::Note(note) => {
                    let bytes = rmp_serde::to_vec(note).expect("a note can be encoded into memory");
                    let id = EntryId { shard: NOTES_SHARD, term: 0, index: lsn };
                    committer.group.push(id, bytes.into());
                }
            }
        }
        if has_records {
            committer.oldest_record_at.get_or_insert_with(|| self.now().at);
        }
        committer.append_group()?;
        self.meters.group_commands.observe(writes.len() as f64);
        committer.sync()?;
        let has_note = writes.iter().any(|write| matches!(write, Write::Note(Note::Set(..))));
        if has_note {
            committer.journal.vouch().map_err(|error| self.note_error(error.into()))?;
        }

        assert!(
            committer.is_synced(),
            "an entry counts towards a majority only once it is durable"
        );
        let (disk, durable) = (&*self.environment.disk, committer.journal.durable_lsn());
        committer.witness.record(disk, &self.layout.witness, durable, has_note);

        let mut logs = self.logs.lock();
        for (lsn, write) in lsns.zip(writes) {
            if let Write::Entry(id, bytes) = write {
                logs.note_journalled(*id, bytes.len(), Lsn(lsn));
            }
        }
        logs.shrink_cache(self.sizing.memory_bytes);
        Ok(())
    }

    /// Has the logs purged of what lies below `end`, by force if a node is slow to take it.
    pub(crate) async fn give_up_logs_below(&self, end: Lsn) {
        let began = Instant::now();
        while self.logs.lock().first_lsn().is_some_and(|first| first < end) {
            if began.elapsed() >= 2 * PURGE_GRACE {
                // What is not applied yet is erased when a later checkpoint releases it.
                return;
            } else if began.elapsed() >= PURGE_GRACE {
                self.logs.lock().overdue_below = end;
            }
            sleep(LOOK_EVERY).await;
        }
    }
}

/// A write that fails is tried until it succeeds, since a log can have no hole.
async fn write_durably(
    shared: &Arc<Shared>,
    writes: Arc<[Write]>,
    bytes: u64,
    has_records: bool,
) -> Result<(), StoreError> {
    let mut is_failing = false;
    loop {
        let (this, writes) = (shared.clone(), writes.clone());
        let write = move |it: &mut Committer| this.journal_writes(it, &writes, has_records);
        match shared.control_sized(Some(bytes), write).await? {
            Err(error @ (StoreError::DiskFull | StoreError::Io(_))) => {
                if !std::mem::replace(&mut is_failing, true) {
                    tracing::error!(%error, "cannot write to the journal, and tries again");
                }
                sleep(RETRY_AFTER).await;
            }
            outcome => return outcome,
        }
    }
}

pub(super) async fn keep_writing(shared: Arc<Shared>, due: Arc<Notify>) {
    loop {
        due.notified().await;
        let (writes, waiters, has_records, is_closed) = {
            let queue = &mut shared.logs.lock().queue;
            let mut writes = std::mem::take(&mut queue.writes);
            if !writes.is_empty() && !queue.applied.is_empty() {
                let applied = std::mem::take(&mut queue.applied);
                writes.push(Write::Note(Note::Applied(applied.into_iter().collect())));
            }
            let has_records = std::mem::take(&mut queue.has_records);
            (writes, std::mem::take(&mut queue.waiters), has_records, queue.is_closed)
        };
        let size =
            |write: &Write| if let Write::Entry(_, it) = write { it.len() as u64 } else { 0 };
        let bytes = writes.iter().map(size).sum();

        shared.load.queued_bytes.fetch_add(bytes, Relaxed);
        let outcome = match writes.is_empty() {
            true => Ok(()),
            false => write_durably(&shared, writes.into(), bytes, has_records).await,
        };
        shared.load.queued_bytes.fetch_sub(bytes, Relaxed);
        shared.load.relief.notify_waiters();
        waiters.into_iter().for_each(|waiter| waiter(outcome.clone()));
        if is_closed {
            return;
        }
    }
}

/// Those of a shard's entries with these indexes that stand in the journal.
pub(super) async fn read_back(
    shared: &Arc<Shared>,
    shard: ShardId,
    indexes: Range<u64>,
) -> Result<Vec<(LogId, Content)>, StoreError> {
    let wanted = indexes.clone();
    let entries = shared.control(move |it| it.journal.read(shard.0, wanted)).await??;
    let decode = |Entry { id, payload, .. }| {
        // A copy, since the payload shares the buffer of its whole group.
        let content = Content::decode(payload.to_vec().into()).ok()?;
        Some((LogId { term: id.term, index: id.index }, content))
    };
    let found = Vec::from_iter(entries.into_iter().filter_map(decode));
    let is_lost = |index| {
        let logs = shared.logs.lock();
        let id = logs[shard].id_at(index).filter(|_| logs[shard].cached(index).is_none());
        id.is_some_and(|id| found.binary_search_by_key(&id.index, |it| it.0.index).is_err())
    };
    if let Some(index) = indexes.into_iter().find(|index| is_lost(*index)) {
        let fault = format!("the journal lacks entry {index} of shard {}", shard.0);
        return Err(StoreError::Io(Arc::new(std::io::Error::other(fault))));
    }
    Ok(found)
}
