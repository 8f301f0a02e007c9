//! What can go wrong with a segment's files.

use std::io;
use std::path::{Path, PathBuf};

use lowwater_record::Offset;

/// A fault met while reading or writing a segment.
#[derive(Debug, thiserror::Error)]
pub enum SegmentError {
    /// Stored bytes fail their checks.
    #[error(
        "{}: the batch at byte {position}, which has offsets from {offset}, is damaged ({fault}); \
         read from a later offset, or stop the broker, run `lowwater verify`, and then restore the \
         file from a backup or run `lowwater repair`; in a cluster, another node's copy replaces it",
        path.display()
    )]
    Damaged { path: PathBuf, position: u64, offset: Offset, fault: String },
    /// The operating system refused a read or a write. It may be tried again.
    #[error("cannot {action} {}: {source}; check the volume and its free space", path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    /// A sync failed, so what is on disk is unknown. It must not be tried again.
    #[error("cannot sync {}: {source}; check the disk, then start the broker again", path.display())]
    Sync { path: PathBuf, source: io::Error },
    /// Two topics have one directory.
    #[error(
        "the volume ignores case, so the topics {0:?} and {1:?} share their files; \
         use a volume that tells case apart"
    )]
    SharedDirectory(String, String),
    /// A batch takes more memory than the reader allowed: at least this much.
    #[error("a batch takes {bytes} bytes or more, which is more than this read may keep")]
    TooLarge { bytes: usize },
    /// The segment was removed or replaced after the caller picked it: pick again.
    #[error("the segment was removed while it was in use; try again")]
    Retired,
}

impl SegmentError {
    /// For `map_err`: names the action and the file that an I/O error came from.
    pub fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { action, path: path.to_owned(), source }
    }

    /// For `map_err` on a sync.
    pub fn sync(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Sync { path: path.to_owned(), source }
    }

    /// Whether stored bytes are wrong or out of reach, as opposed to a want of space, memory
    /// or file descriptors.
    pub fn is_damage(&self) -> bool {
        /// `ENFILE` and `EMFILE`, which have no `ErrorKind`.
        const TOO_MANY_FILES: [Option<i32>; 2] = [Some(23), Some(24)];
        match self {
            Self::Io { source, .. } => {
                !self.is_disk_full()
                    && source.kind() != io::ErrorKind::OutOfMemory
                    && !TOO_MANY_FILES.contains(&source.raw_os_error())
            }
            other => matches!(other, Self::Damaged { .. }),
        }
    }

    /// Whether the disk or the quota is full.
    pub fn is_disk_full(&self) -> bool {
        matches!(self, Self::Io { source, .. } if lowwater_disk::is_disk_full(source))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_want_that_passes_is_no_damage() {
        let is_damage = |code| {
            SegmentError::io("read", "f".as_ref())(io::Error::from_raw_os_error(code)).is_damage()
        };
        let (missing, bad_sector, memory, files, space) = (2, 5, 12, 24, 28);
        assert_eq!([missing, bad_sector].map(is_damage), [true; 2]);
        assert_eq!([memory, files, space].map(is_damage), [false; 3]);
    }
}
