//! Tools for the files of a stopped broker: [`dump`] one, [`verify`] a directory, or [`Repair`] it.
//!
//! - Every format is read by the code that the broker reads it with.
//! - Only [`Repair::carry_out`] writes. It keeps what it removes, and may be killed at any step.
//! - What a kill or a power cut leaves behind is no fault.
//!
//! This crate is internal to lowwater, and any release may change it.

mod clues;
pub mod cluster_id;
mod commands;
mod dump;
mod findings;
mod log;
mod logged;
mod metadata;
mod packed;
mod repair;
mod replay;
mod scan;
mod scratch;
mod segments;
mod survey;
mod unreadable;

use std::io;
use std::path::{Path, PathBuf};

pub use dump::{Row, dump};
pub use findings::{Finding, Report};
pub use repair::Repair;
pub use survey::{Progress, verify};

/// What to do about a fault in the directory of a cluster's node.
pub const HOW_A_NODE_MENDS: &str = "start the node, which replaces what is damaged from the others; \
    if it cannot start while they serve, give it an empty directory and --join --replace; if it has \
    the only copy, see `lowwater detach --help`";

/// Why a tool could not do its work.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("a broker or another tool is using {}; stop it first", .0.display())]
    InUse(PathBuf),
    #[error("{} has no journal/ and no topics/; name the directory given to --data-dir", .0.display())]
    NotADataDirectory(PathBuf),
    #[error(
        "{} is not a file that can be dumped; name a .log, .index, .timeindex, .wal or .keys \
         file, a snapshot or a cluster-id",
        .0.display()
    )]
    UnknownKind(PathBuf),
    #[error("{} is damaged at byte {position}: {fault}", path.display())]
    Damaged { path: PathBuf, position: u64, fault: String },
    #[error("cannot {action} {}: {source}; check the path, its permissions and the volume", path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error(
        "{} cannot be read in full, so nothing was changed; restore it from a backup, or copy \
         the directory to a sound drive with zeros for the bad sectors and repair the copy",
        .0.display()
    )]
    BadSector(PathBuf),
    #[error(
        "{} belongs to a node of a cluster, so nothing was changed: to mend it alone could drop \
         records and votes that the others count on. Instead, {HOW_A_NODE_MENDS}",
        .0.display()
    )]
    Clustered(PathBuf),
    #[error(transparent)]
    Journal(#[from] lowwater_journal::OpenError),
    #[error(transparent)]
    Open(#[from] lowwater_store::OpenError),
    #[error(transparent)]
    Store(#[from] lowwater_store::StoreError),
}

type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { action, path: path.into(), source }
    }

    fn damaged(path: &Path, position: u64, fault: impl ToString) -> Self {
        Self::Damaged { path: path.into(), position, fault: fault.to_string() }
    }

    /// Bytes that pass their checksum and still make no sense come from a later release.
    fn later_release(path: &Path, what: impl ToString, cause: String) -> Self {
        let (path, what) = (path.into(), what.to_string());
        lowwater_store::OpenError::Unreadable { path, what, cause }.into()
    }
}

/// `None` if there is no such file or directory.
fn if_present<T>(result: io::Result<T>, path: &Path) -> Result<Option<T>> {
    lowwater_disk::if_present(result).map_err(Error::io("read", path))
}

/// A directory's entries, or none if it is missing.
fn list(disk: &dyn lowwater_disk::Disk, dir: &Path) -> Result<Vec<lowwater_disk::DirEntry>> {
    Ok(if_present(disk.list(dir), dir)?.unwrap_or_default())
}
