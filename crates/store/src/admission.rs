//! What keeps memory, the journal and the disk within bounds: commands wait, or are refused.
//!
//! Records are made to wait first, so that commits, trims and deletes work when producing cannot.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::shared::Shared;
use crate::{Options, StoreError};

/// Keeping more records than this in memory makes nothing faster.
const MAX_MEMORY_BYTES: u64 = 32 << 20;
/// What one request may bring.
pub const LARGEST_REQUEST_BYTES: usize = 128 << 20;
/// Records wait while the journal has this many checkpoints' worth.
const MAX_CHECKPOINTS_BEHIND: u64 = 2;
const MAX_WAIT: Duration = Duration::from_secs(20);
const MAX_RESERVE_BYTES: u64 = 64 << 20;
const WARN_EVERY: Duration = Duration::from_secs(60);

/// The sizes that follow from the settings and the volume.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizing {
    pub(crate) checkpoint_bytes: u64,
    pub(crate) journal_file_bytes: u64,
    pub(crate) memory_bytes: u64,
    /// Kept free of records: for a checkpoint, and for the commands that free space.
    pub(crate) reserve_bytes: u64,
    /// No pin on the journal keeps more, so that an archive that is down cannot fill the disk.
    pub(crate) max_pinned_bytes: u64,
    pub(crate) archive_cap_bytes: Option<u64>,
}

impl Sizing {
    pub(crate) fn new(options: Options, volume_bytes: u64) -> Self {
        let checkpoint_bytes = options.checkpoint_bytes.min(volume_bytes / 16).max(1);
        let max_pinned_bytes = volume_bytes / 4;
        Self {
            checkpoint_bytes,
            journal_file_bytes: (checkpoint_bytes / 4).clamp(4 << 10, 32 << 20),
            memory_bytes: options.memory_bytes.clamp(1, MAX_MEMORY_BYTES),
            reserve_bytes: MAX_RESERVE_BYTES.min(volume_bytes / 16),
            max_pinned_bytes,
            archive_cap_bytes: options.archive_cap_bytes.map(|cap| cap.min(max_pinned_bytes)),
        }
    }

    /// Enough that a steady load never has to make a new file.
    pub(crate) fn spare_journal_files(&self) -> usize {
        (MAX_CHECKPOINTS_BEHIND * self.checkpoint_bytes).div_ceil(self.journal_file_bytes) as usize
    }
}

/// What asks for room.
#[derive(Clone, Copy)]
pub(crate) enum Intake {
    /// Plain appends, which a shard defers while the coordinator has work prepared in it.
    Appends,
    /// The coordinator's commands.
    Commands,
    /// Entries of Raft logs, on their way to the journal.
    Entries,
}

/// Bytes that count as outstanding until this is dropped.
pub(crate) struct Claim {
    load: Arc<Load>,
    intake: Intake,
    bytes: u64,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.load.pending(self.intake).fetch_sub(self.bytes, Relaxed);
        self.load.relief.notify_waiters();
    }
}

/// How much work is outstanding.
#[derive(Default)]
pub(crate) struct Load {
    /// What is claimed, by [`Intake`].
    claimed_bytes: [AtomicU64; 3],
    /// What a start would have to replay.
    pub(crate) uncheckpointed_bytes: AtomicU64,
    /// All that was journalled since the start.
    pub(crate) journalled_bytes: AtomicU64,
    /// Why segments cannot be written just now.
    pub(crate) write_fault: Mutex<Option<StoreError>>,
    /// Notified when any of the above has eased.
    pub(crate) relief: Notify,
}

impl Load {
    pub(crate) fn after_replay_of(bytes: u64) -> Self {
        Self { uncheckpointed_bytes: bytes.into(), ..Self::default() }
    }

    fn pending(&self, intake: Intake) -> &AtomicU64 {
        &self.claimed_bytes[intake as usize]
    }

    /// The claims that count against `intake`. None waits for room that only it can free: a deferred
    /// append keeps its room until a command lets it go on, and any proposal until its entry is written.
    fn ahead_of(&self, intake: Intake) -> u64 {
        let bytes = |intake| self.pending(intake).load(Relaxed);
        match intake {
            Intake::Appends => bytes(intake) + bytes(Intake::Commands),
            Intake::Commands | Intake::Entries => bytes(intake),
        }
    }
}

impl Shared {
    pub(crate) fn claim(&self, intake: Intake, bytes: usize) -> Claim {
        self.load.pending(intake).fetch_add(bytes as u64, Relaxed);
        Claim { load: self.load.clone(), intake, bytes: bytes as u64 }
    }

    /// Waits until there is room for more.
    pub(crate) async fn wait_for_room(
        &self,
        intake: Intake,
        brings_records: bool,
    ) -> Result<(), StoreError> {
        let mut deadline = None;
        loop {
            let relief = self.load.relief.notified();
            if self.has_room(intake, brings_records) {
                return Ok(());
            }
            self.check_running()?;
            if brings_records {
                self.check_writable()?;
            }
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + MAX_WAIT);
            timeout_at(deadline, relief).await.map_err(|_| StoreError::Overloaded)?;
        }
    }

    fn has_room(&self, intake: Intake, brings_records: bool) -> bool {
        let queued = self.load.ahead_of(intake);
        let journalled = queued + self.load.uncheckpointed_bytes.load(Relaxed);
        let max_journalled = MAX_CHECKPOINTS_BEHIND * self.sizing.checkpoint_bytes;
        if brings_records {
            let in_memory = queued + self.partitions.unwritten_bytes();
            in_memory < self.sizing.memory_bytes && journalled < max_journalled
        } else {
            // One large request may take records past their bounds, and must not shut these out.
            let slack = LARGEST_REQUEST_BYTES as u64;
            queued < self.sizing.memory_bytes + slack && journalled < max_journalled + slack
        }
    }

    pub(crate) fn check_writable(&self) -> Result<(), StoreError> {
        self.load.write_fault.lock().clone().map_or(Ok(()), Err)
    }

    /// The free space, less what is still to be written out.
    pub(crate) fn unpromised_bytes(&self) -> Result<u64, StoreError> {
        let space = self.environment.disk.space(&self.layout.journal);
        let free_bytes = space.map_err(|error| StoreError::Io(Arc::new(error)))?.free_bytes;
        Ok(free_bytes.saturating_sub(self.partitions.unwritten_bytes()))
    }

    /// Whether the disk can take `bytes` more, in the journal and again in segments.
    pub(crate) fn check_space(&self, bytes: u64, journal_room: u64) -> Result<(), StoreError> {
        self.check_writable()?;
        let free_bytes = self.unpromised_bytes()?;
        let is_full =
            free_bytes < self.sizing.reserve_bytes + bytes + bytes.saturating_sub(journal_room);
        let mut warned_at = self.warned_of_full_disk_at.lock();
        if is_full && warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            *warned_at = Some(Instant::now());
            tracing::error!(free_bytes, "the disk is full: records are refused until it has room");
        }
        if is_full { Err(StoreError::DiskFull) } else { Ok(()) }
    }
}
