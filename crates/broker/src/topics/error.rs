//! Why finding or changing a topic failed.

use std::sync::Arc;

use lowwater_retention::SettingError;

/// Why finding or changing a topic failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum TopicError {
    #[error(transparent)]
    InvalidSetting(SettingError),

    #[error("{0}")]
    InvalidPartitionCount(String),

    #[error(
        "topic \"{topic}\" is compacted, and more partitions would move its keys, whose old values \
         could then never be replaced or deleted; copy it to a larger topic, or force the change"
    )]
    KeysWouldMove { topic: Arc<str> },

    #[error("there is no topic \"{topic}\"; check the name, or create it")]
    NotFound { topic: Arc<str> },

    #[error("topic \"{topic}\" has no partition {partition}; use one from 0 to {}", count - 1)]
    PartitionNotFound { topic: Arc<str>, partition: u32, count: u32 },

    #[error(
        "topic \"{topic}\" exists with {difference}; change it instead, or choose another name"
    )]
    Exists { topic: Arc<str>, difference: String },
}

impl TopicError {
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::InvalidSetting(_) => "invalid_setting",
            Self::InvalidPartitionCount(_) => "invalid_partitions",
            Self::KeysWouldMove { .. } => "keys_would_move",
            Self::NotFound { .. } => "topic_not_found",
            Self::PartitionNotFound { .. } => "partition_not_found",
            Self::Exists { .. } => "topic_exists",
        }
    }
}
