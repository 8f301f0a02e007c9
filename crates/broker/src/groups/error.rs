//! Why a request about a group failed.

use std::sync::Arc;

use lowwater_coordinator::MemberError;

/// Kafka's limit on the note that a client keeps with an offset.
pub(super) const MAX_METADATA_BYTES: usize = 4096;

/// Why a request about a group failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum GroupError {
    #[error(
        "group {group:?} has no offsets{}; check the name, or subscribe it to a topic first",
        topic.as_ref().map_or(String::new(), |topic| format!(" on topic \"{topic}\""))
    )]
    NotFound { group: Arc<str>, topic: Option<Arc<str>> },

    #[error(
        "the lease has ended: it ran out, was released, or a restart, a reset or a commit came \
         between; poll again without this receipt, and expect its records again"
    )]
    LeaseLost,

    #[error(
        "group {group:?} has Kafka consumers, which keep its offsets themselves; stop them first, \
         or use another group"
    )]
    InUse { group: Arc<str> },

    #[error(
        "the broker has its limit of {limit} groups, and all are in use or hold records; delete some, or raise max.groups"
    )]
    TooMany { limit: usize },

    /// Kafka's group protocol refuses it.
    #[error(transparent)]
    Member(MemberError),

    #[error("workers are polling this group over HTTP; stop them, or use another group")]
    LeasedToWorkers,

    #[error("a member of the group is subscribed to this topic; stop or unsubscribe it first")]
    Subscribed,

    #[error("metadata may have at most {MAX_METADATA_BYTES} bytes; shorten it")]
    MetadataTooLarge,
}

impl GroupError {
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::NotFound { .. } => "group_not_found",
            Self::LeaseLost => "lease_lost",
            Self::InUse { .. } => "group_in_use",
            Self::TooMany { .. } => "too_many_groups",
            Self::Member(_) => "invalid_request",
            Self::LeasedToWorkers => "group_in_use",
            Self::Subscribed => "group_in_use",
            Self::MetadataTooLarge => "invalid_request",
        }
    }
}
