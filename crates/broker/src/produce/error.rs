//! Why an append failed.

use std::sync::Arc;

use lowwater_record::BatchError;

/// Why an append failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ProduceError {
    #[error(
        "{bytes} bytes is more than the {limit} that max.message.bytes allows on topic \"{topic}\"; \
         send less at once, or raise the setting"
    )]
    RecordTooLarge { topic: Arc<str>, bytes: u64, limit: u64 },

    #[error(
        "the timestamp {timestamp} is too far {side} the broker's time, {now}, for \
         message.timestamp.{side}.max.ms on topic \"{topic}\"; check the producer's clock and that \
         it counts milliseconds, or raise the setting"
    )]
    TimestampOutOfRange { topic: Arc<str>, timestamp: i64, side: &'static str, now: i64 },

    #[error("a request may have at most {limit} {unit}; split it into several")]
    RequestTooLarge { limit: usize, unit: &'static str },

    #[error("topic \"{topic}\" is compacted, so every record needs a key; add one")]
    KeyRequired {
        topic: Arc<str>,
        /// Where the first records with no key are in a client's own batch. Else empty.
        places: Vec<u32>,
    },

    #[error(
        "{topic}/{partition} would pass its retention.max.bytes of {cap}, and retention.max.action \
         is reject; let its groups catch up, trim it, or raise the cap"
    )]
    RetentionFull { topic: Arc<str>, partition: u32, cap: u64 },

    #[error("the batch cannot be read ({0}); send it again")]
    CorruptBatch(#[source] BatchError),

    #[error("the request {fault}; send one batch of records for each partition")]
    InvalidBatch { fault: &'static str },

    #[error(
        "sequence number {found} came where {expected} was next; send the missing batches first"
    )]
    OutOfOrderSequence {
        expected: i32,
        found: i32,
        /// The missing batches may be on their way through another node.
        may_be_early: bool,
    },

    #[error("this producer has been replaced by one with a later epoch; close it")]
    ProducerFenced,

    #[error(
        "in table \"{topic}\" this key belongs to partition {home}, not {partition}; name no \
         partition, or have the Kafka client use the murmur2 partitioner"
    )]
    WrongPartition { topic: Arc<str>, partition: u32, home: u32 },
}

impl ProduceError {
    pub(crate) fn code(&self) -> &'static str {
        match self {
            Self::RecordTooLarge { .. } => "record_too_large",
            Self::TimestampOutOfRange { .. } => "timestamp_out_of_range",
            Self::RequestTooLarge { .. } => "request_too_large",
            Self::KeyRequired { .. } => "key_required",
            Self::RetentionFull { .. } => "retention_full",
            Self::CorruptBatch(_) => "corrupt_batch",
            Self::InvalidBatch { .. } => "invalid_batch",
            Self::OutOfOrderSequence { .. } => "out_of_order_sequence",
            Self::ProducerFenced => "producer_fenced",
            Self::WrongPartition { .. } => "wrong_partition",
        }
    }
}
