//! The store's handle: starting it, proposing to it, and stopping it.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use lowwater_disk::Space;
use lowwater_partition::PartitionManager;
use lowwater_record::{Timestamp, Uptime};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinHandle;

use crate::admission::Load;
use crate::committer::Committer;
use crate::payload::Payload;
use crate::queue::{Job, Queue, Submission};
use crate::recovery::{Purpose, recover};
use crate::shared::Shared;
use crate::{
    BackupError, Base, Command, Environment, JournalHold, KnownKeys, Meters, Now, OpenError,
    Outcome, Proposal, ShardId, Shards, Stamp, StoreError, Timekeeper, Timeline,
};

/// How much may be outstanding.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// A checkpoint is taken after this much journal, or after the interval if that comes first.
    pub checkpoint_bytes: u64,
    pub checkpoint_interval: Duration,
    /// Records wait while this much is queued or not yet written to its segments.
    pub memory_bytes: u64,
    /// If the journal is shipped: how much of it is kept while no [`JournalHold`] is alive.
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
}

impl Store {
    /// Opens a data directory, making it if need be, and recovers what it holds.
    pub async fn open(
        environment: Environment,
        dir: &Path,
        options: Options,
    ) -> Result<Self, OpenError> {
        let (store, last_ran_at) = Self::start(environment, dir, options, Purpose::Alone).await?;
        store.timekeeper().lead(Uptime::default());
        let start = |shard| Proposal::new(shard, Command::Start { last_ran_at });
        store.submit(ShardId::all().map(start).collect()).await?.await?;
        Ok(store)
    }

    /// Recovers a directory and starts the tasks. Also says when the node last ran.
    pub(crate) async fn start(
        environment: Environment,
        dir: &Path,
        options: Options,
        purpose: Purpose,
    ) -> Result<(Self, Timestamp), OpenError> {
        let (env, path) = (environment.clone(), dir.to_owned());
        let recover = move || recover(&env, &path, options, purpose);
        let (lock, recovered) = environment.blocking(recover).await?;
        let random = Mutex::new(fastrand::Rng::with_seed(environment.seed).fork());
        let known_keys = recovered.shards.known_keys();
        let shared = Arc::new(Shared {
            time: Timekeeper::new(environment.clock.clone(), recovered.time),
            environment,
            layout: recovered.layout,
            sizing: recovered.sizing,
            timeline: recovered.timeline,
            holds: Mutex::default(),
            shards: RwLock::new(recovered.shards),
            partitions: recovered.partitions,
            logs: Mutex::new(recovered.logs),
            queue: Queue::default(),
            load: Load { uncheckpointed_bytes: recovered.replayed_bytes.into(), ..Load::default() },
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
        // Offsets that were never synced may be given out again, so they get a new epoch.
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
        let store = Self { shared, workers: Mutex::new(Some(workers)), random, known_keys };
        Ok((store, recovered.last_alive_at))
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

    /// Queues commands, and returns what to await for their outcomes.
    ///
    /// They are applied in order, after all that was queued before, whether or not anyone waits.
    pub async fn submit(
        &self,
        proposals: Vec<Proposal>,
    ) -> Result<impl Future<Output = Result<Vec<Outcome>, StoreError>> + Send + use<>, StoreError>
    {
        let shared = self.shared.clone();
        let brings_records = proposals.iter().any(|proposal| proposal.command.brings_records());
        shared.wait_for_room(brings_records).await?;
        let stamp = Stamp::from(self.now());
        // Encoding on the proposer's thread leaves the committer less to do.
        let with_payload = |it: Proposal| {
            let payload = Payload::encode(stamp, &it.command);
            (it, payload)
        };
        let proposals = Vec::from_iter(proposals.into_iter().map(with_payload));
        let bytes = proposals.iter().map(|(_, payload)| payload.len() as u64).sum();
        shared.load.queued_bytes.fetch_add(bytes, Relaxed);
        let (reply, answer) = oneshot::channel();
        shared.queue.push(Job::Commit(Submission {
            stamp,
            proposals,
            bytes,
            brings_records,
            reply,
        }));
        Ok(async move { answer.await.unwrap_or_else(|_| Err(shared.why_unanswered())) })
    }

    /// Returns once all that was queued before has been applied.
    pub async fn barrier(&self) -> Result<(), StoreError> {
        self.shared.control(|_| ()).await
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
        self.shared.timeline
    }

    /// Takes a checkpoint, and keeps its files readable for as long as the base lives.
    pub async fn pin_base(&self) -> Result<Base, StoreError> {
        self.shared.pin_base(format!("{:032x}", self.random_id())).await
    }

    /// Keeps the journal from `from` on, up to `cap_bytes` or a quarter of the volume.
    pub async fn hold_journal(
        &self,
        from: u64,
        cap_bytes: u64,
    ) -> Result<JournalHold, BackupError> {
        self.shared.hold_journal(from, cap_bytes).await
    }

    /// Keeps a ballast file from now on, which gives way when the disk has no room at all.
    pub async fn keep_ballast(&self) {
        let (_turn, shared) = (self.shared.checkpoint_turn.lock().await, self.shared.clone());
        self.shared.environment.blocking(move || shared.keep_ballast()).await;
    }

    /// Erases the journal's copy of every record, if any may have been appended by `before`.
    /// What is held for an archive is erased as soon as it is let go.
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
