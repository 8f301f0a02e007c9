//! What can go wrong, told to the person on call.

use std::io;
use std::path::{Path, PathBuf};

use lowwater_disk::is_disk_full;

use crate::Lsn;

/// What to do about a journal or a snapshot that cannot be used.
pub const RESTORE: &str = "nothing was changed; run `lowwater verify` on the data directory; give \
                           a node of a cluster an empty one and --join --replace; otherwise restore \
                           it from a backup or run `lowwater repair`";

/// Why an operation on a journal or a snapshot failed.
#[derive(Debug, thiserror::Error)]
pub enum JournalError {
    /// A call other than a sync failed. The operation may be tried again.
    #[error("cannot {action} {path}: {source}; {}", remedy(source))]
    Io {
        /// What was tried, as a verb.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// What the system said.
        source: io::Error,
    },
    /// A sync failed, so nobody knows what is on the drive.
    #[error(
        "cannot sync {path}: {source}; a retry could hide lost data, so writing has stopped; \
         check the drive and its free space, then restart"
    )]
    Sync {
        /// The file or directory.
        path: PathBuf,
        /// What the system said.
        source: io::Error,
    },
    /// An earlier sync failed.
    #[error(
        "writing has stopped because a sync of {path} failed ({cause}); \
         check the drive and its free space, then restart"
    )]
    Poisoned {
        /// What could not be synced.
        path: PathBuf,
        /// What the system said then.
        cause: String,
    },
    /// Bytes that were once written whole are now bad.
    #[error(
        "{path} is damaged at byte {position}: what was written there is missing or fails its \
         checksum; {RESTORE}"
    )]
    Damaged {
        /// The file.
        path: PathBuf,
        /// Where the bad header or frame begins.
        position: u64,
    },
}

impl JournalError {
    /// Whether the node must stop.
    pub fn is_fatal(&self) -> bool {
        !matches!(self, JournalError::Io { .. })
    }

    /// Whether the operation can succeed once there is space. Never true of a fatal error.
    pub fn is_disk_full(&self) -> bool {
        matches!(self, JournalError::Io { source, .. } if is_disk_full(source))
    }

    /// The error of a call other than a sync.
    pub fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| JournalError::Io { action, path: path.into(), source }
    }

    /// The error of a sync.
    pub fn sync(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| JournalError::Sync { path: path.into(), source }
    }

    pub(crate) fn damaged(path: &Path, position: u64) -> Self {
        JournalError::Damaged { path: path.into(), position }
    }
}

/// Why a journal or a snapshot cannot be opened.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// The disk failed, or a file is damaged.
    #[error(transparent)]
    Journal(#[from] JournalError),
    /// The file is whole, but from another release.
    #[error(
        "{path} has format version {version}, which this release cannot read; \
         run the release that wrote it, or a newer one"
    )]
    UnknownVersion {
        /// The file.
        path: PathBuf,
        /// The version that it names.
        version: u32,
    },
    /// A sealed file's successor is gone.
    #[error(
        "the journal file that follows {after} (generation {generation}) is missing; {RESTORE}"
    )]
    MissingFile {
        /// The sealed file.
        after: PathBuf,
        /// The generation that its seal names.
        generation: u64,
    },
    /// Two files claim one place in the chain.
    #[error(
        "{first} and {second} both claim to be generation {generation} of the journal; \
         nothing was changed; move away the one that was copied in"
    )]
    DuplicateFile {
        /// One of them.
        first: PathBuf,
        /// The other.
        second: PathBuf,
        /// What they claim.
        generation: u64,
    },
    /// No file has the first entry to replay.
    #[error(
        "the journal in {dir} does not reach back to entry {from}: a file is missing, \
         or the snapshot is older than the journal; {RESTORE}"
    )]
    StartsTooLate {
        /// The journal's directory.
        dir: PathBuf,
        /// Where replay was to begin.
        from: Lsn,
    },
    /// The journal lacks entries that the snapshot counts.
    #[error(
        "the journal ends at entry {end}, at byte {position} of {path}, but the snapshot was \
         taken at entry {from}; {RESTORE}"
    )]
    EndsTooEarly {
        /// The last file.
        path: PathBuf,
        /// Where its good bytes end.
        position: u64,
        /// The LSN after its last entry.
        end: Lsn,
        /// Where replay was to begin.
        from: Lsn,
    },
    /// Creating a journal would destroy one.
    #[error(
        "{dir} already contains a journal with entries; nothing was changed; \
         restore its snapshot from a backup, run `lowwater repair`, or use an empty directory"
    )]
    NotEmpty {
        /// The journal's directory.
        dir: PathBuf,
    },
}

fn remedy(error: &io::Error) -> &'static str {
    if is_disk_full(error) {
        "free some space on that volume"
    } else {
        "check that the volume is mounted and healthy, and that this user may read and write it"
    }
}
