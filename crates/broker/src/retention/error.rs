//! Why a trim, or a run of retention, failed.

use std::fmt;
use std::sync::Arc;

use lowwater_record::Offset;
use lowwater_retention::units::format_bytes;

/// Why a trim, or a run of retention, failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum RetentionError {
    #[error(
        "group {group:?} has read {topic}/{partition} only up to offset {offset}, and would lose \
         records; trim up to there, move or delete the group, or force the trim"
    )]
    HeldByGroup { topic: Arc<str>, partition: u32, group: Arc<str>, offset: Offset },

    #[error(
        "topic \"{topic}\" is only compacted, so its oldest records may be the live values of their \
         keys; write tombstones to delete keys, or force the trim"
    )]
    LiveKeys { topic: Arc<str> },

    #[error(
        "a transaction is open in {topic}/{partition} from offset {offset}; wait for it to end, or force the trim"
    )]
    HeldByTransaction { topic: Arc<str>, partition: u32, offset: Offset },

    #[error(
        "retention is paused; look at what would go, then resume it with \
         `lowwater retention --resume` or POST /v1/retention/resume"
    )]
    Paused,
}

impl RetentionError {
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::HeldByGroup { .. } => "held_by_group",
            Self::LiveKeys { .. } => "live_keys",
            Self::HeldByTransaction { .. } => "held_by_transaction",
            Self::Paused => "retention_paused",
        }
    }
}

/// The topic that holds the most, and the group that holds most of that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LargestTopic {
    pub topic: Arc<str>,
    pub bytes: u64,
    /// With the size of the segments that it has not finished.
    pub holder: Option<(Arc<str>, u64)>,
}

impl fmt::Display for LargestTopic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Topic \"{}\" holds the most, {}", self.topic, format_bytes(self.bytes))?;
        match &self.holder {
            Some((group, bytes)) => {
                write!(f, ", and group {group:?} holds {} of that", format_bytes(*bytes))
            }
            None => write!(f, ", and no group holds any of that"),
        }
    }
}
