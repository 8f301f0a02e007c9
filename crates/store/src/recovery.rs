//! Opening a data directory: load the snapshot, cut the segments back to it, replay the journal.
//!
//! Nothing here destroys what the snapshot and the journal cannot make again, so a start that is
//! killed at any point is completed by the next.

use std::any::Any;
use std::io::ErrorKind;
use std::path::Path;

use lowwater_disk::create_dir_durably;
use lowwater_journal::{Earlier, Journal, Lsn};
use lowwater_partition::PartitionManager;
use lowwater_record::Timestamp;
use lowwater_state::{SavedTime, Shards, Snapshot, Timeline};

use crate::admission::Sizing;
use crate::backup::clear_stale_pins;
use crate::files::{self, Layout};
use crate::{Environment, Logs, OpenError, Options, StoreError, ballast};

pub(crate) struct Recovered {
    pub(crate) layout: Layout,
    pub(crate) sizing: Sizing,
    pub(crate) journal: Journal,
    pub(crate) shards: Shards,
    pub(crate) partitions: PartitionManager,

    pub(crate) timeline: Timeline,
    pub(crate) snapshot_lsn: Lsn,
    pub(crate) replayed_bytes: u64,
    pub(crate) was_clean: bool,
    /// The last moment at which the node is known to have been running.
    pub(crate) last_ran_at: Timestamp,
    pub(crate) time: SavedTime,
}

/// Locks a directory, and recovers it. The lock lasts as long as the first of the two.
pub(crate) fn recover(
    env: &Environment,
    dir: &Path,
    options: Options,
    logs: &dyn Logs,
) -> Result<(Box<dyn Any + Send + Sync>, Recovered), OpenError> {
    let disk = &*env.disk;
    create_dir_durably(disk, dir).map_err(OpenError::io("create", dir))?;
    let lock = disk.lock(dir).map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => OpenError::Locked(dir.to_owned()),
        _ => OpenError::io("lock", dir)(error),
    })?;
    let recover = || recover_locked(env, dir, options, logs);
    let recovered = match recover() {
        Err(error) if error.is_disk_full() && ballast::give_up(disk, &Layout::new(dir).ballast) => {
            recover()
        }
        recovered => recovered,
    };
    Ok((lock, recovered?))
}

fn recover_locked(
    env: &Environment,
    dir: &Path,
    options: Options,
    logs: &dyn Logs,
) -> Result<Recovered, OpenError> {
    let (disk, layout) = (&*env.disk, Layout::new(dir));
    if disk.list(&layout.topics).is_err() && disk.list(&layout.journal).is_ok() {
        // A later release may lay the directory out otherwise, and is refused before it is added to.
        lowwater_journal::snapshot::read(disk, &layout.snapshot)?;
        lowwater_journal::inspect::files(disk, &layout.journal)?;
    }
    layout.prepare(disk)?;
    let volume = disk.space(&layout.journal).map_err(OpenError::io("measure", dir))?;
    let sizing = Sizing::new(options, volume.total_bytes);
    let journal_options = || lowwater_journal::Options {
        file_bytes: sizing.journal_file_bytes,
        spare_files: sizing.spare_journal_files(),
        seed: env.seed,
    };
    let (lsn, snapshot) = match layout.read_snapshot(disk)? {
        Some(found) => found,
        None => {
            let journal = Journal::create(env.disk.clone(), &layout.journal, journal_options())?;
            journal.close().map_err(StoreError::from)?;
            let timeline = Some(env.draw_timeline(None));
            let snapshot = Snapshot { timeline, ..Snapshot::empty(env.clock.now()) };
            files::write_snapshot(disk, dir, Lsn(0), &snapshot)?;
            (Lsn(0), snapshot)
        }
    };

    logs.load(dir, lsn, snapshot.notes.clone())?;
    // Segments are cut back only once the journal is known to be whole, since it may be the
    // tails that someone has to rescue records from.
    let partitions = files::manager(env.disk.clone(), dir);
    // One that is drawn here is stored by the next checkpoint, and so before any base has it.
    let timeline = snapshot.timeline.unwrap_or_else(|| env.draw_timeline(None));
    let earlier = if options.archive_cap_bytes.is_some() { Earlier::Kept } else { Earlier::Reused };
    let (taken_at, time, mut snapshot) = (snapshot.taken_at, snapshot.time, Some(snapshot));
    let load = |it| files::load(it, &partitions).inspect(|_| partitions.seal_short_logs());
    let mut load_once = || snapshot.take().map(|it| load(it).map_err(OpenError::from));
    let mut shards = Ok(Shards::default());
    let (journal, recovery) = Journal::recover_with(
        env.disk.clone(),
        &layout.journal,
        journal_options(),
        lsn,
        earlier,
        |end| logs.judge_end(end),
        |entry, location| {
            load_once().into_iter().for_each(|loaded| shards = loaded);
            files::bound_memory(&partitions);
            if let Ok(loaded) = &mut shards
                && let Err(cause) = logs.replay(loaded, &partitions, &entry, Some(location))
            {
                let what = format!("entry {}", entry.lsn.0);
                shards = Err(OpenError::Unreadable { path: layout.journal.clone(), what, cause });
            }
        },
    )?;
    let shards = load_once().unwrap_or(shards)?;
    logs.end_replay(&shards);
    clear_stale_pins(disk, &layout.pins);
    partitions.clear_metadata_replicas().map_err(StoreError::from)?;

    for dir in partitions.unknown_directories().map_err(StoreError::from)? {
        tracing::warn!(?dir, "this directory belongs to no topic, and is left alone");
    }
    if !recovery.was_clean {
        tracing::info!(
            recovery.entries,
            recovery.bytes,
            "replayed the journal after an unclean stop"
        );
    }
    let last_ran_at = taken_at.max(shards.clock());
    let time = SavedTime { uptime: time.uptime.max(shards.uptime()), ..time };
    Ok(Recovered {
        layout,
        sizing,
        journal,
        shards,
        partitions,
        timeline,
        snapshot_lsn: lsn,
        replayed_bytes: recovery.bytes,
        was_clean: recovery.was_clean,
        last_ran_at,
        time,
    })
}
