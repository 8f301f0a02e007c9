//! Hard links under `pins/`, which keep files readable with no copy and no open file.
//!
//! They are sound because a stored byte never changes in place: a log only grows, and a rewritten
//! segment or a new snapshot is another file.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use lowwater_disk::{DirEntry, Disk, OpenMode, layout, remove_tree};
use lowwater_partition::{Capture, PartitionSnapshot};
use lowwater_segment::{OpenFiles, Segment, SegmentError};

use super::BaseFile;
use super::base::log_path;
use crate::shared::Shared;
use crate::{Environment, StoreError, Threads};

/// Those of two segments.
const MOST_OPEN_FILES: NonZeroUsize = NonZeroUsize::new(6).unwrap();

/// One directory of pins, laid out as a data directory. Dropping it removes them.
pub struct Pins {
    environment: Environment,
    pub(super) dir: PathBuf,
    open_files: Arc<OpenFiles>,
    /// By their paths.
    logs: BTreeMap<String, Arc<Log>>,
    /// Whether other nodes will replace a segment that is found damaged.
    pub(super) is_replicated: bool,
}

/// A log, which is checked as it is read: a backup of damage could not be restored, and later
/// bases would take it for the sound segment that has replaced it.
struct Log {
    live: Arc<Segment>,
    /// The same files under their pins, for when retention or compaction has retired them.
    pinned: Segment,
}

impl Log {
    fn check(&self, bytes: Range<u64>) -> Result<(), SegmentError> {
        match self.live.check(bytes.clone()) {
            Err(SegmentError::Retired) => self.pinned.check(bytes),
            outcome => outcome,
        }
    }
}

impl Pins {
    pub(super) fn create(shared: &Shared, name: &str) -> Result<Self, SegmentError> {
        let (root, environment) = (&shared.layout.pins, shared.environment.clone());
        let open_files = OpenFiles::new(environment.disk.clone(), MOST_OPEN_FILES);
        let (dir, logs) = (root.join(name), BTreeMap::new());
        let pins = Self { environment, dir, open_files, logs, is_replicated: false };
        for dir in
            [root, &pins.dir, &pins.dir.join(layout::JOURNAL), &pins.dir.join(layout::TOPICS)]
        {
            pins.create_dir(dir)?;
        }
        Ok(pins)
    }

    fn create_dir(&self, dir: &Path) -> Result<(), SegmentError> {
        match self.environment.disk.create_dir(dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            created => created.map_err(SegmentError::io("create", dir)),
        }
    }

    /// Pins the segments of one partition.
    pub(super) fn link(
        &mut self,
        partition: &PartitionSnapshot,
        capture: &Capture,
    ) -> Result<(), SegmentError> {
        let name = partition.directory_name();
        let dir = Arc::from(self.dir.join(layout::TOPICS).join(&name));
        self.create_dir(&dir)?;
        capture.link_into(&dir)?;
        for (info, live) in partition.segments().zip(capture.segments()) {
            let (live, pinned) = (live.clone(), Segment::load(&self.open_files, &dir, *info));
            self.logs.insert(log_path(&name, info.base_offset()), Arc::new(Log { live, pinned }));
        }
        Ok(())
    }

    pub(super) fn whole_file(&self, path: &str) -> Result<BaseFile, SegmentError> {
        let pin = self.dir.join(path);
        let size = self.environment.disk.open(&pin, OpenMode::Read).and_then(|file| file.size());
        let bytes = size.map_err(SegmentError::io("measure", &pin))?;
        Ok(BaseFile { path: path.into(), bytes, identity: None })
    }

    /// Reads exactly `len` bytes of a file that a manifest names.
    pub async fn read(&self, path: &str, from: u64, len: usize) -> Result<Bytes, StoreError> {
        let (log, is_replicated) = (self.logs.get(path).cloned(), self.is_replicated);
        let (disk, name) = (self.environment.disk.clone(), path.to_owned());
        let path = self.dir.join(path);
        let read = move || {
            match log.map_or(Ok(()), |it| it.check(from..from.saturating_add(len as u64))) {
                Err(error) if is_replicated && error.is_damage() => {
                    let why = format!(
                        "a segment is damaged ({name}), and is being replaced; then take a new base"
                    );
                    return Err(StoreError::Unavailable(why.into()));
                }
                checked => checked?,
            }
            let (mut bytes, file) = (Vec::new(), disk.open(&path, OpenMode::Read));
            let read = file.and_then(|file| file.append_read(&mut bytes, from, len));
            Ok(read.map(|()| bytes.into()).map_err(SegmentError::io("read", &path))?)
        };
        self.environment.blocking(read).await
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        let (disk, dir) = (self.environment.disk.clone(), std::mem::take(&mut self.dir));
        let clear = move || clear_pins(&*disk, &dir);
        match (&self.environment.threads, tokio::runtime::Handle::try_current()) {
            (Threads::Dedicated, Ok(runtime)) => drop(runtime.spawn_blocking(clear)),
            _ => clear(),
        }
    }
}

/// Removes the pins of an earlier run. Whatever else lies among them is not ours, and stays.
pub(crate) fn clear_stale_pins(disk: &dyn Disk, root: &Path) {
    let is_ours = |name: &str| {
        let is_id = u128::from_str_radix(name, 16).is_ok_and(|id| format!("{id:032x}") == name);
        let is_part = |it: &DirEntry| {
            [layout::JOURNAL, layout::TOPICS, layout::CLUSTER_ID].contains(&&*it.name)
        };
        is_id && disk.list(&root.join(name)).is_ok_and(|entries| entries.iter().all(is_part))
    };
    for entry in disk.list(root).unwrap_or_default().into_iter().filter(|it| is_ours(&it.name)) {
        clear_pins(disk, &root.join(entry.name));
    }
}

/// Removes a directory of pins, if it is there. What cannot be removed waits for the next start.
fn clear_pins(disk: &dyn Disk, dir: &Path) {
    if let Err(error) = remove_tree(disk, dir)
        && error.kind() != ErrorKind::NotFound
    {
        tracing::warn!(?dir, %error, "cannot remove a backup's pins; remove them to free space");
    }
}
