//! The store's handle: starting it, looking at it, and stopping it.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lowwater_disk::Space;
use lowwater_partition::PartitionManager;
use lowwater_record::Timestamp;
use lowwater_state::{Changes, KnownKeys, Now, Shards, Timeline};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tokio::sync::Notify;
use tokio::task::JoinHandle;

use crate::admission::Load;
use crate::committer::Committer;
use crate::queue::Queue;
use crate::recovery::recover;
use crate::shared::Shared;
use crate::{
    BackupError, Base, Environment, JournalPin, Logs, Meters, OpenError, StoreError, Timekeeper,
};

/// How much may be outstanding.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// A checkpoint is taken after this much journal, or after the interval if that comes first.
    pub checkpoint_bytes: u64,
    pub checkpoint_interval: Duration,
    /// Records wait while this much is queued or not yet written to its segments.
    pub memory_bytes: u64,
    /// If the journal is shipped: how much of it is kept while no [`JournalPin`] is alive.
    pub archive_cap_bytes: Option<u64>,
}

/// Stops the store when the committer ends, so that a bug in it cannot leave clients waiting.
struct StopOnDrop(Arc<Shared>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        let cause =
            std::io::Error::other("the task that commits has ended; start the broker again");
        self.0.stop(StoreError::Failed(Arc::new(cause)));
        self.0.queue.take(&mut Vec::new());
        self.0.has_committer_ended.send_replace(true);
    }
}

struct Workers {
    committer: JoinHandle<Result<(), StoreError>>,
    tasks: [JoinHandle<()>; 2],
}

/// An open data directory.
pub struct Store {
    pub(crate) shared: Arc<Shared>,
    workers: Mutex<Option<Workers>>,
    random: Mutex<fastrand::Rng>,
    known_keys: Arc<KnownKeys>,
    /// The last moment before this start at which the node is known to have been running.
    pub(crate) last_ran_at: Timestamp,
}

impl Store {
    /// Opens a data directory, making it if need be, and recovers what it contains.
    pub async fn open(
        environment: Environment,
        dir: &Path,
        options: Options,
        logs: Arc<dyn Logs>,
    ) -> Result<Arc<Self>, OpenError> {
        let (env, path, replayed) = (environment.clone(), dir.to_owned(), logs.clone());
        let recover = move || recover(&env, &path, options, &*replayed);
        let (lock, recovered) = environment.blocking(recover).await?;
        let random = Mutex::new(fastrand::Rng::with_seed(environment.seed).fork());
        let known_keys = recovered.shards.known_keys();
        let shared = Arc::new(Shared {
            time: Timekeeper::new(environment.clock.clone(), recovered.time),
            environment,
            layout: recovered.layout,
            sizing: recovered.sizing,
            timeline: Mutex::new(recovered.timeline),
            journal_pins: Mutex::default(),
            shards: RwLock::new(recovered.shards),
            partitions: recovered.partitions,
            logs,
            changes: Mutex::new(Changes { is_sweeping: true, ..Changes::default() }),
            changed: Notify::new(),
            queue: Queue::default(),
            load: Arc::new(Load::after_replay_of(recovered.replayed_bytes)),
            meters: Meters::default(),
            warned_of_full_disk_at: Mutex::new(None),
            keeps_ballast: AtomicBool::new(false),
            write_out_due: Notify::new(),
            write_out_urgent: Notify::new(),
            checkpoint_due: Notify::new(),
            checkpoints_begun: AtomicU64::new(0),
            checkpoint_turn: tokio::sync::Mutex::new(0),
            end: OnceLock::new(),
            ended: Notify::new(),
            has_committer_ended: Default::default(),
            directory_lock: Mutex::new(Some(lock)),
        });
        let committer = Committer::new(
            shared.clone(),
            recovered.journal,
            recovered.snapshot_lsn,
            !recovered.was_clean,
        );
        let guard = StopOnDrop(shared.clone());
        let checkpointing = shared.clone().keep_checkpointing(options.checkpoint_interval);
        let workers = Workers {
            committer: tokio::spawn(async move {
                let _guard = guard;
                Box::new(committer).run().await
            }),
            tasks: [
                tokio::spawn(shared.clone().supervise(shared.clone().keep_writing_out())),
                tokio::spawn(shared.clone().supervise(checkpointing)),
            ],
        };
        let (workers, last_ran_at) = (Mutex::new(Some(workers)), recovered.last_ran_at);
        Ok(Arc::new(Self { shared, workers, random, known_keys, last_ran_at }))
    }

    /// The disk, clock and threads that it runs on.
    pub fn environment(&self) -> &Environment {
        &self.shared.environment
    }

    /// The time now.
    pub fn now(&self) -> Now {
        self.shared.now()
    }

    /// Where the time comes from.
    pub fn timekeeper(&self) -> &Timekeeper {
        &self.shared.time
    }

    /// A new random id.
    pub fn random_id(&self) -> u128 {
        self.random.lock().u128(..)
    }

    /// The shards as they are now. No command is applied while this is held, so hold it briefly.
    pub fn shards(&self) -> RwLockReadGuard<'_, Shards> {
        self.shared.shards.read()
    }

    /// The keys of the requests that the shards remember.
    pub fn known_keys(&self) -> &KnownKeys {
        &self.known_keys
    }

    /// The partitions, for reading.
    pub fn partitions(&self) -> &PartitionManager {
        &self.shared.partitions
    }

    /// What entries have changed since this was last called. At first that is everything.
    pub fn take_changes(&self) -> Changes {
        std::mem::take(&mut self.shared.changes.lock())
    }

    /// Resolves when there may be changes to take. For one task only.
    pub async fn changed(&self) {
        self.shared.changed.notified().await;
    }

    /// Makes all that has been applied durable.
    pub async fn sync(&self) -> Result<(), StoreError> {
        self.shared.control(Committer::sync).await?
    }

    /// Brings the segment files up to date with what was applied, without syncing them.
    pub async fn write_out(&self) -> Result<(), StoreError> {
        self.shared.write_out().await
    }

    /// Takes a checkpoint that covers all that was applied, and frees the files that it lets go.
    pub async fn checkpoint(&self) -> Result<(), StoreError> {
        self.shared.checkpoint().await
    }

    /// The history that its directory belongs to.
    pub fn timeline(&self) -> Timeline {
        *self.shared.timeline.lock()
    }

    /// Takes a checkpoint, and keeps its files readable for as long as the base lives.
    pub async fn pin_base(&self) -> Result<Base, StoreError> {
        self.shared.pin_base(format!("{:032x}", self.random_id())).await
    }

    /// Keeps the journal from `from` on, up to `cap_bytes` or a quarter of the volume.
    pub async fn pin_journal(&self, from: u64, cap_bytes: u64) -> Result<JournalPin, BackupError> {
        self.shared.pin_journal(from, cap_bytes).await
    }

    /// Keeps a ballast file from now on, which gives way when the disk has no room at all.
    pub async fn keep_ballast(&self) {
        let (_turn, shared) = (self.shared.checkpoint_turn.lock().await, self.shared.clone());
        self.shared.environment.blocking(move || shared.keep_ballast()).await;
    }

    /// Erases the journal's copy of every record, if any may have been appended by `before`.
    /// What is pinned for an archive is erased as soon as it is let go.
    pub async fn erase_journal(&self, before: Timestamp) -> Result<(), StoreError> {
        self.shared.erase_journal(before).await
    }

    /// How much a start would have to replay.
    pub fn journal_bytes(&self) -> u64 {
        self.shared.load.uncheckpointed_bytes.load(Relaxed)
    }

    /// What it has measured.
    pub fn meters(&self) -> &Meters {
        &self.shared.meters
    }

    /// The size of its volume. Blocks on the disk.
    pub fn space(&self) -> std::io::Result<Space> {
        self.shared.environment.disk.space(&self.shared.layout.journal)
    }

    /// Whether files that will free space may be staged. Blocks on the disk.
    pub fn check_space_to_stage(&self) -> Result<(), StoreError> {
        let needed = self.shared.sizing.reserve_bytes / 2;
        if self.shared.unpromised_bytes()? < needed { Err(StoreError::DiskFull) } else { Ok(()) }
    }

    /// Refuses once the store has been closed or has failed.
    pub fn check_running(&self) -> Result<(), StoreError> {
        self.shared.check_running()
    }

    /// Resolves when the store has been closed or has failed, and says which.
    pub async fn ended(&self) -> StoreError {
        loop {
            let ended = self.shared.ended.notified();
            if let Err(why) = self.check_running() {
                return why;
            }
            ended.await;
        }
    }

    /// Takes a last checkpoint, closes the journal and gives up the directory.
    pub async fn close(&self) -> Result<(), StoreError> {
        let Some(workers) = self.workers.lock().take() else { return Ok(()) };
        let checkpointed = self.checkpoint().await;
        self.shared.stop(StoreError::Closed);
        let closed = workers.committer.await.unwrap_or_else(|_| Err(self.shared.why_unanswered()));
        for task in workers.tasks {
            _ = task.await;
        }
        let _turn = self.shared.checkpoint_turn.lock().await;
        self.shared.directory_lock.lock().take();
        checkpointed.and(closed)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.shared.stop(StoreError::Closed);
    }
}
