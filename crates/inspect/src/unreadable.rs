//! A read-only view of a disk that notes the pages it cannot read, and gives zeros for them.
//!
//! So a survey goes on past a bad sector, and sees what a rescued copy of the volume would have.

use std::any::Any;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use lowwater_disk::{DirEntry, Disk, DiskFile, OpenMode, Space};
use parking_lot::Mutex;

use crate::Finding;

/// The kernel fails a read by the page.
const PAGE_BYTES: u64 = 4096;
const WINDOW_BYTES: u64 = 1 << 20;

/// What the system said of each bad page, by file and position.
type BadPages = Arc<Mutex<BTreeMap<(PathBuf, u64), String>>>;

#[derive(Debug)]
pub(crate) struct Tolerant {
    disk: Arc<dyn Disk>,
    bad: BadPages,
}

#[derive(Debug)]
struct File {
    file: Arc<dyn DiskFile>,
    path: PathBuf,
    bad: BadPages,
}

impl Tolerant {
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, bad: Arc::default() }
    }

    /// One for each run of bad pages.
    pub fn findings(&self) -> Vec<Finding> {
        let bad = self.bad.lock();
        let mut runs: Vec<(&PathBuf, Range<u64>, &String)> = Vec::new();
        for ((path, at), cause) in bad.iter() {
            match runs.last_mut() {
                Some((last, run, _)) if *last == path && run.end == *at => run.end += PAGE_BYTES,
                _ => runs.push((path, *at..at + PAGE_BYTES, cause)),
            }
        }
        Vec::from_iter(runs.into_iter().map(|(path, Range { start, end }, cause)| {
            let what = format!("up to {} bytes cannot be read: {cause}", end - start);
            Finding::new(path, what).at(start)
        }))
    }
}

fn read_only<T>() -> io::Result<T> {
    Err(ErrorKind::ReadOnlyFilesystem.into())
}

impl Disk for Tolerant {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn DiskFile>> {
        if mode != OpenMode::Read {
            return read_only();
        }
        let file = self.disk.open(path, mode)?;
        Ok(Arc::new(File { file, path: path.into(), bad: self.bad.clone() }))
    }

    fn create_dir(&self, _: &Path) -> io::Result<()> {
        read_only()
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<DirEntry>> {
        self.disk.list(dir)
    }

    fn rename(&self, _: &Path, _: &Path) -> io::Result<()> {
        read_only()
    }

    fn hard_link(&self, _: &Path, _: &Path) -> io::Result<()> {
        read_only()
    }

    fn remove_file(&self, _: &Path) -> io::Result<()> {
        read_only()
    }

    fn remove_dir(&self, _: &Path) -> io::Result<()> {
        read_only()
    }

    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        read_only()
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        self.disk.space(dir)
    }

    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        self.disk.lock(dir)
    }
}

/// Whether a failed read is the drive's doing, and not the caller's.
fn is_bad_sector(error: &io::Error) -> bool {
    !matches!(
        error.kind(),
        ErrorKind::UnexpectedEof | ErrorKind::IsADirectory | ErrorKind::OutOfMemory
    )
}

impl File {
    fn read_by_page(&self, mut buf: &mut [u8], mut position: u64) -> io::Result<()> {
        while !buf.is_empty() {
            let page = (self.path.clone(), position - position % PAGE_BYTES);
            let len = buf.len().min((page.1 + PAGE_BYTES - position) as usize);
            let (part, rest) = buf.split_at_mut(len);
            let mut bad = self.bad.lock();
            if !bad.contains_key(&page) {
                match self.file.read_exact_at(part, position) {
                    Err(error) if is_bad_sector(&error) => {
                        _ = bad.insert(page.clone(), error.to_string())
                    }
                    read => read?,
                }
            }
            if bad.contains_key(&page) {
                part.fill(0);
            }
            (buf, position) = (rest, position + len as u64);
        }
        Ok(())
    }
}

impl DiskFile for File {
    fn read_exact_at(&self, buf: &mut [u8], position: u64) -> io::Result<()> {
        match self.file.read_exact_at(buf, position) {
            Err(error) if is_bad_sector(&error) => self.read_by_page(buf, position),
            read => read,
        }
    }

    fn append_read(&self, out: &mut Vec<u8>, position: u64, len: usize) -> io::Result<()> {
        match self.file.append_read(out, position, len) {
            Err(error) if is_bad_sector(&error) => {
                let start = out.len();
                out.resize(start + len, 0);
                self.read_by_page(&mut out[start..], position).inspect_err(|_| out.truncate(start))
            }
            read => read,
        }
    }

    fn write_all_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        read_only()
    }

    fn write_vectored_at(&self, _: &[&[u8]], _: u64) -> io::Result<()> {
        read_only()
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn set_size(&self, _: u64) -> io::Result<()> {
        read_only()
    }

    fn sync(&self) -> io::Result<()> {
        read_only()
    }

    fn start_writeback(&self, _: Range<u64>) {}

    /// A bad page in a mapping kills the process, so the file is read through first.
    fn map(&self) -> io::Result<Bytes> {
        let (size, mut bytes) = (self.size()?, Vec::new());
        let is_readable = (0..size).step_by(WINDOW_BYTES as usize).all(|at| {
            bytes.clear();
            self.file.append_read(&mut bytes, at, WINDOW_BYTES.min(size - at) as usize).is_ok()
        });
        if is_readable {
            return self.file.map();
        }
        bytes.clear();
        self.append_read(&mut bytes, 0, size as usize)?;
        Ok(bytes.into())
    }
}
