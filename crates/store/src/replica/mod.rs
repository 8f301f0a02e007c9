//! A store as one node of a cluster. Consensus is elsewhere; this keeps its logs and applies them.
//!
//! ```text
//! append ──> each shard's log ──> journal, one sync for all shards
//!                  └── once a majority has it ──> apply ──> receipts
//! ```
//!
//! - A log is the journal's entries of one shard. A checkpoint keeps the journal from the oldest
//!   entry that any log still has.
//! - Entries, cuts and notes reach the disk in the order in which they were given.
//! - Only committed entries are applied, so a snapshot or a segment never holds anything else.
//! - Purging is not journalled. After a start a log may reach further back than it did.

mod apply;
mod copy;
mod detach;
mod doubt;
mod log;
mod logs;
mod parcel;
mod witness;
mod writer;

pub(crate) use witness::Witness;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use lowwater_record::Timestamp;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

pub use apply::Receipt;
pub(crate) use apply::Replication;
pub use copy::{CopyError, ShardCopy, ShardImage};
pub use detach::DetachError;
pub(crate) use doubt::judge_end;
pub use log::LogId;
pub(crate) use logs::{Logs, NOTES_SHARD, Notes};
pub use parcel::{Content, Parcel, Sender, Tag};

use crate::recovery::Purpose;
use crate::shared::Shared;
use crate::{Environment, OpenError, Options, Shard, ShardId, Store, StoreError};

/// What commands and copies have changed that a broker keeps its own view of.
#[derive(Debug, Default)]
pub struct Changes {
    pub topics: BTreeSet<Arc<str>>,
    pub users: BTreeSet<Arc<str>>,
    /// A shard was replaced, so anything may have changed.
    pub is_sweeping: bool,
}

/// How a shard begins in a new cluster.
pub struct Beginning {
    /// Its members, in the form that consensus gives them.
    pub members: Bytes,
    /// Whether this node holds its records.
    pub is_held: bool,
}

/// A store whose shards are changed by their Raft logs alone. Nothing is proposed to it directly.
pub struct Replica {
    store: Arc<Store>,
    last_alive_at: Timestamp,
    write_due: Arc<Notify>,
    changes: Mutex<Changes>,
    changed: Notify,
}

impl Replica {
    /// Opens a data directory. One that is new, or that of a lone broker, stays so until it is enlisted.
    pub async fn open(
        environment: Environment,
        dir: &Path,
        options: Options,
    ) -> Result<Self, OpenError> {
        Self::open_for(Purpose::Node, environment, dir, options).await
    }

    async fn open_for(
        purpose: Purpose,
        environment: Environment,
        dir: &Path,
        options: Options,
    ) -> Result<Self, OpenError> {
        let (store, last_alive_at) = Store::start(environment, dir, options, purpose).await?;
        let write_due = Arc::new(Notify::new());
        let store = Arc::new(store);
        let writing = writer::keep_writing(store.shared.clone(), write_due.clone());
        tokio::spawn(store.shared.clone().supervise(writing));
        let changes = Mutex::new(Changes { is_sweeping: true, ..Changes::default() });
        Ok(Self { store, last_alive_at, write_due, changes, changed: Notify::new() })
    }

    /// The store, for all but proposing.
    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    fn shared(&self) -> &Arc<Shared> {
        &self.store.shared
    }

    /// The last moment before this start at which the node is known to have been running.
    pub fn last_alive_at(&self) -> Timestamp {
        self.last_alive_at
    }

    /// Makes the directory that of a cluster's node, with this note. Unless it
    /// `keeps_state`, its shards become empty outlines, which is only for one with no partitions.
    pub async fn enlist(&self, note: (&str, Bytes), keeps_state: bool) -> Result<(), StoreError> {
        {
            let mut shards = self.shared().shards.write();
            let known_keys = shards.known_keys();
            for id in ShardId::all().filter(|_| !keeps_state) {
                shards[id].memos.leave();
                shards[id] = Shard::default();
                shards[id].memos.join(&known_keys, id);
                shards[id].is_outline = id != ShardId::METADATA;
            }
            if !keeps_state {
                self.store.timekeeper().forget_uptime();
            }
            *self.shared().logs.lock() = Logs::new(Some(BTreeMap::from([(note.0.into(), note.1)])));
        }
        self.store.checkpoint().await
    }

    /// Starts every log as if a first entry had been applied and purged, so that a node that comes
    /// later is given the state. The note is durable together with that.
    pub async fn found(
        &self,
        note: (&str, Bytes),
        placement: Bytes,
        beginning: impl Fn(ShardId) -> Beginning,
    ) -> Result<(), StoreError> {
        {
            let mut shards = self.shared().shards.write();
            for id in ShardId::all() {
                let (shard, Beginning { members, is_held }) = (&mut shards[id], beginning(id));
                // A one-node broker may have given out offsets that a crash then took back.
                shard.term += 1;
                let first = LogId { term: shard.term, index: 0 };
                shard.replication = Replication::beginning_at(first, members);
                shard.is_outline = !is_held && id != ShardId::METADATA;
            }
            shards[ShardId::METADATA].replication.placement = placement;
            let mut logs = self.shared().logs.lock();
            logs.remember(note.0, note.1);
            logs.fit_to(&shards);
        }
        self.store.checkpoint().await
    }

    /// What was last noted under a name.
    pub fn note(&self, name: &str) -> Option<Bytes> {
        self.shared().logs.lock().note(name)
    }

    /// Keeps something that is this node's own, such as a vote. When this returns it is durable and
    /// vouched for, so damage to it cannot pass for a torn write.
    pub async fn set_note(&self, name: &str, value: Bytes) -> Result<(), StoreError> {
        self.write_and_wait(|logs| logs.set_note(name, value)).await
    }

    /// Returns once the change and all before it are durable.
    async fn write_and_wait(&self, change: impl FnOnce(&mut Logs)) -> Result<(), StoreError> {
        let (reply, written) = oneshot::channel();
        self.write(change, |outcome| _ = reply.send(outcome));
        written.await.unwrap_or_else(|_| Err(self.shared().why_unanswered()))
    }

    fn write(
        &self,
        change: impl FnOnce(&mut Logs),
        then: impl FnOnce(Result<(), StoreError>) + Send + 'static,
    ) {
        let mut logs = self.shared().logs.lock();
        if let Err(error) = self.store.check_running() {
            drop(logs);
            return then(Err(error));
        }
        change(&mut logs);
        logs.queue.waiters.push(Box::new(then));
        drop(logs);
        self.write_due.notify_one();
    }

    /// The last entry that was purged from a shard's log, and the last that it has or had.
    pub fn log_bounds(&self, shard: ShardId) -> (Option<LogId>, Option<LogId>) {
        let logs = self.shared().logs.lock();
        (logs[shard].purged(), logs[shard].last())
    }

    /// Adds entries to a shard's log. They can be read at once, and `then` is told when they are
    /// durable. On a full disk that waits; an error means that the store has stopped.
    pub fn append(
        &self,
        shard: ShardId,
        entries: impl IntoIterator<Item = (LogId, Content)>,
        then: impl FnOnce(Result<(), StoreError>) + Send + 'static,
    ) {
        let append = |logs: &mut Logs| {
            entries.into_iter().for_each(|(id, content)| logs.append(shard, id, content));
        };
        self.write(append, then);
    }

    /// Takes the entries from this index on out of a shard's log.
    pub fn truncate(&self, shard: ShardId, from: u64) {
        self.write(|logs| logs.truncate(shard, from), drop);
    }

    /// Lets go of a shard's entries up to this one.
    pub fn purge(&self, shard: ShardId, through: LogId) {
        self.shared().logs.lock()[shard].purge(through);
    }

    /// The last entry that a shard's log should let go of: all through `unneeded`, what lies more
    /// than `cap_bytes` back in the journal, and what is past a deadline or, on a holder, lacks records.
    pub fn purgeable(&self, shard: ShardId, unneeded: Option<u64>, cap_bytes: u64) -> Option<u64> {
        let shared = self.shared();
        let (applied, is_outline) = {
            let shard = &shared.shards.read()[shard];
            (shard.applied()?.index, shard.is_outline)
        };
        let logs = shared.logs.lock();
        let forced = logs.overdue(shard, cap_bytes.min(shared.sizing.max_held_bytes));
        let stripped = logs[shard].last_stripped().filter(|_| !is_outline);
        let through = unneeded.max(forced).max(stripped)?.min(applied);
        logs[shard].purged().is_none_or(|purged| purged.index < through).then_some(through)
    }

    /// Whether this node has all of a shard's records, in its segments and in its log.
    pub fn is_whole(&self, shard: ShardId) -> bool {
        let is_outline = self.store.shards()[shard].is_outline;
        !is_outline && self.shared().logs.lock()[shard].last_stripped().is_none()
    }

    /// The entries that a shard's log has of these indexes. Past the first, they end at `max_bytes`.
    pub async fn read(
        &self,
        shard: ShardId,
        indexes: Range<u64>,
        max_bytes: u64,
    ) -> Result<Vec<(LogId, Content)>, StoreError> {
        let mut stored = Vec::new();
        loop {
            let found = self.shared().logs.lock()[shard].read(&indexes, max_bytes, &stored);
            match found {
                Ok(entries) => return Ok(entries),
                // The log may change meanwhile, so it is asked again.
                Err(missing) => stored = writer::read_back(self.shared(), shard, missing).await?,
            }
        }
    }

    /// Waits until this node can take more records, and refuses if it cannot write them.
    pub async fn wait_for_room(&self) -> Result<(), StoreError> {
        self.shared().check_writable()?;
        self.shared().wait_for_room(true).await
    }

    /// Whether the disk has room for the records that may come before other nodes hear otherwise.
    /// Blocks on the disk.
    pub fn has_space(&self) -> bool {
        let shared = self.shared();
        shared.check_space(shared.sizing.reserve_bytes, u64::MAX).is_ok()
    }

    /// How much this node may keep in memory on the way to the logs.
    pub fn memory_bytes(&self) -> u64 {
        self.shared().sizing.memory_bytes
    }

    /// How much of the journal the logs keep.
    pub fn log_bytes(&self) -> u64 {
        self.shared().logs.lock().bytes()
    }

    /// Stops the store, as a failed sync does.
    pub fn fail(&self, cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> StoreError {
        self.shared().note_error(StoreError::Failed(cause.into().into()))
    }

    /// Makes a task one whose panic stops the store.
    pub fn supervise<T: Future<Output = ()>>(&self, task: T) -> impl Future<Output = ()> + use<T> {
        self.shared().clone().supervise(task)
    }

    /// Passes an error on, having stopped the store if it was a failed sync.
    pub fn note_error(&self, error: StoreError) -> StoreError {
        self.shared().note_error(error)
    }

    fn note_change(&self, change: impl FnOnce(&mut Changes)) {
        change(&mut self.changes.lock());
        self.changed.notify_one();
    }

    /// What has changed since this was last called.
    pub fn take_changes(&self) -> Changes {
        std::mem::take(&mut self.changes.lock())
    }

    /// Resolves when there may be changes to take. For one task only.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Waits while more is applied than can be written out.
    async fn wait_for_write_out(&self) -> Result<(), StoreError> {
        let shared = self.shared();
        loop {
            let relief = shared.load.relief.notified();
            if shared.partitions.unwritten_bytes() < shared.sizing.memory_bytes {
                return Ok(());
            }
            shared.check_running()?;
            relief.await;
        }
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.shared().logs.lock().queue.is_closed = true;
        self.write_due.notify_one();
    }
}
