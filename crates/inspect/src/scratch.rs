//! A disk for trial replays. It is always empty, and can remember what was appended to each `.log`.

use std::any::Any;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use lowwater_disk::{DirEntry, Disk, DiskFile, OpenMode, Space};
use lowwater_record::Offset;
use lowwater_segment::{FileKind, FileName};
use parking_lot::Mutex;

/// The bytes that the journal has of one `.log`, from `start` on.
#[derive(Clone, Debug, Default)]
pub(crate) struct Tail {
    pub start: u64,
    pub bytes: Vec<u8>,
}

impl Tail {
    pub fn range(&self) -> Range<u64> {
        self.start..self.start + self.bytes.len() as u64
    }
}

pub(crate) type Tails = BTreeMap<PathBuf, Tail>;

/// The tail of the segment whose log, staged or not, is at `log`.
pub(crate) fn tail_of<'a>(tails: &'a Tails, log: &Path, base_offset: Offset) -> Option<&'a Tail> {
    let name = FileName { base_offset, kind: FileKind::Log, staged: None };
    tails.get(&log.with_file_name(name.to_string()))
}

#[derive(Debug)]
pub(crate) struct Scratch {
    pub keeps_tails: bool,
    pub tails: Arc<Mutex<Tails>>,
}

#[derive(Debug)]
struct Sink(Option<(PathBuf, Arc<Mutex<Tails>>)>);

impl Disk for Scratch {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn DiskFile>> {
        if mode == OpenMode::Create {
            self.tails.lock().remove(path);
        }
        let is_kept = self.keeps_tails && path.extension().is_some_and(|it| it == "log");
        Ok(Arc::new(Sink(is_kept.then(|| (path.into(), self.tails.clone())))))
    }

    fn create_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn list(&self, _: &Path) -> io::Result<Vec<DirEntry>> {
        Ok(Vec::new())
    }

    fn rename(&self, _: &Path, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn hard_link(&self, _: &Path, _: &Path) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn remove_file(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn remove_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn space(&self, _: &Path) -> io::Result<Space> {
        Err(ErrorKind::Unsupported.into())
    }

    fn lock(&self, _: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        Err(ErrorKind::Unsupported.into())
    }
}

impl DiskFile for Sink {
    fn read_exact_at(&self, _: &mut [u8], _: u64) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn append_read(&self, _: &mut Vec<u8>, _: u64, _: usize) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    fn write_all_at(&self, bytes: &[u8], position: u64) -> io::Result<()> {
        self.write_vectored_at(&[bytes], position)
    }

    fn write_vectored_at(&self, chunks: &[&[u8]], start: u64) -> io::Result<()> {
        if let Some((path, tails)) = &self.0 {
            let mut tails = tails.lock();
            let tail = tails.entry(path.clone()).or_insert(Tail { start, bytes: Vec::new() });
            chunks.iter().for_each(|chunk| tail.bytes.extend_from_slice(chunk));
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(0)
    }

    fn set_size(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn start_writeback(&self, _: Range<u64>) {}

    fn map(&self) -> io::Result<Bytes> {
        Err(ErrorKind::Unsupported.into())
    }
}
