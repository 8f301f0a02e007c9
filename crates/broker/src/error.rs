//! Why a request failed. Each service has its own errors, and those that any may meet are here.
//!
//! Each message names the cause and the remedy, with users' text escaped.

use std::sync::Arc;

use lowwater_cluster::ChangeError;
use lowwater_coordinator::MemberError;
use lowwater_retention::SettingError;
use lowwater_segment::SegmentError;
use lowwater_store::{BackupError, StoreError};

use crate::{
    AccessError, BaseError, ConsumeError, Damage, GroupError, LargestTopic, ProduceError,
    RetentionError, TableError, TopicError, TransactionError,
};

type Cause = Arc<dyn std::error::Error + Send + Sync>;

/// Why a request failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Access(#[from] AccessError),

    #[error(transparent)]
    Topic(#[from] TopicError),

    #[error(transparent)]
    Produce(#[from] ProduceError),

    #[error(transparent)]
    Consume(#[from] ConsumeError),

    #[error(transparent)]
    Group(#[from] GroupError),

    #[error(transparent)]
    Transaction(#[from] TransactionError),

    #[error(transparent)]
    Table(#[from] TableError),

    #[error(transparent)]
    Retention(#[from] RetentionError),

    #[error(transparent)]
    Base(#[from] BaseError),

    #[error("{name} is not a valid {kind} name; use {rule}")]
    InvalidName { kind: &'static str, name: String, rule: &'static str },

    #[error("{0}")]
    InvalidRequest(String),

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
        "other requests and unread replies use all the memory; try again, ask for less at once, \
         or raise memory.budget.bytes"
    )]
    NoRoomForReply,

    /// The same work succeeds under a larger charge, which the broker waits for where it can.
    #[error("{}", Self::NoRoomForReply)]
    NeedsMemory { bytes: usize },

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
            Self::Access(error) => error.code(),
            Self::Topic(error) => error.code(),
            Self::Produce(error) => error.code(),
            Self::Consume(error) => error.code(),
            Self::Group(error) => error.code(),
            Self::Transaction(error) => error.code(),
            Self::Table(error) => error.code(),
            Self::Retention(error) => error.code(),
            Self::Base(error) => error.code(),

            Self::InvalidName { .. } => "invalid_name",
            Self::InvalidRequest(_) => "invalid_request",
            Self::Damaged(_) => "data_damaged",
            Self::Storage(_) => "storage_error",
            Self::Overloaded | Self::NoRoomForReply | Self::NeedsMemory { .. } => "overloaded",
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

impl From<SettingError> for Error {
    fn from(error: SettingError) -> Self {
        TopicError::InvalidSetting(error).into()
    }
}

impl From<MemberError> for Error {
    fn from(error: MemberError) -> Self {
        GroupError::Member(error).into()
    }
}

impl From<ChangeError> for Error {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::NoSuchNode(_) => Self::NodeNotFound(error),
            ChangeError::Store(error) => error.into(),
            refusal => Self::ChangeRefused(refusal),
        }
    }
}

/// Others used all of a pool of the memory budget for as long as this request could wait.
#[derive(Debug)]
pub struct Exhausted;

impl From<Exhausted> for Error {
    fn from(_: Exhausted) -> Self {
        Self::NoRoomForReply
    }
}

impl From<BackupError> for Error {
    fn from(error: BackupError) -> Self {
        match error {
            BackupError::JournalGone { .. } => BaseError::JournalGone(error).into(),
            BackupError::NoSuchFile(_) => BaseError::NotFound(error.to_string()).into(),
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
