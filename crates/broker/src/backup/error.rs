//! Why reading a base or the journal failed.

use lowwater_store::BackupError;

/// Why reading a base or the journal failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum BaseError {
    /// An archive has a gap, which only a new base can get past.
    #[error("{0}")]
    JournalGone(#[source] BackupError),

    #[error("{0}")]
    NotFound(String),

    #[error(
        "the broker has its limit of {limit} bases pinned; wait for a backup to end, or for an \
         abandoned one's base to lapse"
    )]
    TooMany { limit: usize },
}

impl BaseError {
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::JournalGone(_) => "journal_gone",
            Self::NotFound(_) => "base_not_found",
            Self::TooMany { .. } => "too_many_bases",
        }
    }
}
