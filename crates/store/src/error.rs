//! Why the store cannot open, or cannot take a command.

use std::error::Error;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_journal::{JournalError, RESTORE};
use lowwater_segment::SegmentError;

type Cause = Arc<dyn Error + Send + Sync>;

/// Why a command was not carried out, or is not known to have been.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "the disk is full; free some space, delete or trim a topic, or shorten its retention, \
         and writes resume by themselves"
    )]
    DiskFull,
    /// A read or write failed. It may be tried again.
    #[error("{0}")]
    Io(#[source] Cause),
    #[error("the disk cannot keep up with what is being written; try again shortly")]
    Overloaded,
    /// A cluster lacks a leader, a majority or a replica. A command may yet be carried out.
    #[error("{0}; try again shortly, and see `lowwater cluster status`")]
    Unavailable(Arc<str>),
    /// A cluster cannot carry it out as it is now, and has not.
    #[error("{0}")]
    Unsupported(Arc<str>),
    #[error("the broker is shutting down; try again once it is back")]
    Closed,
    /// A sync failed, or its cluster cannot count on it, so the store has stopped.
    #[error("the broker has stopped: {0}")]
    Failed(#[source] Cause),
}

impl StoreError {
    /// What went wrong, for the node that asked to add its own remedy.
    pub fn without_remedy(self) -> String {
        match self {
            Self::Unavailable(why) => why.to_string(),
            other => other.to_string(),
        }
    }
}

impl From<JournalError> for StoreError {
    fn from(error: JournalError) -> Self {
        match error {
            _ if error.is_fatal() => Self::Failed(Arc::new(error)),
            _ if error.is_disk_full() => Self::DiskFull,
            _ => Self::Io(Arc::new(error)),
        }
    }
}

impl From<SegmentError> for StoreError {
    fn from(error: SegmentError) -> Self {
        match error {
            SegmentError::Sync { .. } => Self::Failed(Arc::new(error)),
            _ if error.is_disk_full() => Self::DiskFull,
            _ => Self::Io(Arc::new(error)),
        }
    }
}

/// Why a data directory cannot be opened.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another broker is using {}; stop it, or choose another data directory", .0.display())]
    Locked(PathBuf),
    #[error("cannot {action} {}: {source}; check the path and its permissions", path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error(
        "{} is missing, but the directory contains data; {RESTORE}; or choose an empty data directory",
        .0.display()
    )]
    MissingSnapshot(PathBuf),
    #[error(
        "{}: cannot make sense of {what} ({cause}); if a later release wrote it, run that release",
        path.display()
    )]
    Unreadable { path: PathBuf, what: String, cause: String },
    #[error(
        "{} belongs to a node of a cluster; start it with --node-id and --peer-listen, as before; \
         if that cluster is lost for good, see `lowwater detach --help`",
        .0.display()
    )]
    Clustered(PathBuf),
    #[error(
        "{} is on another volume than {}, so free space would be misjudged and backups would fail; \
         move it there, or put the whole data directory on its volume",
        part.display(),
        dir.display()
    )]
    OtherVolume { part: PathBuf, dir: PathBuf },
    #[error(transparent)]
    Journal(#[from] lowwater_journal::OpenError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl OpenError {
    /// What is wrong, if the journal or the snapshot has lost something that it once had.
    pub fn damage(&self) -> Option<String> {
        use lowwater_journal::OpenError::{EndsTooEarly, Journal, MissingFile, StartsTooLate};
        // `EIO`, which has no `ErrorKind`.
        if let Self::Journal(Journal(JournalError::Io { action: "read", path, source })) = self
            && source.raw_os_error() == Some(5)
        {
            return Some(format!("{} cannot be read: {source}", path.display()));
        }
        let is_damage = matches!(
            self,
            Self::MissingSnapshot(_)
                | Self::Journal(
                    Journal(JournalError::Damaged { .. })
                        | MissingFile { .. }
                        | StartsTooLate { .. }
                        | EndsTooEarly { .. }
                )
        );
        let told = is_damage.then(|| self.to_string())?;
        Some(told.split(RESTORE).next()?.trim_end_matches([';', ' ']).to_owned())
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        let causes = std::iter::successors(self.source(), |&cause| cause.source());
        matches!(self, Self::Store(StoreError::DiskFull))
            || causes.filter_map(|it| it.downcast_ref()).any(lowwater_disk::is_disk_full)
    }

    /// For `map_err`.
    pub fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { action, path: path.to_owned(), source }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_sector_is_damage_and_a_want_of_permission_is_not() {
        let is_damage = |code| {
            let error = JournalError::io("read", "f".as_ref())(io::Error::from_raw_os_error(code));
            OpenError::Journal(error.into()).damage().is_some()
        };
        assert_eq!([5, 13].map(is_damage), [true, false]);
    }
}
