//! Keeping other processes out of a real directory, on this host and on others.
//!
//! Two things are locked. A network file system passes only a regular file's lock on to its server,
//! so that lock is what other hosts see. The directory's own lock needs no write, so it works on a
//! read-only or a full disk too, and it is the one that release 2d0f4d6 takes.

use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{FlockOperation, flock};

use crate::layout::LOCK;
use crate::real::FILE_MODE;

/// Holds the locks until it is dropped.
pub(crate) struct DirLock {
    _file: Option<File>,
    _dir: File,
}

impl DirLock {
    /// Makes the lock's file if it is missing.
    pub(crate) fn to_write(dir: &Path) -> io::Result<Self> {
        Self::take(dir, |path| {
            // NFS gives an exclusive lock only on a file that is open for writing.
            let file = OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(false)
                .mode(FILE_MODE)
                .open(path)?;
            flock(&file, FlockOperation::NonBlockingLockExclusive)?;
            // A restore or an import that gives up removes the file, and its lock then guards nothing.
            let locked = file.metadata()?.ino();
            let is_named = path.metadata().is_ok_and(|named| named.ino() == locked);
            if is_named { Ok(Some(file)) } else { Err(ErrorKind::WouldBlock.into()) }
        })
    }

    /// Writes nothing. If there is no file to lock, no writer has it locked.
    pub(crate) fn to_read(dir: &Path) -> io::Result<Self> {
        Self::take(dir, |path| match File::open(path) {
            Ok(file) => {
                Ok(flock(&file, FlockOperation::NonBlockingLockShared).map(|()| Some(file))?)
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        })
    }

    fn take(
        dir: &Path,
        lock_file: impl FnOnce(&Path) -> io::Result<Option<File>>,
    ) -> io::Result<Self> {
        let handle = File::open(dir)?;
        flock(&handle, FlockOperation::NonBlockingLockExclusive)?;
        let path = dir.join(LOCK);
        let file = match lock_file(&path) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(error),
            // A broker must start on a full disk, since that is how room is made.
            Err(error) => {
                tracing::warn!(
                    ?path,
                    %error,
                    "cannot lock this file, so only processes on this host are kept out; \
                     make sure that no other host uses the directory"
                );
                None
            }
            Ok(file) => file,
        };
        Ok(Self { _file: file, _dir: handle })
    }
}
