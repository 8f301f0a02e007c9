//! The status that each of the broker's errors has.

use axum::http::StatusCode;
use lowwater_broker::{
    AccessError, BaseError, ConsumeError, Error, GroupError, ProduceError, TableError, TopicError,
    TransactionError,
};

pub fn status_of(error: &Error) -> StatusCode {
    match error {
        Error::Access(error) => match error {
            AccessError::Unauthenticated => StatusCode::UNAUTHORIZED,
            AccessError::Forbidden { .. } => StatusCode::FORBIDDEN,
            AccessError::UserNotFound { .. } => StatusCode::NOT_FOUND,
            AccessError::AuthenticationOff
            | AccessError::UserExists { .. }
            | AccessError::TooManyUsers { .. } => StatusCode::CONFLICT,
        },
        Error::Topic(error) => match error {
            TopicError::InvalidSetting(_) | TopicError::InvalidPartitionCount(_) => {
                StatusCode::BAD_REQUEST
            }
            TopicError::NotFound { .. } | TopicError::PartitionNotFound { .. } => {
                StatusCode::NOT_FOUND
            }
            TopicError::Exists { .. } | TopicError::KeysWouldMove { .. } => StatusCode::CONFLICT,
        },
        Error::Produce(error) => match error {
            ProduceError::CorruptBatch(_)
            | ProduceError::InvalidBatch { .. }
            | ProduceError::WrongPartition { .. }
            | ProduceError::TimestampOutOfRange { .. }
            | ProduceError::KeyRequired { .. } => StatusCode::BAD_REQUEST,
            ProduceError::OutOfOrderSequence { .. } | ProduceError::ProducerFenced => {
                StatusCode::CONFLICT
            }
            ProduceError::RecordTooLarge { .. } | ProduceError::RequestTooLarge { .. } => {
                StatusCode::PAYLOAD_TOO_LARGE
            }
            ProduceError::RetentionFull { .. } => StatusCode::INSUFFICIENT_STORAGE,
        },
        Error::Consume(error) => match error {
            ConsumeError::InvalidCursor { .. } => StatusCode::BAD_REQUEST,
            ConsumeError::OffsetExpired { .. } => StatusCode::GONE,
            ConsumeError::OffsetOutOfRange { .. } => StatusCode::RANGE_NOT_SATISFIABLE,
        },
        Error::Group(error) => match error {
            GroupError::Member(_) | GroupError::MetadataTooLarge => StatusCode::BAD_REQUEST,
            GroupError::NotFound { .. } => StatusCode::NOT_FOUND,
            GroupError::InUse { .. }
            | GroupError::TooMany { .. }
            | GroupError::LeaseLost
            | GroupError::LeasedToWorkers
            | GroupError::Subscribed => StatusCode::CONFLICT,
        },
        Error::Transaction(error) => match error {
            TransactionError::InvalidTimeout { .. } => StatusCode::BAD_REQUEST,
            TransactionError::UnknownProducer
            | TransactionError::InvalidState(_)
            | TransactionError::TooManyIds { .. }
            | TransactionError::PredecessorMissing
            | TransactionError::OffsetConflict { .. } => StatusCode::CONFLICT,
            TransactionError::KeyReused => StatusCode::UNPROCESSABLE_ENTITY,
            TransactionError::TooManyKeys { .. } | TransactionError::Concurrent => {
                StatusCode::SERVICE_UNAVAILABLE
            }
        },
        Error::Table(error) => match error {
            TableError::NotATable { .. } => StatusCode::BAD_REQUEST,
            TableError::PreconditionFailed { .. } => StatusCode::PRECONDITION_FAILED,
            TableError::KeyInTransaction => StatusCode::SERVICE_UNAVAILABLE,
        },
        Error::Base(error) => match error {
            BaseError::NotFound(_) => StatusCode::NOT_FOUND,
            BaseError::JournalGone(_) | BaseError::TooMany { .. } => StatusCode::CONFLICT,
        },
        Error::InvalidName { .. } | Error::InvalidRequest(_) => StatusCode::BAD_REQUEST,
        Error::NodeNotFound(_) => StatusCode::NOT_FOUND,
        Error::Retention(_) | Error::ChangeRefused(_) => StatusCode::CONFLICT,
        Error::Damaged(_) | Error::Storage(_) => StatusCode::INTERNAL_SERVER_ERROR,
        Error::Overloaded
        | Error::NoRoomForReply
        | Error::NeedsMemory { .. }
        | Error::Unavailable(_)
        | Error::Stopped(_) => StatusCode::SERVICE_UNAVAILABLE,
        Error::DiskFull(_) => StatusCode::INSUFFICIENT_STORAGE,
    }
}
