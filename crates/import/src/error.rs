//! Why an import made nothing.

use std::io;
use std::path::{Path, PathBuf};

use lowwater_retention::SettingError;
use lowwater_retention::units::format_bytes;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an import failed. Each message names the cause and the remedy.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "there is no partition to import; name a directory from Kafka's log.dirs, which has \
         folders such as orders-0, or one such folder{}",
        String::from_iter(.notes.iter().map(|note| format!("; {note}")))
    )]
    NothingToImport { notes: Vec<String> },
    #[error(
        "{first:?} and {second:?} are the same partition; name one copy of each, by its folder if \
         need be"
    )]
    Twice { first: PathBuf, second: PathBuf },
    #[error("{path:?} cannot be a partition: {fault}; rename a copy of it, or use --exclude")]
    BadFolder { path: PathBuf, fault: String },
    #[error(
        "{0:?} is from a compaction that Kafka did not finish; start Kafka, and stop it cleanly"
    )]
    Swap(PathBuf),
    #[error(
        "{path:?} is damaged at byte {position}: {fault}; take this folder from another replica or \
         a backup, let Kafka recover it, or leave its topic out with --exclude"
    )]
    Damaged { path: PathBuf, position: u64, fault: String },
    #[error(
        "{path:?} has message format (magic) {magic} at byte {position}, and only format 2, of \
         Kafka 0.11 and later, can be imported; leave its topic out with --exclude, and copy it \
         with a Kafka client"
    )]
    OldFormat { path: PathBuf, position: u64, magic: i8 },
    #[error("{path:?} is damaged in line {line}; restore it, or have Kafka write it again")]
    BadCheckpoint { path: PathBuf, line: usize },
    #[error("{data_dir:?} is inside {kafka:?}, which is only read; give --data-dir another place")]
    InsideSource { data_dir: PathBuf, kafka: PathBuf },
    #[error(transparent)]
    Staging(#[from] lowwater_disk::StagingError),
    #[error(
        "the import needs {}, and the volume of --data-dir has {} free; make room, or leave \
         topics out with --exclude",
        format_bytes(*.needed),
        format_bytes(*.free)
    )]
    NoRoom { needed: u64, free: u64 },
    #[error(
        "the source lacks a part of what Kafka had:\n{}\
         Name the folders that have it too, leave its topic out with --exclude, or go on without \
         it with --allow-partial.",
        crate::shortfall::list(.0)
    )]
    Partial(Vec<String>),
    #[error("the import was interrupted")]
    Cancelled,
    #[error("cannot {action} {path:?}: {source}; check the path, its permissions and the volume")]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error(transparent)]
    Setting(#[from] SettingError),
    #[error(transparent)]
    Journal(#[from] lowwater_journal::OpenError),
    #[error(transparent)]
    Store(#[from] lowwater_store::StoreError),
}

impl Error {
    pub(crate) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { action, path: path.into(), source }
    }
}

/// `None` if there is no such file or directory.
pub(crate) fn if_present<T>(result: io::Result<T>, path: &Path) -> Result<Option<T>> {
    lowwater_disk::if_present(result).map_err(Error::io("read", path))
}
