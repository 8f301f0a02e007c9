//! Why a request to a table failed.

use std::sync::Arc;

use lowwater_record::Offset;

/// Why a request to a table failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum TableError {
    #[error("topic \"{topic}\" is not a table; set cleanup.policy=compact and table=true on it")]
    NotATable { topic: Arc<str> },

    #[error(
        "the key {}; read it again, and retry",
        current.map_or("has no value".to_owned(), |offset| format!("has another latest value than required, at offset {offset}"))
    )]
    PreconditionFailed { current: Option<Offset> },

    #[error("the key was written by a transaction that is still open; try again shortly")]
    KeyInTransaction,
}

impl TableError {
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::NotATable { .. } => "not_a_table",
            Self::PreconditionFailed { .. } => "precondition_failed",
            Self::KeyInTransaction => "key_in_transaction",
        }
    }
}
