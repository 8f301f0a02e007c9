//! Keeping a partition's directory in step with its state: write-out, checkpoint and recovery.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use lowwater_disk::Disk;
use lowwater_record::Offset;
use lowwater_segment::{FileKind, FileName, Segment, SegmentError};
use parking_lot::RwLockUpgradableReadGuard;

use crate::{Partition, PartitionSnapshot};

/// The segment files in `dir`, or `None` if there is no such directory. Other files are not ours.
fn segment_files(disk: &dyn Disk, dir: &Path) -> Result<Option<Vec<FileName>>, SegmentError> {
    match disk.list(dir) {
        Ok(entries) => {
            Ok(Some(entries.iter().filter_map(|entry| FileName::parse(&entry.name)).collect()))
        }
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(SegmentError::io("list", dir)(error)),
    }
}

fn remove(disk: &dyn Disk, dir: &Path, name: FileName) -> Result<(), SegmentError> {
    let path = dir.join(name.to_string());
    disk.remove_file(&path).map_err(SegmentError::io("remove", &path))
}

/// Removes a deleted partition's directory, unless someone else keeps a file in it.
pub(crate) fn remove_directory(disk: &dyn Disk, dir: &Path) -> Result<(), SegmentError> {
    let Some(names) = segment_files(disk, dir)? else { return Ok(()) };
    names.into_iter().try_for_each(|name| remove(disk, dir, name))?;
    disk.sync_dir(dir).map_err(SegmentError::sync(dir))?;
    match disk.remove_dir(dir) {
        Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => Ok(()),
        removed => removed.map_err(SegmentError::io("remove", dir)),
    }
}

/// Whether `dir` contains any segment's file.
pub(crate) fn has_segments(disk: &dyn Disk, dir: &Path) -> Result<bool, SegmentError> {
    Ok(segment_files(disk, dir)?.is_some_and(|names| !names.is_empty()))
}

impl Partition {
    /// Hands what was appended to the kernel. After a failure it is all still in memory.
    pub(crate) fn write_out(&self) -> Result<(), SegmentError> {
        let mut has_directory = self.has_directory.lock();
        let (sealed, active) = {
            let state = self.state.upgradable_read();
            if state.custody.is_metadata_only {
                RwLockUpgradableReadGuard::upgrade(state).unwritten.clear();
                return Ok(());
            }
            (state.unwritten.clone(), state.active.clone())
        };
        self.make_directory(&mut has_directory)?;
        for segment in sealed.iter().chain([&active]) {
            match segment.write_out() {
                Ok(()) | Err(SegmentError::Retired) => {}
                Err(error) => return Err(error),
            }
        }
        if !sealed.is_empty() {
            self.state.write().unwritten.drain(..sealed.len());
        }
        Ok(())
    }

    /// Gives it an empty directory, unless it has its own already.
    pub(crate) fn make_directory(&self, has_directory: &mut bool) -> Result<(), SegmentError> {
        if !*has_directory {
            self.restore_directory(&BTreeMap::new())?;
            *has_directory = true;
        }
        Ok(())
    }

    /// Puts the directory back as the snapshot that this partition was loaded from describes it.
    pub(crate) fn recover(&self) -> Result<(), SegmentError> {
        let segments = self.segments();
        let generations =
            segments.iter().map(|info| (info.base_offset(), info.generation)).collect();
        let logs = self.restore_directory(&generations)?;
        for lost in
            segments.iter().filter(|info| info.is_sealed && !logs.contains(&info.base_offset()))
        {
            let (dir, from, to) = (&self.dir, lost.base_offset().0, lost.next_offset().0);
            tracing::error!(
                ?dir,
                from,
                to,
                "a segment is missing; restore it from a backup, or see `lowwater verify` and \
                 `lowwater repair`"
            );
        }
        // What was just unlinked, or what a killed process had, must not come back past a deadline.
        self.needs_directory_sync.store(true, Ordering::Relaxed);
        *self.has_directory.lock() = true;
        self.state.read().active.cut_to_snapshot()
    }

    /// Leaves only the given generations in the directory, and returns the logs that it found.
    ///
    /// Anything else was either let go by the snapshot, or made after it and is in the journal.
    fn restore_directory(
        &self,
        keep: &BTreeMap<Offset, u32>,
    ) -> Result<BTreeSet<Offset>, SegmentError> {
        let (disk, dir) = (self.files.disk(), &*self.dir);
        let Some(names) = segment_files(disk, dir)? else {
            disk.create_dir(dir).map_err(SegmentError::io("create", dir))?;
            return Ok(BTreeSet::new());
        };
        let mut logs = BTreeSet::new();
        for name in names {
            let generation = keep.get(&name.base_offset);
            if generation.is_none_or(|kept| name.staged.is_some_and(|staged| staged != *kept)) {
                remove(disk, dir, name)?;
                continue;
            }
            if name.staged.is_some() {
                let (staged, published) = (name.to_string(), name.published().to_string());
                let staged = dir.join(staged);
                disk.rename(&staged, &dir.join(published))
                    .map_err(SegmentError::io("rename", &staged))?;
            }
            logs.extend((name.kind == FileKind::Log).then_some(name.base_offset));
        }
        Ok(logs)
    }

    /// The partition as it is now, for a checkpoint. Does no I/O.
    pub fn capture(self: &Arc<Self>) -> (PartitionSnapshot, Capture) {
        let state = self.state.read();
        let snapshot = PartitionSnapshot {
            id: self.id(),
            topic_name: self.topic_name().clone(),
            sealed: state.sealed.iter().map(|segment| segment.info()).collect(),
            active: state.active.info(),
            ledger: state.ledger.clone(),
            progress: state.progress,
            aborted: state.aborted.clone(),
            custody: state.custody,
        };
        let named = state.segments().filter(|_| !state.custody.is_metadata_only).cloned().collect();
        (snapshot, Capture { partition: self.clone(), named, garbage: state.garbage.clone() })
    }

    /// Unlinks every file of a deleted partition, and its directory.
    pub(crate) fn erase(&self) -> Result<(), SegmentError> {
        let mut has_directory = self.has_directory.lock();
        // A write-out that is still queued must not make the directory again.
        *has_directory = true;
        let segments: Vec<_> = {
            let state = self.state.read();
            state.segments().chain(&state.garbage).cloned().collect()
        };
        segments.iter().try_for_each(|segment| segment.retire())?;
        remove_directory(self.files.disk(), &self.dir)
    }
}

/// The files that a checkpoint must sync for one partition.
pub struct Capture {
    partition: Arc<Partition>,
    named: Vec<Arc<Segment>>,
    garbage: Vec<Arc<Segment>>,
}

impl Capture {
    /// The segments that it names.
    pub fn segments(&self) -> &[Arc<Segment>] {
        &self.named
    }

    /// Step one: hands everything to the kernel, and has it start writing.
    pub fn write_out(&self) -> Result<(), SegmentError> {
        self.partition.write_out()?;
        self.named.iter().for_each(|segment| segment.start_writeback());
        Ok(())
    }

    /// Step two, before the snapshot is written: makes the segments and their names durable.
    pub fn sync(&self) -> Result<(), SegmentError> {
        for segment in &self.named {
            if segment.sync()? {
                self.partition.needs_directory_sync.store(true, Ordering::Relaxed);
            }
        }
        if self.partition.needs_directory_sync.swap(false, Ordering::Relaxed) {
            self.sync_directory()?;
        }
        Ok(())
    }

    /// Step three, once the snapshot is durable: unlinks what it let go, and renames what it named.
    pub fn finish(&self) -> Result<(), SegmentError> {
        let mut is_changed = !self.garbage.is_empty();
        {
            let _turn = self.partition.has_directory.lock();
            // In this order, since a staged segment takes the name of one that it replaces.
            self.garbage.iter().try_for_each(|segment| segment.retire())?;
            for segment in &self.named {
                is_changed |= segment.publish()?;
            }
        }
        if is_changed {
            self.sync_directory()?;
        }
        // Last, so that whoever finds no garbage knows that it is gone for good.
        self.partition.state.write().garbage.drain(..self.garbage.len());
        Ok(())
    }

    /// After step one, and while no checkpoint runs: hard-links the segments into `dir`.
    pub fn link_into(&self, dir: &Path) -> Result<(), SegmentError> {
        self.named.iter().try_for_each(|segment| segment.link_into(dir))
    }

    /// Writes the indexes of segments that were copied without them.
    pub fn make_indexes(&self) -> Result<(), SegmentError> {
        self.named.iter().try_for_each(|segment| segment.make_indexes())
    }

    #[track_caller]
    fn sync_directory(&self) -> Result<(), SegmentError> {
        let dir = &self.partition.dir;
        self.partition.files.disk().sync_dir(dir).map_err(SegmentError::sync(dir))
    }
}
