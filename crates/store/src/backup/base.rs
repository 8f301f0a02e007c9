//! Pinning a checkpoint, so that it can be copied at leisure while the store moves on.
//!
//! Indexes are left out of a base, since they are never synced and a restore can make them again.

use std::io::ErrorKind;
use std::ops::Range;

use std::sync::Arc;

use bytes::Bytes;

use futures_util::future::BoxFuture;
use lowwater_disk::layout;
use lowwater_journal::Lsn;
use lowwater_partition::{Capture, PartitionSnapshot};
use lowwater_record::{Offset, Timestamp};
use lowwater_segment::{FileKind, FileName, SegmentError, SegmentInfo};
use lowwater_state::{Snapshot, Timeline};
use serde::{Deserialize, Serialize};

use super::{BackupError, Pins};
use crate::checkpoint::Captured;
use crate::files::write_snapshot;
use crate::shared::Shared;
use crate::{Environment, Store, StoreError};

pub(super) const SNAPSHOT_FILE: &str = "journal/snapshot";
/// The files that a base takes whole, and whether every data directory has each.
pub(super) const WHOLE_FILES: [(&str, bool); 2] =
    [(layout::CLUSTER_ID, false), (SNAPSHOT_FILE, true)];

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

/// The logs of a base, on whichever nodes have pinned them. Dropping it lets them go.
pub trait PinnedLogs: Send + Sync {
    /// As [`Pins::read`].
    fn read<'a>(
        &'a self,
        path: &'a str,
        from: u64,
        len: usize,
    ) -> BoxFuture<'a, Result<Bytes, StoreError>>;
}

/// A pinned checkpoint. Its files keep their space on the disk until it is dropped.
pub struct Base {
    pub(super) pins: Pins,
    pub(super) manifest: BaseManifest,
    /// In a cluster: where the logs are.
    pub(super) logs: Option<Box<dyn PinnedLogs>>,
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
        Ok(match self.logs.as_ref().filter(|_| file.identity.is_some()) {
            Some(logs) => logs.read(path, range.start, len).await?,
            None => self.pins.read(path, range.start, len).await?,
        })
    }
}

/// The logs of a partition that have anything.
pub(super) fn logs(partition: &PartitionSnapshot) -> impl Iterator<Item = BaseFile> {
    logs_known_by(partition, |info| info.generation.to_string())
}

/// The same, where `version` tells apart the segments that a partition has had at one offset.
pub fn logs_known_by<'a>(
    partition: &'a PartitionSnapshot,
    version: impl Fn(&SegmentInfo) -> String + 'a,
) -> impl Iterator<Item = BaseFile> {
    let (id, dir) = (partition.id, partition.directory_name());
    partition.segments().filter(|info| info.bytes() > 0).map(move |info| {
        let base_offset = info.base_offset();
        let identity =
            format!("{:032x}-{}-{}-{}", id.topic.0, id.index, base_offset.0, version(info));
        BaseFile {
            path: log_path(&dir, base_offset),
            bytes: info.bytes(),
            identity: Some(identity),
        }
    })
}

/// A segment's log, as a manifest names it.
pub(super) fn log_path(directory_name: &str, base_offset: Offset) -> String {
    let name = FileName { base_offset, kind: FileKind::Log, staged: None };
    format!("{}/{directory_name}/{name}", layout::TOPICS)
}

impl Shared {
    /// Takes a checkpoint, and pins it under this name before the next can remove anything.
    pub(crate) async fn pin_base(self: &Arc<Self>, name: String) -> Result<Base, StoreError> {
        self.checkpoint_then(move |shared, captured| Ok(shared.pin(captured, &name)?)).await?
    }

    fn pin(&self, captured: &Captured, name: &str) -> Result<Base, SegmentError> {
        let (Captured { lsn, snapshot, files: captures, .. }, mut files) = (captured, Vec::new());
        let mut pins = Pins::create(self, name)?;
        for (path, is_required) in WHOLE_FILES {
            let source = self.layout.root.join(path);
            match self.environment.disk.hard_link(&source, &pins.dir.join(path)) {
                Err(error) if error.kind() == ErrorKind::NotFound && !is_required => continue,
                linked => linked.map_err(SegmentError::io("make a hard link to", &source))?,
            }
            files.push(pins.whole_file(path)?);
        }
        let partitions = snapshot.shards.iter().flat_map(|shard| &shard.partitions);
        for (partition, capture) in partitions.zip(captures) {
            pins.link(partition, capture)?;
            files.extend(logs(partition));
        }
        files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        let (timeline, taken_at) = (*self.timeline.lock(), snapshot.taken_at);
        Ok(Base {
            pins,
            manifest: BaseManifest { timeline, lsn: lsn.0, taken_at, files },
            logs: None,
        })
    }
}

impl Store {
    /// Pins the logs of partitions that other nodes have too. It fails if a checkpoint has removed
    /// one since they were captured.
    pub fn pin_replicas(
        &self,
        files: Vec<(PartitionSnapshot, Capture)>,
    ) -> impl Future<Output = Result<Pins, StoreError>> + Send + use<> {
        let (shared, name) = (self.shared.clone(), format!("{:032x}", self.random_id()));
        Environment::uninterrupted(async move {
            let (_turn, this) = (shared.checkpoint_turn.lock().await, shared.clone());
            let link = move || {
                let mut pins = Pins::create(&this, &name)?;
                pins.is_replicated = true;
                for (partition, capture) in &files {
                    capture.write_out()?;
                    pins.link(partition, capture)?;
                }
                Ok::<_, SegmentError>(pins)
            };
            Ok(shared.environment.blocking(link).await?)
        })
    }

    /// Makes a base of a snapshot whose `files` are pinned elsewhere, and are read through `logs`.
    pub async fn assemble_base(
        &self,
        timeline: Timeline,
        lsn: u64,
        snapshot: Snapshot,
        mut files: Vec<BaseFile>,
        logs: Box<dyn PinnedLogs>,
    ) -> Result<Base, StoreError> {
        let (shared, name) = (self.shared.clone(), format!("{:032x}", self.random_id()));
        let write = move || {
            let snapshot = Snapshot { timeline: Some(timeline), ..snapshot };
            let pins = Pins::create(&shared, &name)?;
            write_snapshot(&*shared.environment.disk, &pins.dir, Lsn(lsn), &snapshot)?;
            files.push(pins.whole_file(SNAPSHOT_FILE)?);
            files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
            let manifest = BaseManifest { timeline, lsn, taken_at: snapshot.taken_at, files };
            Ok(Base { pins, manifest, logs: Some(logs) })
        };
        self.environment().blocking(write).await
    }
}
