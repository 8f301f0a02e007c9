//! Opening a data directory: load the snapshot, cut the segments back to it, replay the journal.
//!
//! Nothing here destroys what the snapshot and the journal cannot make again, so a start that is
//! killed at any point is completed by the next.

use std::any::Any;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::{Disk, create_dir_durably, layout};
use lowwater_journal::{Earlier, Entry, Journal, Lsn};
use lowwater_partition::PartitionManager;
use lowwater_record::Timestamp;

use crate::admission::Sizing;
use crate::backup::clear_stale_pins;
use crate::checkpoint::{ShardSnapshot, Snapshot};
use crate::replica::{Logs, judge_end};
use crate::time::Saved;
use crate::{
    Environment, OpenError, Options, Shard, ShardId, Shards, StoreError, Timeline, ballast,
    offline, payload, plausible,
};

/// Replay writes out this often, so that it needs little memory however long the journal is.
const REPLAY_STEP_BYTES: u64 = 16 << 20;

/// What a data directory is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Alone,
    Node,
    /// To go from a node's to a lone broker's, which begins another timeline.
    Detach,
}

/// Where things are in a data directory.
pub(crate) struct Layout {
    pub(crate) root: PathBuf,
    pub(crate) topics: PathBuf,
    pub(crate) journal: PathBuf,
    pub(crate) snapshot: PathBuf,
    pub(crate) ballast: PathBuf,
    pub(crate) pins: PathBuf,
    pub(crate) in_doubt: PathBuf,
    pub(crate) witness: PathBuf,
}

pub(crate) struct Recovered {
    pub(crate) layout: Layout,
    pub(crate) sizing: Sizing,
    pub(crate) journal: Journal,
    pub(crate) shards: Shards,
    pub(crate) partitions: PartitionManager,
    pub(crate) logs: Logs,
    pub(crate) timeline: Timeline,
    pub(crate) snapshot_lsn: Lsn,
    pub(crate) replayed_bytes: u64,
    pub(crate) was_clean: bool,
    /// The last moment at which the node is known to have been running.
    pub(crate) last_alive_at: Timestamp,
    pub(crate) time: Saved,
}

impl Layout {
    pub(crate) fn new(dir: &Path) -> Self {
        let journal = dir.join(layout::JOURNAL);
        Self {
            root: dir.into(),
            pins: dir.join(layout::PINS),
            in_doubt: dir.join(layout::IN_DOUBT),
            topics: dir.join(layout::TOPICS),
            snapshot: journal.join(layout::SNAPSHOT),
            witness: journal.join(layout::WITNESS),
            ballast: dir.join(layout::BALLAST),
            journal,
        }
    }

    /// Makes the directories that are missing, and closes those that an earlier release left open.
    fn prepare(&self, disk: &dyn Disk) -> Result<(), OpenError> {
        for dir in [&self.topics, &self.journal] {
            create_dir_durably(disk, dir).map_err(OpenError::io("create", dir))?;
            if !disk.is_one_volume(&self.root, dir).map_err(OpenError::io("look at", dir))? {
                return Err(OpenError::OtherVolume { part: dir.clone(), dir: self.root.clone() });
            }
        }
        for name in [layout::TOPICS, layout::JOURNAL, layout::TABLES, layout::QUARANTINE] {
            let dir = self.root.join(name);
            if let Err(error) = disk.make_private(&dir)
                && error.kind() != ErrorKind::NotFound
            {
                tracing::warn!(?dir, %error, "other users can read this; give it mode 700");
            }
        }
        Ok(())
    }

    pub(crate) fn read_snapshot(
        &self,
        disk: &dyn Disk,
    ) -> Result<Option<(Lsn, Snapshot)>, OpenError> {
        let found = Snapshot::read(disk, &self.snapshot)?;
        if found.is_none() {
            let topics = disk.list(&self.topics).map_err(OpenError::io("list", &self.topics))?;
            let has_data = topics.iter().any(|entry| entry.is_dir && entry.name != "lost+found");
            if has_data || Journal::has_entries(disk, &self.journal)? {
                return Err(OpenError::MissingSnapshot(self.snapshot.clone()));
            }
        }
        Ok(found)
    }
}

pub(crate) fn load(snapshot: Snapshot, manager: &PartitionManager) -> Result<Shards, StoreError> {
    manager.erase(&snapshot.deleted_directories)?;
    let known_keys = Arc::default();
    let load_shard = |(id, ShardSnapshot { mut state, partitions })| -> Result<Shard, StoreError> {
        for partition in partitions {
            let partition = manager.recover(partition)?;
            state.partitions.insert(partition.id(), partition);
        }
        state.memos.join(&known_keys, id);
        Ok(state)
    };
    ShardId::all().zip(snapshot.shards).map(load_shard).collect::<Result<_, _>>().map(Shards)
}

pub(crate) fn replay(
    shards: &mut Shards,
    logs: &mut Logs,
    manager: &PartitionManager,
    entry: &Entry,
) -> Result<(), String> {
    if logs.are_kept() {
        logs.replay(shards, manager, entry)?;
    } else {
        replay_command(shards, manager, entry)?;
    }
    if manager.unwritten_bytes() >= REPLAY_STEP_BYTES {
        // What cannot be written stays in memory, readable, and is tried again once we run.
        _ = manager.write_out();
    }
    Ok(())
}

pub(crate) fn replay_command(
    shards: &mut Shards,
    manager: &PartitionManager,
    entry: &Entry,
) -> Result<(), String> {
    let expected = shards.0.get(usize::from(entry.id.shard)).map(|shard| shard.applied_index + 1);
    if expected != Some(entry.id.index) {
        return Err(format!("{:?} does not follow the snapshot", entry.id));
    }
    let (stamp, command) = payload::decode(&entry.payload).map_err(|error| error.to_string())?;
    plausible::check_entry(entry.id, &command)?;
    // A refusal was the answer the first time too.
    _ = shards.apply(entry.id, stamp, command, manager);
    Ok(())
}

/// Locks a directory, and recovers it. The lock lasts as long as the first of the two.
pub(crate) fn recover(
    env: &Environment,
    dir: &Path,
    options: Options,
    purpose: Purpose,
) -> Result<(Box<dyn Any + Send + Sync>, Recovered), OpenError> {
    let disk = &*env.disk;
    create_dir_durably(disk, dir).map_err(OpenError::io("create", dir))?;
    let lock = disk.lock(dir).map_err(|error| match error.kind() {
        ErrorKind::WouldBlock => OpenError::Locked(dir.to_owned()),
        _ => OpenError::io("lock", dir)(error),
    })?;
    let recover = || recover_locked(env, dir, options, purpose);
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
    purpose: Purpose,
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
            let timeline = Some(Timeline::draw(env, None));
            let snapshot = Snapshot { timeline, ..Snapshot::empty(env.clock.now()) };
            snapshot.write(disk, &layout, Lsn(0))?;
            (Lsn(0), snapshot)
        }
    };

    if snapshot.notes.is_some() && purpose == Purpose::Alone {
        return Err(OpenError::Clustered(dir.to_owned()));
    }
    let (mut logs, is_node) = (Logs::new(snapshot.notes.clone()), snapshot.notes.is_some());

    // Segments are cut back only once the journal is known to be whole, since it may be the
    // tails that someone has to rescue records from.
    let partitions = offline::manager(env.disk.clone(), dir);
    // One that is drawn here is stored by the next checkpoint, and so before any base has it.
    let kept = snapshot.timeline.filter(|_| purpose != Purpose::Detach);
    let timeline = kept.unwrap_or_else(|| Timeline::draw(env, snapshot.timeline));
    let earlier = if options.archive_cap_bytes.is_some() { Earlier::Kept } else { Earlier::Reused };
    let (taken_at, time, mut snapshot) = (snapshot.taken_at, snapshot.time, Some(snapshot));
    let load = |it| load(it, &partitions).inspect(|_| partitions.seal_short_logs());
    let mut load_once = || snapshot.take().map(|it| load(it).map_err(OpenError::from));
    let mut shards = Ok(Shards(Vec::new()));
    let (journal, recovery) = Journal::recover_with(
        env.disk.clone(),
        &layout.journal,
        journal_options(),
        lsn,
        earlier,
        |end| if is_node { judge_end(disk, &layout, end) } else { Ok(()) },
        |entry| {
            load_once().into_iter().for_each(|loaded| shards = loaded);
            if let Ok(loaded) = &mut shards
                && let Err(cause) = replay(loaded, &mut logs, &partitions, &entry)
            {
                let what = format!("entry {}", entry.lsn.0);
                shards = Err(OpenError::Unreadable { path: layout.journal.clone(), what, cause });
            }
        },
    )?;
    let shards = load_once().unwrap_or(shards)?;
    logs.fit_to(&shards);
    clear_stale_pins(disk, &layout.pins);
    partitions.clear_outlines().map_err(StoreError::from)?;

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
    let last_alive_at = shards.0.iter().map(|it| it.time.clock).fold(taken_at, Timestamp::max);
    let time = Saved { uptime: time.uptime.max(shards.uptime()), ..time };
    Ok(Recovered {
        layout,
        sizing,
        journal,
        shards,
        partitions,
        logs,
        timeline,
        snapshot_lsn: lsn,
        replayed_bytes: recovery.bytes,
        was_clean: recovery.was_clean,
        last_alive_at,
        time,
    })
}
