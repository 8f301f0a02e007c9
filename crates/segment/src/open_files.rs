//! A bounded cache of open files and mappings, shared by all segments.
//!
//! A handle pins its file: whoever keeps one reads on, even if the file is unlinked. A retired file
//! is never opened again, because its name may by then belong to a newer generation.

use std::io::ErrorKind;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use lowwater_disk::{Disk, DiskFile, OpenMode, remove_if_present};
use lru::LruCache;
use parking_lot::Mutex;

use crate::{FileName, SegmentError};

/// The disk, and what all segments together have of it.
pub struct OpenFiles {
    disk: Arc<dyn Disk>,
    handles: Mutex<LruCache<u64, Arc<dyn DiskFile>>>,
    mappings: Mutex<LruCache<u64, Bytes>>,
    next_id: AtomicU64,
    pub(crate) unwritten_bytes: AtomicU64,
    pub(crate) has_new_damage: AtomicBool,
}

impl OpenFiles {
    /// Keeps at most `limit` files open, and as many mapped.
    pub fn new(disk: Arc<dyn Disk>, limit: NonZeroUsize) -> Arc<Self> {
        // `unbounded` allocates as it fills, where `new` would allocate for the limit at once.
        fn cache<V>(limit: NonZeroUsize) -> Mutex<LruCache<u64, V>> {
            let mut cache = LruCache::unbounded();
            cache.resize(limit);
            Mutex::new(cache)
        }
        Arc::new(Self {
            disk,
            handles: cache(limit),
            mappings: cache(limit),
            next_id: AtomicU64::new(0),
            unwritten_bytes: AtomicU64::new(0),
            has_new_damage: AtomicBool::new(false),
        })
    }

    /// The disk that the files are on.
    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    /// Bytes that were appended to any segment and are still only in memory.
    pub fn unwritten_bytes(&self) -> u64 {
        self.unwritten_bytes.load(Ordering::Relaxed)
    }

    /// Whether any segment has been found damaged since this was last asked.
    pub fn take_news_of_damage(&self) -> bool {
        self.has_new_damage.swap(false, Ordering::AcqRel)
    }
}

/// One file, opened on demand.
pub(crate) struct LazyFile {
    pub(crate) files: Arc<OpenFiles>,
    id: u64,
    dir: Arc<Path>,
    /// `None` once retired. Held while opening, so that an open cannot race a rename or a removal.
    name: Mutex<Option<FileName>>,
}

impl LazyFile {
    pub(crate) fn new(files: &Arc<OpenFiles>, dir: &Arc<Path>, name: FileName) -> Self {
        let id = files.next_id.fetch_add(1, Ordering::Relaxed);
        Self { files: files.clone(), id, dir: dir.clone(), name: Mutex::new(Some(name)) }
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.path_of(*self.name.lock()).unwrap_or_else(|_| self.dir.to_path_buf())
    }

    fn path_of(&self, name: Option<FileName>) -> Result<PathBuf, SegmentError> {
        Ok(self.dir.join(name.ok_or(SegmentError::Retired)?.to_string()))
    }

    pub(crate) fn open(&self) -> Result<Arc<dyn DiskFile>, SegmentError> {
        self.cached_or(|path| self.files.disk.open(path, OpenMode::Write))
    }

    pub(crate) fn open_or_create(&self) -> Result<Arc<dyn DiskFile>, SegmentError> {
        self.cached_or(|path| match self.files.disk.open(path, OpenMode::Write) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.files.disk.open(path, OpenMode::Create)
            }
            opened => opened,
        })
    }

    /// Starts the file afresh. An old one is unlinked, not truncated, since it may be mapped.
    pub(crate) fn create(&self) -> Result<Arc<dyn DiskFile>, SegmentError> {
        self.close();
        self.cached_or(|path| {
            remove_if_present(self.files.disk(), path)?;
            self.files.disk.open(path, OpenMode::Create)
        })
    }

    fn cached_or(
        &self,
        open: impl FnOnce(&Path) -> std::io::Result<Arc<dyn DiskFile>>,
    ) -> Result<Arc<dyn DiskFile>, SegmentError> {
        if let Some(file) = self.files.handles.lock().get(&self.id) {
            return Ok(file.clone());
        }
        let name = self.name.lock();
        let path = self.path_of(*name)?;
        let file = open(&path).map_err(SegmentError::io("open", &path))?;
        // Bound to a name so that the evicted file is closed after the cache is unlocked.
        let _evicted = self.files.handles.lock().push(self.id, file.clone());
        Ok(file)
    }

    /// The whole file, mapped. Only for a file that no longer changes.
    pub(crate) fn map(&self) -> Result<Bytes, SegmentError> {
        if let Some(mapping) = self.files.mappings.lock().get(&self.id) {
            return Ok(mapping.clone());
        }
        let name = self.name.lock();
        let path = self.path_of(*name)?;
        let mapping = self.files.disk.open(&path, OpenMode::Read).and_then(|file| file.map());
        let mapping = mapping.map_err(SegmentError::io("map", &path))?;
        let _evicted = self.files.mappings.lock().push(self.id, mapping.clone());
        Ok(mapping)
    }

    /// Gives a staged file its final name. Says whether it was staged.
    pub(crate) fn publish(&self) -> Result<bool, SegmentError> {
        let mut name = self.name.lock();
        let published = name.map(FileName::published);
        if *name == published {
            return Ok(false);
        }
        let staged = self.path_of(*name)?;
        let renamed = self.files.disk.rename(&staged, &self.path_of(published)?);
        renamed.map_err(SegmentError::io("rename", &staged))?;
        *name = published;
        Ok(true)
    }

    /// Gives the file a second name in `dir`: the one that it has once it is published.
    pub(crate) fn link_into(&self, dir: &Path) -> Result<(), SegmentError> {
        let name = self.name.lock();
        let (path, published) =
            (self.path_of(*name)?, name.ok_or(SegmentError::Retired)?.published());
        let linked = self.files.disk.hard_link(&path, &dir.join(published.to_string()));
        linked.map_err(SegmentError::io("make a hard link to", &path))
    }

    /// Unlinks the file for good. Doing so twice is harmless.
    pub(crate) fn retire(&self) -> Result<(), SegmentError> {
        let mut name = self.name.lock();
        if let Ok(path) = self.path_of(*name) {
            remove_if_present(self.files.disk(), &path)
                .map_err(SegmentError::io("remove", &path))?;
        }
        *name = None;
        self.close();
        Ok(())
    }

    pub(crate) fn close(&self) {
        let _handle = self.files.handles.lock().pop(&self.id);
        let _mapping = self.files.mappings.lock().pop(&self.id);
    }
}

impl Drop for LazyFile {
    fn drop(&mut self) {
        self.close();
    }
}
