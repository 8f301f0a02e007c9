//! Pinning a checkpoint, so that it can be copied at leisure while the store moves on.
//!
//! The pins are hard links under `pins/`, which cost no copy and no open file. They are sound
//! because a checkpointed byte never changes in place: a log only grows, and a rewritten segment
//! or a new snapshot is another file. Indexes are left out, since they are never synced and a
//! restore can make them again.

use std::io::ErrorKind;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use lowwater_disk::{Disk, OpenMode, remove_tree};
use lowwater_partition::PartitionSnapshot;
use lowwater_record::Timestamp;
use lowwater_segment::{FileKind, FileName, SegmentError};
use serde::{Deserialize, Serialize};

use super::{BackupError, Timeline};
use crate::checkpoint::Captured;
use crate::shared::Shared;
use crate::{Environment, StoreError, Threads};

/// The files that a base takes whole, and whether every data directory has each.
pub(super) const WHOLE_FILES: [(&str, bool); 2] =
    [("cluster-id", false), ("journal/snapshot", true)];

/// The first bytes of one file of a data directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BaseFile {
    /// From the data directory, with `/` between the parts.
    pub path: String,
    pub bytes: u64,
    /// Of two files with one identity in one timeline, the shorter is a prefix of the longer.
    /// It is made of `a-z0-9-`. `None` for a file that may differ in any way from base to base.
    pub identity: Option<String>,
}

/// What a base is made of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BaseManifest {
    pub timeline: Timeline,
    /// The first entry of the journal that it does not cover.
    pub lsn: u64,
    pub taken_at: Timestamp,
    /// In the order of their paths.
    pub files: Vec<BaseFile>,
}

/// A pinned checkpoint. Its files keep their space on the disk until it is dropped.
pub struct Base {
    environment: Environment,
    dir: PathBuf,
    manifest: BaseManifest,
}

impl Base {
    /// What it is made of.
    pub fn manifest(&self) -> &BaseManifest {
        &self.manifest
    }

    /// The file that the manifest lists under `path`.
    pub fn file(&self, path: &str) -> Result<&BaseFile, BackupError> {
        let found = self.manifest.files.binary_search_by(|file| file.path.as_str().cmp(path));
        found.map(|at| &self.manifest.files[at]).map_err(|_| BackupError::NoSuchFile(path.into()))
    }

    /// Reads exactly this range of a file in the manifest.
    pub async fn read(&self, path: &str, range: Range<u64>) -> Result<Bytes, BackupError> {
        let file = self.file(path)?;
        let len = range.end.checked_sub(range.start).filter(|_| range.end <= file.bytes);
        let Some(len) = len.and_then(|len| usize::try_from(len).ok()) else {
            return Err(BackupError::OutOfRange { path: path.into(), bytes: file.bytes });
        };
        let (disk, path) = (self.environment.disk.clone(), self.dir.join(path));
        let read = move || {
            let (mut bytes, file) = (Vec::new(), disk.open(&path, OpenMode::Read));
            let read = file.and_then(|file| file.append_read(&mut bytes, range.start, len));
            read.map(|()| bytes.into()).map_err(SegmentError::io("read", &path))
        };
        Ok(self.environment.blocking(read).await.map_err(StoreError::from)?)
    }
}

impl Drop for Base {
    fn drop(&mut self) {
        let (disk, dir) = (self.environment.disk.clone(), std::mem::take(&mut self.dir));
        let clear = move || clear_pins(&*disk, &dir);
        match (self.environment.threads, tokio::runtime::Handle::try_current()) {
            (Threads::Dedicated, Ok(runtime)) => drop(runtime.spawn_blocking(clear)),
            _ => clear(),
        }
    }
}

/// Removes a directory of pins, if it is there. What cannot be removed waits for the next start.
pub(crate) fn clear_pins(disk: &dyn Disk, dir: &Path) {
    if let Err(error) = remove_tree(disk, dir)
        && error.kind() != ErrorKind::NotFound
    {
        tracing::warn!(?dir, %error, "cannot remove a backup's pins; remove them to free space");
    }
}

/// The logs of a partition that hold anything.
pub(super) fn logs(partition: &PartitionSnapshot) -> impl Iterator<Item = BaseFile> {
    let (id, dir) = (partition.id, partition.directory_name());
    let segments = partition.sealed.iter().chain([&partition.active]);
    segments.filter(|info| info.bytes() > 0).map(move |info| {
        let (base_offset, generation) = (info.base_offset(), info.generation);
        let name = FileName { base_offset, kind: FileKind::Log, staged: None };
        let identity = format!("{:032x}-{}-{}-{generation}", id.topic.0, id.index, base_offset.0);
        BaseFile {
            path: format!("topics/{dir}/{name}"),
            bytes: info.bytes(),
            identity: Some(identity),
        }
    })
}

impl Shared {
    /// Takes a checkpoint, and pins it under this name before the next can remove anything.
    pub(crate) async fn pin_base(self: &Arc<Self>, name: String) -> Result<Base, StoreError> {
        self.checkpoint_then(move |shared, captured| Ok(shared.pin(captured, &name)?)).await?
    }

    fn pin(&self, captured: &Captured, name: &str) -> Result<Base, SegmentError> {
        let (disk, Captured { lsn, snapshot, files, .. }) = (&*self.environment.disk, captured);
        let manifest = BaseManifest {
            timeline: self.timeline,
            lsn: lsn.0,
            taken_at: snapshot.taken_at,
            files: Vec::new(),
        };
        // Made first, so that a failure below drops what was linked.
        let dir = self.layout.pins.join(name);
        let mut base = Base { environment: self.environment.clone(), dir: dir.clone(), manifest };
        let create = |dir: &Path| match disk.create_dir(dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            created => created.map_err(SegmentError::io("create", dir)),
        };
        for dir in [&self.layout.pins, &dir, &dir.join("journal"), &dir.join("topics")] {
            create(dir)?;
        }
        for (path, is_required) in WHOLE_FILES {
            let (source, pin) = (self.layout.root.join(path), dir.join(path));
            match disk.hard_link(&source, &pin) {
                Err(error) if error.kind() == ErrorKind::NotFound && !is_required => continue,
                linked => linked.map_err(SegmentError::io("make a hard link to", &source))?,
            }
            let size = disk.open(&pin, OpenMode::Read).and_then(|file| file.size());
            let bytes = size.map_err(SegmentError::io("measure", &source))?;
            base.manifest.files.push(BaseFile { path: path.into(), bytes, identity: None });
        }
        let partitions = snapshot.shards.iter().flat_map(|shard| &shard.partitions);
        for (partition, capture) in partitions.zip(files) {
            let dir = dir.join("topics").join(partition.directory_name());
            create(&dir)?;
            capture.link_into(&dir)?;
            base.manifest.files.extend(logs(partition));
        }
        base.manifest.files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(base)
    }
}
