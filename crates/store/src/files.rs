//! A data directory's snapshot and segments, for the store and for tools that work on a stopped one.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::{Disk, create_dir_durably, layout};
use lowwater_journal::{Journal, Lsn};
use lowwater_partition::PartitionManager;
use lowwater_segment::OpenFiles;
use lowwater_state::{Shards, Snapshot};

use crate::{FileLimits, OpenError, StoreError};

/// A replay writes out this often, so that it needs little memory however long the journal is.
const REPLAY_STEP_BYTES: u64 = 16 << 20;

/// Where things are in a data directory.
pub(crate) struct Layout {
    pub(crate) root: PathBuf,
    pub(crate) topics: PathBuf,
    pub(crate) journal: PathBuf,
    pub(crate) snapshot: PathBuf,
    pub(crate) ballast: PathBuf,
    pub(crate) pins: PathBuf,
}

impl Layout {
    pub(crate) fn new(dir: &Path) -> Self {
        let journal = dir.join(layout::JOURNAL);
        Self {
            root: dir.into(),
            pins: dir.join(layout::PINS),

            topics: dir.join(layout::TOPICS),
            snapshot: journal.join(layout::SNAPSHOT),

            ballast: dir.join(layout::BALLAST),
            journal,
        }
    }

    /// Makes the directories that are missing, and closes those that an earlier release left open.
    pub(crate) fn prepare(&self, disk: &dyn Disk) -> Result<(), OpenError> {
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
        let found = read_snapshot_file(disk, &self.snapshot)?;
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

/// A snapshot, with the LSN where a start begins to read. `None` if there is no such file.
pub(crate) fn read_snapshot_file(
    disk: &dyn Disk,
    path: &Path,
) -> Result<Option<(Lsn, Snapshot)>, OpenError> {
    let Some((lsn, body)) = lowwater_journal::snapshot::read(disk, path)? else { return Ok(None) };
    let unreadable =
        |cause| OpenError::Unreadable { path: path.into(), what: "its contents".into(), cause };
    Ok(Some((lsn, Snapshot::decode(body.version, &body.bytes).map_err(unreadable)?)))
}

/// The snapshot of the data directory `dir`. `None` if that has no data at all.
pub fn read_snapshot(disk: &dyn Disk, dir: &Path) -> Result<Option<(Lsn, Snapshot)>, OpenError> {
    Layout::new(dir).read_snapshot(disk)
}

/// Durably replaces the snapshot of the data directory `dir`.
pub fn write_snapshot(
    disk: &dyn Disk,
    dir: &Path,
    lsn: Lsn,
    snapshot: &Snapshot,
) -> Result<(), StoreError> {
    let path = Layout::new(dir).snapshot;
    Ok(lowwater_journal::snapshot::write(disk, &path, lsn, &snapshot.encode())?)
}

/// A manager for the partitions of the data directory `dir`, with none loaded yet.
pub fn manager(disk: Arc<dyn Disk>, dir: &Path) -> PartitionManager {
    let open_files = FileLimits::of(&*disk).segments;
    PartitionManager::new(OpenFiles::new(disk, open_files), Layout::new(dir).topics)
}

/// Puts the segment files back as a durable snapshot has them, and gives its shards.
pub fn load(snapshot: Snapshot, manager: &PartitionManager) -> Result<Shards, StoreError> {
    manager.erase(&snapshot.deleted_directories)?;
    Ok(Shards::load(snapshot.shards, |partition| manager.recover(partition))?)
}

/// To call after each entry of a replay.
pub fn bound_memory(manager: &PartitionManager) {
    if manager.unwritten_bytes() >= REPLAY_STEP_BYTES {
        // What cannot be written stays in memory, readable, and is tried again once the store runs.
        _ = manager.write_out();
    }
}
