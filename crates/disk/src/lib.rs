//! The one door to the file system: [`RealDisk`] in production, [`SimDisk`] in tests.
//!
//! - Written bytes are durable only after [`DiskFile::sync`].
//! - A name that was created, renamed or removed is durable only after [`Disk::sync_dir`] on its
//!   directory. Syncing a file does not sync its name.
//! - A sync that failed must not be retried: the next one may succeed with the data gone.
//!
//! This crate is internal to lowwater, and any release may change it.

mod case;
mod durable;
pub mod layout;
mod lock;
mod real;
mod sim;
mod staging;

use std::any::Any;
use std::fmt::Debug;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

pub use case::ignores_case;
pub use durable::{
    create_dir_durably, if_present, new_quarantine, read_file, remove_if_present, remove_tree,
    replace_file, replace_file_with,
};
pub use real::RealDisk;
pub use sim::{Fault, Operation, OperationKind, SimDisk};
pub use staging::{Staging, StagingError};

/// How a file is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    /// An existing file, for reading.
    Read,
    /// An existing file, for reading and writing.
    Write,
    /// A new or truncated file, for reading and writing.
    Create,
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirEntry {
    /// The name, with any bytes that are not UTF-8 replaced.
    pub name: String,
    /// Whether it is a directory, or a symbolic link to one.
    pub is_dir: bool,
}

/// The size of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    /// What an unprivileged process may still write.
    pub free_bytes: u64,
    /// Used and free together.
    pub total_bytes: u64,
}

/// A file system.
pub trait Disk: Send + Sync + Debug {
    /// Opens a file. The handle stays valid when the file is renamed or removed.
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn DiskFile>>;

    /// Creates one directory, or fails with `AlreadyExists`.
    fn create_dir(&self, path: &Path) -> io::Result<()>;

    /// A directory's entries, sorted by name.
    fn list(&self, dir: &Path) -> io::Result<Vec<DirEntry>>;

    /// Renames atomically, replacing a file or an empty directory at `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Gives a file a second name on the same volume, or fails with `AlreadyExists`.
    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Removes a file's name. Its space is freed when the last name, handle or mapping goes.
    fn remove_file(&self, path: &Path) -> io::Result<()>;

    /// Removes an empty directory.
    fn remove_dir(&self, path: &Path) -> io::Result<()>;

    /// Makes the names in a directory durable.
    #[track_caller]
    fn sync_dir(&self, path: &Path) -> io::Result<()>;

    /// The size of the volume that has `dir`.
    fn space(&self, dir: &Path) -> io::Result<Space>;

    /// Whether files can be linked and renamed from one of these directories to the other.
    fn is_one_volume(&self, _one: &Path, _other: &Path) -> io::Result<bool> {
        Ok(true)
    }

    /// Closes a directory to all but its owner, if it is open to everyone. What this disk creates is
    /// closed from the start.
    fn make_private(&self, _dir: &Path) -> io::Result<()> {
        Ok(())
    }

    /// How many files and sockets the process may have open. `None` if there is no limit.
    fn open_file_limit(&self) -> Option<usize> {
        None
    }

    /// Locks a directory until the guard is dropped or the process ends. Fails with `WouldBlock`
    /// if it is locked already, even by this process. It may leave the file [`layout::LOCK`] there.
    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>>;

    /// As [`Self::lock`], for a caller that only reads. It leaves nothing behind.
    fn lock_to_read(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        self.lock(dir)
    }
}

/// An open file. It has no cursor, so threads can share it.
pub trait DiskFile: Send + Sync + Debug {
    /// Fills `buf`, or fails with `UnexpectedEof`.
    fn read_exact_at(&self, buf: &mut [u8], position: u64) -> io::Result<()>;

    /// Appends exactly `len` bytes to `out`, or fails and leaves `out` as it was.
    fn append_read(&self, out: &mut Vec<u8>, position: u64, len: usize) -> io::Result<()>;

    /// Writes all of `bytes`. After an error, any part of them may have been written.
    fn write_all_at(&self, bytes: &[u8], position: u64) -> io::Result<()>;

    /// Writes all the chunks end to end, as [`write_all_at`](Self::write_all_at) would.
    fn write_vectored_at(&self, chunks: &[&[u8]], position: u64) -> io::Result<()>;

    /// The file's length in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Cuts the file, or extends it with zeros.
    fn set_size(&self, size: u64) -> io::Result<()>;

    /// Makes the file's bytes and length durable, the drive's own cache included.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;

    /// Hints that a range will be synced later, so that the sync finds less to do.
    fn start_writeback(&self, range: Range<u64>);

    /// Maps the whole file, read-only. Only for sealed files: the file must be neither written
    /// nor cut while the mapping lives.
    fn map(&self) -> io::Result<Bytes>;
}

/// Whether an operation failed for want of space, on the volume or in a quota.
pub fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
