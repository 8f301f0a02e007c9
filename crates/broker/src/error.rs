//! Why a request failed. Each message names the cause and the remedy, with users' text escaped.

use std::sync::Arc;

use lowwater_cluster::ChangeError;
use lowwater_record::{BatchError, Offset};
use lowwater_retention::SettingError;
use lowwater_segment::SegmentError;
use lowwater_store::{BackupError, StoreError};

use crate::{Damage, Denial, Exhausted, LargestTopic, Resource};

type Cause = Arc<dyn std::error::Error + Send + Sync>;

/// Why a request failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("{name} is not a valid {kind} name; use {rule}")]
    InvalidName { kind: &'static str, name: String, rule: &'static str },
    #[error(transparent)]
    InvalidSetting(#[from] SettingError),
    #[error("{0}")]
    InvalidRequest(String),
    #[error("{0}")]
    InvalidPartitionCount(String),
    #[error(
        "topic \"{topic}\" is compacted, and more partitions would move its keys, whose old values \
         could then never be replaced or deleted; copy it to a larger topic, or force the change"
    )]
    KeysWouldMove { topic: Arc<str> },
    #[error(
        "the cursor or event id {fault}; pass the last one from this topic unchanged, or start \
         afresh from an offset or a time"
    )]
    InvalidCursor { fault: &'static str },
    #[error("there is no topic \"{topic}\"; check the name, or create it")]
    TopicNotFound { topic: Arc<str> },
    #[error("topic \"{topic}\" has no partition {partition}; use one from 0 to {}", count - 1)]
    PartitionNotFound { topic: Arc<str>, partition: u32, count: u32 },
    #[error(
        "group {group:?} has no offsets{}; check the name, or subscribe it to a topic first",
        topic.as_ref().map_or(String::new(), |topic| format!(" on topic \"{topic}\""))
    )]
    GroupNotFound { group: Arc<str>, topic: Option<Arc<str>> },
    #[error(
        "topic \"{topic}\" exists with {difference}; change it instead, or choose another name"
    )]
    TopicExists { topic: Arc<str>, difference: String },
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
    #[error("a request may hold at most {limit} {unit}; split it into several")]
    RequestTooLarge { limit: usize, unit: &'static str },
    #[error("topic \"{topic}\" is compacted, so every record needs a key; add one")]
    KeyRequired {
        topic: Arc<str>,
        /// Where the first records with no key are in a client's own batch. Else empty.
        places: Vec<u32>,
    },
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
        "the lease has ended: it ran out, was released, or a restart, a reset or a commit came \
         between; poll again without this receipt, and expect its records again"
    )]
    LeaseLost,
    #[error(
        "group {group:?} has Kafka consumers, which keep its offsets themselves; stop them first, \
         or use another group"
    )]
    GroupInUse { group: Arc<str> },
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
    OutOfOrderSequence { expected: i32, found: i32 },
    #[error("this producer has been replaced by one with a later epoch; close it")]
    ProducerFenced,
    #[error(
        "{topic}/{partition} has a high-water mark of {high}, not {expected}; read what is new, and try again"
    )]
    OffsetConflict { topic: Arc<str>, partition: u32, expected: Offset, high: Offset },
    #[error(
        "this idempotency key was used for another path, query or body, or over ten minutes ago; use a new key for each request"
    )]
    KeyReused,
    #[error(
        "the request that this one was to follow has not succeeded; send that one first, and this again"
    )]
    PredecessorMissing,
    #[error(
        "the broker holds its limit of {limit} idempotency keys; try again shortly, send more \
         records in each request, or raise idempotency.max.keys"
    )]
    TooManyKeys { limit: usize },
    #[error(
        "a transaction is open in {topic}/{partition} from offset {offset}; wait for it to end, or force the trim"
    )]
    HeldByTransaction { topic: Arc<str>, partition: u32, offset: Offset },
    #[error("this producer does not hold the transactional id; initialise its transactions again")]
    UnknownProducer,
    #[error("{0}")]
    InvalidTransactionState(&'static str),
    #[error(
        "a transaction's timeout must be from 1 to {most_ms} ms; lower transaction.timeout.ms, or \
         raise the broker's transaction.max.timeout.ms"
    )]
    InvalidTransactionTimeout { most_ms: u128 },
    #[error("the producer's last transaction is still being finished; try again shortly")]
    ConcurrentTransactions,
    #[error("topic \"{topic}\" is not a table; set cleanup.policy=compact and table=true on it")]
    NotATable { topic: Arc<str> },
    #[error(
        "in table \"{topic}\" this key belongs to partition {home}, not {partition}; name no \
         partition, or have the Kafka client use the murmur2 partitioner"
    )]
    WrongPartition { topic: Arc<str>, partition: u32, home: u32 },
    #[error(
        "the key {}; read it again, and retry",
        current.map_or("has no value".to_owned(), |offset| format!("has another latest value than required, at offset {offset}"))
    )]
    PreconditionFailed { current: Option<Offset> },
    #[error("the key was written by a transaction that is still open; try again shortly")]
    KeyInTransaction,
    /// Stored bytes fail their checks.
    #[error("{0}")]
    Damaged(#[source] Cause),
    /// A read or a write failed, and may be tried again.
    #[error("{0}")]
    Storage(#[source] Cause),
    #[error("{}", StoreError::Overloaded)]
    Overloaded,
    /// A cluster lacks a leader, a majority or a coordinator. A write may yet be carried out.
    #[error("{0}")]
    Unavailable(#[source] StoreError),
    #[error("{0}")]
    Stopped(#[source] StoreError),
    #[error("{}{}", StoreError::DiskFull, .0.as_ref().map_or(String::new(), |it| format!(". {it}")))]
    DiskFull(Option<LargestTopic>),
    #[error(
        "other requests and unread replies hold all the memory; try again, ask for less at once, \
         or raise memory.budget.bytes"
    )]
    NoRoomForReply,
    /// The same work succeeds under a larger charge, which the broker waits for where it can.
    #[error("{}", Self::NoRoomForReply)]
    NeedsMemory { bytes: usize },
    #[error(
        "the broker has its limit of {limit} groups, and all are in use or hold records; delete some, or raise max.groups"
    )]
    TooManyGroups { limit: usize },
    #[error(
        "the broker has its limit of {limit} transactional ids, each with a transaction open; end \
         some, or raise max.transactional.ids"
    )]
    TooManyTransactionalIds { limit: usize },
    #[error("the token is wrong, or its user has been deleted; check it, or ask the admin for one")]
    Unauthenticated,
    #[error("{}", denial.describe(*resource))]
    Forbidden { resource: Resource, denial: Box<Denial> },
    #[error("authentication is off, so there are no users; set LOWWATER_ADMIN_TOKEN on the broker")]
    AuthenticationOff,
    #[error("there is no user {user:?}; check the name, or create it")]
    UserNotFound { user: Arc<str> },
    #[error("user {user:?} exists; delete it first, or choose another name")]
    UserExists { user: Arc<str> },
    #[error("the broker has its limit of {limit} users; delete some")]
    TooManyUsers { limit: usize },
    #[error(
        "retention is paused; look at what would go, then resume it with \
         `lowwater retention --resume` or POST /v1/retention/resume"
    )]
    RetentionPaused,
    /// An archive has a gap, which only a new base can get past.
    #[error("{0}")]
    JournalGone(#[source] BackupError),
    #[error("{0}")]
    BaseNotFound(String),
    #[error(
        "the broker has its limit of {limit} bases pinned; wait for a backup to end, or for an \
         abandoned one's base to lapse"
    )]
    TooManyBases { limit: usize },
    #[error("{0}")]
    NodeNotFound(#[source] ChangeError),
    #[error("{0}")]
    ChangeRefused(#[source] ChangeError),
}

impl Error {
    /// The offsets that cannot be read, if that is the trouble.
    pub fn damage(&self) -> Option<&Damage> {
        if let Self::Damaged(cause) = self { cause.downcast_ref() } else { None }
    }

    /// A stable name for the kind of error, for programs.
    pub fn code(&self) -> &'static str {
        match self {
            Self::InvalidName { .. } => "invalid_name",
            Self::InvalidSetting(_) => "invalid_setting",
            Self::InvalidRequest(_) => "invalid_request",
            Self::InvalidPartitionCount(_) => "invalid_partitions",
            Self::KeysWouldMove { .. } => "keys_would_move",
            Self::InvalidCursor { .. } => "invalid_cursor",
            Self::TopicNotFound { .. } => "topic_not_found",
            Self::PartitionNotFound { .. } => "partition_not_found",
            Self::GroupNotFound { .. } => "group_not_found",
            Self::TopicExists { .. } => "topic_exists",
            Self::OffsetExpired { .. } => "offset_expired",
            Self::OffsetOutOfRange { .. } => "offset_out_of_range",
            Self::RecordTooLarge { .. } => "record_too_large",
            Self::TimestampOutOfRange { .. } => "timestamp_out_of_range",
            Self::RequestTooLarge { .. } => "request_too_large",
            Self::KeyRequired { .. } => "key_required",
            Self::HeldByGroup { .. } => "held_by_group",
            Self::LiveKeys { .. } => "live_keys",
            Self::LeaseLost => "lease_lost",
            Self::GroupInUse { .. } => "group_in_use",
            Self::RetentionFull { .. } => "retention_full",
            Self::CorruptBatch(_) => "corrupt_batch",
            Self::InvalidBatch { .. } => "invalid_batch",
            Self::OutOfOrderSequence { .. } => "out_of_order_sequence",
            Self::ProducerFenced => "producer_fenced",
            Self::OffsetConflict { .. } => "offset_conflict",
            Self::KeyReused => "idempotency_key_reused",
            Self::PredecessorMissing => "predecessor_missing",
            Self::TooManyKeys { .. } => "too_many_keys",
            Self::HeldByTransaction { .. } => "held_by_transaction",
            Self::UnknownProducer => "unknown_producer",
            Self::InvalidTransactionState(_) => "invalid_transaction_state",
            Self::InvalidTransactionTimeout { .. } => "invalid_transaction_timeout",
            Self::ConcurrentTransactions => "concurrent_transactions",
            Self::NotATable { .. } => "not_a_table",
            Self::WrongPartition { .. } => "wrong_partition",
            Self::PreconditionFailed { .. } => "precondition_failed",
            Self::KeyInTransaction => "key_in_transaction",
            Self::Damaged(_) => "data_damaged",
            Self::Storage(_) => "storage_error",
            Self::Overloaded | Self::NoRoomForReply | Self::NeedsMemory { .. } => "overloaded",
            Self::TooManyGroups { .. } => "too_many_groups",
            Self::TooManyTransactionalIds { .. } => "too_many_transactional_ids",
            Self::Unauthenticated => "unauthenticated",
            Self::Forbidden { .. } => "forbidden",
            Self::AuthenticationOff => "authentication_off",
            Self::UserNotFound { .. } => "user_not_found",
            Self::UserExists { .. } => "user_exists",
            Self::TooManyUsers { .. } => "too_many_users",
            Self::RetentionPaused => "retention_paused",
            Self::JournalGone(_) => "journal_gone",
            Self::BaseNotFound(_) => "base_not_found",
            Self::TooManyBases { .. } => "too_many_bases",
            Self::NodeNotFound(_) => "node_not_found",
            Self::ChangeRefused(_) => "change_refused",
            Self::Unavailable(_) => "unavailable",
            Self::Stopped(_) => "stopped",
            Self::DiskFull(_) => "disk_full",
        }
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::DiskFull => Self::DiskFull(None),
            StoreError::Io(cause) => Self::Storage(cause),
            StoreError::Overloaded => Self::Overloaded,
            StoreError::Unavailable(_) => Self::Unavailable(error),
            StoreError::Unsupported(_) => Self::ChangeRefused(ChangeError::Store(error)),
            StoreError::Closed | StoreError::Failed(_) => Self::Stopped(error),
        }
    }
}

impl From<Exhausted> for Error {
    fn from(_: Exhausted) -> Self {
        Self::NoRoomForReply
    }
}

impl From<BackupError> for Error {
    fn from(error: BackupError) -> Self {
        match error {
            BackupError::JournalGone { .. } => Self::JournalGone(error),
            BackupError::NoSuchFile(_) => Self::BaseNotFound(error.to_string()),
            BackupError::OutOfRange { .. } => Self::InvalidRequest(error.to_string()),
            BackupError::Store(error) => error.into(),
        }
    }
}

impl From<SegmentError> for Error {
    fn from(error: SegmentError) -> Self {
        match error {
            SegmentError::Damaged { .. } => Self::Damaged(Arc::new(error)),
            _ => StoreError::from(error).into(),
        }
    }
}

/// Why a broker cannot start.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Store(#[from] lowwater_store::OpenError),
    #[error(transparent)]
    Node(#[from] lowwater_cluster::StartError),
    #[error("the default topic settings cannot be used: {0}")]
    Defaults(#[source] SettingError),
    #[error("the default topic settings do not go with those of topic \"{topic}\": {source}")]
    TopicSettings { topic: Arc<str>, source: SettingError },
    #[error("cannot finish what was under way when the broker stopped: {0}")]
    Unfinished(#[from] Error),
}
