//! Making a data directory from a base and pieces of the journal: a recovery that may stop early,
//! and then a checkpoint. Until that is done the directory has no journal, and no broker opens it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use lowwater_disk::{Disk, OpenMode, create_dir_durably, if_present};
use lowwater_journal::{BadPiece, Entry, Lsn, Piece};
use lowwater_partition::{Capture, Partition, PartitionManager};
use lowwater_record::{Timestamp, Uptime};
use lowwater_segment::SegmentError;

use lowwater_state::{SavedTime, ShardId, Shards, Snapshot, Timeline};

use super::base::{WHOLE_FILES, logs};
use super::{Access, batch_in};
use crate::files::{self, Layout};
use crate::{Environment, LocalLogs, Logs, OpenError};

/// Where a restore stops. Commands that were submitted together are applied all or none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Until {
    /// After all that it is given.
    End,
    /// Before the first command that was submitted later than this.
    Time(Timestamp),
    /// Before the entry with this LSN, and those that were submitted in the same write and millisecond.
    Lsn(u64),
}

/// The moment that a restore has reached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Restored {
    /// The first entry that was not applied.
    pub lsn: u64,
    /// The time of the last one that was, or of the base.
    pub at: Timestamp,
    /// The new one.
    pub timeline: Timeline,
    /// How many there are.
    pub topics: usize,
    /// Those who were deleted after this moment, and stay so.
    pub revoked_users: Vec<Arc<str>>,
}

/// Why a restore cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    #[error(
        "{} has {found} bytes where the base's snapshot names {expected}; restore from another base",
        path.display()
    )]
    WrongSize { path: PathBuf, found: u64, expected: u64 },
    #[error("a piece of the journal cannot be used: {0}; restore to a moment before it")]
    BadPiece(#[from] BadPiece),
    #[error("a piece of the journal is from timeline {0}, and the base is not; restore them apart")]
    OtherTimeline(Timeline),
    #[error(
        "the journal's entries from {from} to {to} are missing; restore to a moment before them"
    )]
    Gap { from: u64, to: u64 },
    #[error(
        "cannot make sense of entry {lsn} of the journal ({cause}); if a later release wrote it, \
         restore with that release"
    )]
    Unreadable { lsn: u64, cause: String },
    #[error(transparent)]
    Open(#[from] OpenError),
}

impl From<SegmentError> for RestoreError {
    fn from(error: SegmentError) -> Self {
        Self::Open(OpenError::Store(error.into()))
    }
}

/// A restore under way. Every method blocks on the disk. After an error, discard the directory,
/// unless it was [`BadPiece`](RestoreError::BadPiece), [`OtherTimeline`](RestoreError::OtherTimeline)
/// or [`Gap`](RestoreError::Gap), which change nothing.
pub struct Restore {
    env: Environment,
    layout: Layout,
    shards: Shards,
    manager: PartitionManager,
    /// The logs that came from the base, which may not have been synced.
    logs: Vec<PathBuf>,
    source: Option<Timeline>,
    lsn: Lsn,
    at: Timestamp,
    /// That of the base.
    uptime: Uptime,
    revoked_users: Vec<Arc<str>>,
}

impl Restore {
    /// Takes up a directory that contains the files of a base, synced or not, and makes their indexes.
    /// The caller keeps other processes out of it.
    pub fn begin(env: &Environment, dir: &Path) -> Result<Self, RestoreError> {
        let (disk, layout) = (&*env.disk, Layout::new(dir));

        create_dir_durably(disk, &layout.topics)
            .map_err(OpenError::io("create", &layout.topics))?;
        let missing = || OpenError::MissingSnapshot(layout.snapshot.clone());
        let (lsn, snapshot) = layout.read_snapshot(disk)?.ok_or_else(missing)?;
        let mut paths = Vec::new();
        for log in snapshot.shards.iter().flat_map(|shard| &shard.partitions).flat_map(logs) {
            let (path, expected) = (dir.join(log.path), log.bytes);
            let size = disk.open(&path, OpenMode::Read).and_then(|file| file.size());
            let found = size.map_err(OpenError::io("measure", &path))?;
            if found != expected {
                return Err(RestoreError::WrongSize { path, found, expected });
            }
            paths.push(path);
        }
        let (source, at, uptime) = (snapshot.timeline, snapshot.taken_at, snapshot.time.uptime);
        let manager = files::manager(env.disk.clone(), dir);
        let shards = files::load(snapshot, &manager).map_err(OpenError::from)?;
        let env = env.clone();
        let restore = Self {
            env,
            layout,
            shards,
            manager,
            logs: paths,
            source,
            lsn,
            at,
            uptime,
            revoked_users: Vec::new(),
        };
        restore.captures().try_for_each(|capture| capture.make_indexes())?;
        Ok(restore)
    }

    /// The first entry that is still to be applied.
    pub fn lsn(&self) -> u64 {
        self.lsn.0
    }

    /// Who can get at the data so far.
    pub fn access(&self) -> Access {
        Access::of(&self.shards[ShardId::METADATA], self.lsn)
    }

    /// Takes away the access that was taken away between two moments.
    pub fn revoke(&mut self, earlier: &Access, later: &Access) {
        self.revoked_users.extend(earlier.revoke(later, &mut self.shards[ShardId::METADATA]));
    }

    /// Applies the next piece, less the entries that it already has. Says whether more are wanted.
    pub fn apply(&mut self, piece: Bytes, until: Until) -> Result<bool, RestoreError> {
        let piece = Piece::decode(&piece)?;
        let is_reached = |lsn: Lsn| matches!(until, Until::Lsn(end) if lsn.0 >= end);
        if self.source != Some(Timeline(piece.origin)) {
            return Err(RestoreError::OtherTimeline(Timeline(piece.origin)));
        } else if piece.lsns().start > self.lsn && !is_reached(self.lsn) {
            return Err(RestoreError::Gap { from: self.lsn.0, to: piece.lsns().start.0 - 1 });
        }
        let mut wants_more = true;
        for group in &piece.groups {
            wants_more = wants_more && self.apply_group(group, until)?;
        }
        self.manager.check_nothing_is_shared()?;
        self.manager.write_out()?;
        // What retention has removed must not pile up over a long journal.
        let mut shrunk = self.partitions().filter(|partition| partition.garbage_bytes() > 0);
        shrunk.try_for_each(|partition| partition.capture().1.finish())?;
        Ok(wants_more && !is_reached(self.lsn))
    }

    fn apply_group(&mut self, group: &[Entry], until: Until) -> Result<bool, RestoreError> {
        let unreadable =
            |entry: &Entry, cause| RestoreError::Unreadable { lsn: entry.lsn.0, cause };
        let mut timed = Vec::new();
        for entry in group.iter().filter(|entry| entry.lsn >= self.lsn) {
            let at = batch_in(entry).and_then(|batch| batch.time());
            timed.push((at.map_err(|cause| unreadable(entry, cause))?, entry));
        }
        // A submission's entries lie side by side in one group, and carry one time.
        for together in timed.chunk_by(|a, b| a.0 == b.0) {
            let (at, end) = (together[0].0, self.lsn.0.saturating_add(together.len() as u64));
            match until {
                Until::Time(limit) if at > limit => return Ok(false),
                Until::Lsn(limit) if end > limit => return Ok(false),
                _ => {}
            }
            for (_, entry) in together {
                let replayed = LocalLogs.replay(&mut self.shards, &self.manager, entry, None);
                replayed.map_err(|cause| unreadable(entry, cause))?;
                // A later topic may take the name, as it could once a checkpoint had done this.
                self.manager.erase(&self.manager.deleted_directories())?;
            }
            (self.lsn, self.at) = (Lsn(end), self.at.max(at));
        }
        Ok(true)
    }

    fn partitions(&self) -> impl Iterator<Item = &Arc<Partition>> {
        self.shards.iter().flat_map(|(_, shard)| shard.partitions())
    }

    fn captures(&self) -> impl Iterator<Item = Capture> {
        self.partitions().map(|partition| partition.capture().1)
    }

    /// Leaves a durable directory that a broker opens, on a new timeline and with retention paused.
    /// Its first start aborts the transactions that were open, and completes those that were decided.
    pub fn finish(self) -> Result<Restored, RestoreError> {
        let (disk, root, at) = (&*self.env.disk, &self.layout.root, self.at);
        self.captures().try_for_each(|capture| capture.write_out())?;
        let others = WHOLE_FILES.map(|(path, _)| root.join(path));
        self.logs.iter().chain(&others).try_for_each(|path| sync_if_present(disk, path))?;
        for folder in BTreeSet::from_iter(self.logs.iter().filter_map(|log| log.parent())) {
            // A replay removes the folders of the topics that it deletes.
            if_present(disk.sync_dir(folder)).map_err(SegmentError::sync(folder))?;
        }
        self.captures().try_for_each(|capture| capture.sync())?;
        self.manager.sync_root()?;

        let topics = self.shards.catalog().values().filter(|topic| !topic.is_deleting).count();
        let uptime = self.uptime.max(self.shards.uptime());
        let timeline = self.env.draw_timeline(self.source);
        let mut snapshot = Snapshot {
            time: SavedTime { uptime, ..SavedTime::at(at) },
            shards: self.shards.capture().0,
            timeline: Some(timeline),
            ..Snapshot::empty(at)
        };
        snapshot.begin_after_restore();
        files::write_snapshot(disk, root, self.lsn, &snapshot).map_err(OpenError::from)?;
        disk.sync_dir(root).map_err(SegmentError::sync(root))?;
        let (journal, seed) = (&self.layout.journal, self.env.seed);
        lowwater_journal::inspect::restart(self.env.disk.clone(), journal, self.lsn, seed)
            .map_err(OpenError::from)?;
        Ok(Restored { lsn: self.lsn.0, at, timeline, topics, revoked_users: self.revoked_users })
    }
}

fn sync_if_present(disk: &dyn Disk, path: &Path) -> Result<(), SegmentError> {
    if_present(disk.open(path, OpenMode::Write).and_then(|file| file.sync()))
        .map(drop)
        .map_err(SegmentError::sync(path))
}
