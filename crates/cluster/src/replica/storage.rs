//! Writing, reading and applying a node's Raft logs.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lowwater_disk::{OpenMode, if_present, layout, remove_if_present};
use lowwater_journal::{JournalError, PayloadReader};
use lowwater_partition::Want;
use lowwater_state::{
    BatchOutcome, Changes, Commands, Content, Decoded, LogId, ShardId, ShardSnapshot,
};
use lowwater_store::{Entries, Environment, OpenError, Options, Store, StoreError};
use tokio::sync::oneshot;

use super::doubt::Guard;
use super::log::Stored;
use super::logs::{RaftLogs, State, trace_applied};

const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(50);

/// A store whose shards are changed by their Raft logs alone.
pub struct Replica {
    pub(super) store: Arc<Store>,
    pub(super) logs: Arc<RaftLogs>,
    dir: PathBuf,
}

impl Replica {
    /// Opens a data directory. One that is new, or that of a lone broker, stays so until it is enlisted.
    pub async fn open(
        environment: Environment,
        dir: &Path,
        options: Options,
    ) -> Result<Self, OpenError> {
        let logs = Arc::new(RaftLogs::guarded_by(Guard::new(environment.disk.clone(), dir)));
        let store = Store::open(environment, dir, options, logs.clone()).await?;
        logs.lock().max_cached_bytes = store.memory_bytes();
        Ok(Self { store, logs, dir: dir.into() })
    }

    /// Its store.
    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// What was last noted under a name.
    pub fn note(&self, name: &str) -> Option<Bytes> {
        self.logs.lock().note(name)
    }

    /// The last entry that was purged from a shard's log, and the last that it has or had.
    pub fn log_bounds(&self, shard: ShardId) -> (Option<LogId>, Option<LogId>) {
        let logs = self.logs.lock();
        (logs[shard].purged(), logs[shard].last())
    }

    /// Lets go of a shard's entries up to this one.
    pub fn purge(&self, shard: ShardId, through: LogId) {
        self.logs.lock()[shard].purge(through);
    }

    /// The last entry that a shard's log should let go of: all through `unneeded`, what lies more
    /// than `cap_bytes` back in the journal, and what is past a deadline or, on a replica, lacks records.
    pub fn purgeable(&self, shard: ShardId, unneeded: Option<u64>, cap_bytes: u64) -> Option<u64> {
        let (applied, is_metadata_only) = {
            let shard = &self.store.shards()[shard];
            (shard.applied()?.index, shard.is_metadata_only())
        };
        let logs = self.logs.lock();
        let forced = logs.overdue(shard, cap_bytes.min(self.store.max_pinned_bytes()));
        let stripped = logs[shard].last_stripped().filter(|_| !is_metadata_only);
        let through = unneeded.max(forced).max(stripped)?.min(applied);
        logs[shard].purged().is_none_or(|purged| purged.index < through).then_some(through)
    }

    /// Whether this node has all of a shard's records, in its segments and in its log.
    pub fn is_whole(&self, shard: ShardId) -> bool {
        let is_metadata_only = self.store.shards()[shard].is_metadata_only();
        !is_metadata_only && self.logs.lock()[shard].last_stripped().is_none()
    }

    /// How much of the journal the logs keep.
    pub fn log_bytes(&self) -> u64 {
        self.logs.lock().bytes()
    }

    /// Makes the directory that of a cluster's node, with this note. Unless it `keeps_state`, its
    /// shards become empty metadata replicas, which is only for one with no partitions.
    pub async fn enlist(&self, note: (&str, Bytes), keeps_state: bool) -> Result<(), StoreError> {
        {
            let mut shards = self.store.edit_shards();
            if !keeps_state {
                shards.clear();
                self.store.timekeeper().forget_uptime();
            }
            self.logs.lock().reset(Some(BTreeMap::from([(note.0.into(), note.1)])));
        }
        self.store.checkpoint().await
    }

    /// Starts every log as if a first entry had been applied and purged, so that a node that comes
    /// later is given the state. The note is durable together with that.
    ///
    /// `beginning` gives a shard's members, and whether this node is to keep its records.
    pub async fn found(
        &self,
        note: (&str, Bytes),
        placement: Bytes,
        beginning: impl Fn(ShardId) -> (Bytes, bool),
    ) -> Result<(), StoreError> {
        {
            let mut shards = self.store.edit_shards();
            shards.found_cluster(placement, beginning);
            let mut logs = self.logs.lock();
            logs.remember(note.0, note.1);
            logs.fit_to(&shards);
        }
        self.store.checkpoint().await
    }

    fn write(
        &self,
        change: impl FnOnce(&mut State, &mut Entries),
        then: impl FnOnce(Result<(), StoreError>) + Send + 'static,
    ) {
        if let Err(error) = self.store.check_running() {
            return then(Err(error));
        }
        // Locked until it is queued, so that the journal has the changes in the logs' order.
        let (mut logs, mut write) = (self.logs.lock(), Entries::new(then));
        change(&mut logs, &mut write);
        logs.add_progress(&mut write);
        self.store.append(write);
    }

    /// Returns once the change and all before it are durable.
    async fn write_and_wait(
        &self,
        change: impl FnOnce(&mut State, &mut Entries),
    ) -> Result<(), StoreError> {
        let (reply, written) = oneshot::channel();
        self.write(change, |outcome| _ = reply.send(outcome));
        written.await.unwrap_or(Err(StoreError::Closed))
    }

    /// Keeps something that is this node's own, such as a vote. When this returns it is durable and
    /// vouched for, so damage to it cannot pass for a torn write.
    pub async fn set_note(&self, name: &str, value: Bytes) -> Result<(), StoreError> {
        self.write_and_wait(|logs, write| logs.set_note(write, name, value)).await
    }

    /// Adds entries to a shard's log. They can be read at once, and `then` is told when they are
    /// durable. On a full disk that waits; an error means that the store has stopped.
    pub fn append(
        &self,
        shard: ShardId,
        entries: impl IntoIterator<Item = (LogId, Content)>,
        then: impl FnOnce(Result<(), StoreError>) + Send + 'static,
    ) {
        let append = |logs: &mut State, write: &mut Entries| {
            entries.into_iter().for_each(|(id, content)| logs.append(write, shard, id, content));
        };
        self.write(append, then);
    }

    /// Takes the entries from this index on out of a shard's log.
    pub fn truncate(&self, shard: ShardId, from: u64) {
        self.write(|logs, write| logs.truncate(write, shard, from), drop);
    }

    /// The entries that a shard's log has of these indexes. Past the first, they end at `max_bytes`.
    ///
    /// Those that have left the memory are read by their own bytes, and not on the committer. So a
    /// follower that is far behind costs other writes little.
    pub async fn read(
        &self,
        shard: ShardId,
        indexes: Range<u64>,
        max_bytes: u64,
    ) -> Result<Vec<(LogId, Content)>, StoreError> {
        let mut fetched = Vec::new();
        loop {
            // The log may change during a read of the journal, so it is asked again.
            let found = self.logs.lock()[shard].read(&indexes, max_bytes, &fetched);
            let missing = match found {
                Ok(entries) => return Ok(entries),
                Err(missing) => missing,
            };
            let disk = self.store.environment().disk.clone();
            let read = move || {
                let mut reader = PayloadReader::new(&*disk);
                let read = |Stored { id, location, bytes, crc }| {
                    let payload =
                        reader.read(&location, bytes, crc).map_err(|it| (id, it.into()))?;
                    let content = Content::decode(id, payload).map_err(std::io::Error::other);
                    Ok((id, content.map_err(|it| (id, StoreError::Io(Arc::new(it))))?))
                };
                missing.into_iter().map(read).collect()
            };
            match self.store.environment().blocking(read).await {
                Ok(entries) => fetched = entries,
                Err((id, error)) if self.logs.lock()[shard].id_at(id.index) == Some(id) => {
                    return Err(error);
                }
                // It has been purged, and its file reused.
                Err(_) => {}
            }
        }
    }

    /// Applies a shard's next committed entry, or passes over one that a copy has covered.
    /// Calls for one shard take turns, with each other and with installing a copy.
    ///
    /// `commands` are the entry's, if this node has them from before they were encoded.
    pub async fn apply(
        &self,
        shard: ShardId,
        id: LogId,
        content: Content,
        commands: Option<Commands>,
    ) -> Result<Vec<BatchOutcome>, StoreError> {
        let (store, batch) = (&self.store, content.batch());
        let (applied, keeps_records) = {
            let shard = &store.shards()[shard];
            (shard.applied(), !shard.is_metadata_only())
        };
        if let Some(applied) = applied.filter(|it| it.index >= id.index) {
            let is_same_log = applied == id || applied.index > id.index && applied.term >= id.term;
            assert!(is_same_log, "an applied entry is never replaced: {applied:?}, {id:?}");
            return Ok(Vec::new());
        }
        if batch.is_some_and(|it| it.has_records()) {
            store.wait_for_write_out().await?;
        }
        let entry = match batch.filter(|it| !it.is_stripped()).zip(commands) {
            Some((batch, commands)) => Decoded::Batch(batch.tag(), commands),
            None => Decoded::new(content, keeps_records).map_err(|cause| {
                store.fail(format!(
                    "cannot apply entry {} of shard {} ({cause}); if a later release wrote it, \
                     run that release",
                    id.index, shard.0
                ))
            })?,
        };
        while entry.commands().any(Changes::concern)
            && store.shards()[shard].waits_for_directory(&entry, store.partitions())
        {
            self.free_directories().await?;
        }
        let outcomes = store.apply(shard, id, entry);
        trace_applied(shard, id, &outcomes);
        self.logs.lock().applied.insert(shard, id);
        Ok(outcomes)
    }

    /// Erases the directories of deleted partitions, or waits a moment for another shard to delete one.
    pub(super) async fn free_directories(&self) -> Result<(), StoreError> {
        let is_any = !self.store.partitions().deleted_directories().is_empty();
        if !is_any || self.store.checkpoint().await.is_err() {
            tokio::time::sleep(LOOK_AGAIN_AFTER).await;
        }
        self.store.check_running()
    }

    /// A shard as it is now.
    pub fn image(&self, shard: ShardId) -> ShardSnapshot {
        ShardSnapshot::of(&self.store.shards()[shard]).0
    }

    /// The first of the batches that another node wants. `None` if their segment is gone.
    pub async fn read_wanted(&self, want: Want) -> Result<Option<Bytes>, StoreError> {
        let Some(partition) = self.store.partitions().get(want.partition) else { return Ok(None) };
        Ok(self.store.environment().blocking(move || partition.read_wanted(&want)).await?)
    }

    /// The index that an image must have reached before it can be installed as it is.
    pub fn least_to_install(&self, shard: ShardId, is_metadata_only: bool) -> Option<u64> {
        let applied = self.store.shards()[shard].applied().map(|it| it.index);
        applied.max(self.logs.lock()[shard].last_stripped().filter(|_| !is_metadata_only))
    }

    /// Whether its logs may lack entries that it has acknowledged. Its notes lack none.
    pub async fn is_in_doubt(&self) -> bool {
        let (disk, path) = (self.store.environment().disk.clone(), self.dir.join(layout::IN_DOUBT));
        let look = move || if_present(disk.open(&path, OpenMode::Read));
        !matches!(self.store.environment().blocking(look).await, Ok(None))
    }

    /// Its logs have all such entries again.
    pub async fn end_doubt(&self) -> Result<(), StoreError> {
        self.write_and_wait(|_, _| ()).await?;
        let (disk, path) = (self.store.environment().disk.clone(), self.dir.join(layout::IN_DOUBT));
        // Should a power cut bring the file back, the other nodes are only asked once more.
        let remove =
            move || remove_if_present(&*disk, &path).map_err(JournalError::io("remove", &path));
        Ok(self.store.environment().blocking(remove).await?)
    }
}
