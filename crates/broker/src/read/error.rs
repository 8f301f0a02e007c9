//! Why a read failed.

use std::sync::Arc;

use lowwater_record::Offset;

/// Why a read failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ConsumeError {
    #[error(
        "the cursor or event id {fault}; pass the last one from this topic unchanged, or start \
         afresh from an offset or a time"
    )]
    InvalidCursor { fault: &'static str },

    #[error(
        "offset {offset} of {topic}/{partition} was removed by {reason}; \
         read from the low-water mark, {low}"
    )]
    OffsetExpired {
        topic: Arc<str>,
        partition: u32,
        offset: Offset,
        low: Offset,
        reason: &'static str,
    },

    #[error(
        "offset {offset} is past the end of {topic}/{partition}; \
         use one up to the high-water mark, {high}"
    )]
    OffsetOutOfRange { topic: Arc<str>, partition: u32, offset: Offset, high: Offset },
}

impl ConsumeError {
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::InvalidCursor { .. } => "invalid_cursor",
            Self::OffsetExpired { .. } => "offset_expired",
            Self::OffsetOutOfRange { .. } => "offset_out_of_range",
        }
    }
}
