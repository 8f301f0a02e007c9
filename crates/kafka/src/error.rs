//! The broker's errors as Kafka's codes. The code decides whether a client tries again.

use kafka_protocol::ResponseError;
use kafka_protocol::protocol::StrBytes;
use lowwater_broker::{Error, Resource};
use lowwater_record::BatchError;

/// The longest message that is sent. Older versions cannot encode a string of 32 KiB.
const MAX_MESSAGE_BYTES: usize = 2048;

/// Kafka's code for a broker's error.
pub(crate) fn code(error: &Error) -> i16 {
    use ResponseError as Kafka;
    let kafka = match error {
        Error::InvalidName { kind: "topic", .. } => Kafka::InvalidTopicException,
        Error::InvalidName { kind: "transaction", .. } => Kafka::InvalidRequest,
        Error::InvalidName { .. } => Kafka::InvalidGroupId,
        Error::InvalidSetting(_) => Kafka::InvalidConfig,
        Error::InvalidPartitionCount(_) | Error::KeysWouldMove { .. } => Kafka::InvalidPartitions,
        Error::TopicNotFound { .. } | Error::PartitionNotFound { .. } => {
            Kafka::UnknownTopicOrPartition
        }
        Error::GroupNotFound { .. } => Kafka::GroupIdNotFound,
        Error::TopicExists { .. } => Kafka::TopicAlreadyExists,
        Error::OffsetExpired { .. } | Error::OffsetOutOfRange { .. } => Kafka::OffsetOutOfRange,
        Error::RecordTooLarge { .. } | Error::RequestTooLarge { .. } => Kafka::MessageTooLarge,
        Error::CorruptBatch(BatchError::Checksum { .. } | BatchError::Truncated { .. }) => {
            Kafka::CorruptMessage
        }
        // These bytes arrived as they were sent, so to send them again would not help.
        Error::CorruptBatch(_)
        | Error::InvalidBatch { .. }
        | Error::KeyRequired { .. }
        | Error::WrongPartition { .. } => Kafka::InvalidRecord,
        Error::TimestampOutOfRange { .. } => Kafka::InvalidTimestamp,
        Error::OutOfOrderSequence { .. } => Kafka::OutOfOrderSequenceNumber,
        Error::ProducerFenced => Kafka::InvalidProducerEpoch,
        Error::UnknownProducer => Kafka::InvalidProducerIdMapping,
        Error::InvalidTransactionState(_) => Kafka::InvalidTxnState,
        Error::InvalidTransactionTimeout { .. } => Kafka::InvalidTransactionTimeout,
        Error::ConcurrentTransactions => Kafka::ConcurrentTransactions,
        Error::HeldByGroup { .. }
        | Error::HeldByTransaction { .. }
        | Error::LiveKeys { .. }
        | Error::TooManyGroups { .. }
        | Error::TooManyTransactionalIds { .. } => Kafka::PolicyViolation,
        Error::Damaged(_) => Kafka::CorruptMessage,
        Error::Storage(_) | Error::DiskFull(_) | Error::RetentionFull { .. } => {
            Kafka::KafkaStorageError
        }
        // With this code, producers know that a batch may have been stored.
        Error::Overloaded
        | Error::NoRoomForReply
        | Error::NeedsMemory { .. }
        | Error::Unavailable(_) => Kafka::RequestTimedOut,
        Error::Stopped(_) => Kafka::NotLeaderOrFollower,
        Error::GroupInUse { .. } => Kafka::NonEmptyGroup,
        Error::Unauthenticated => Kafka::SaslAuthenticationFailed,
        Error::Forbidden { resource, .. } => forbidden(*resource),
        Error::OffsetConflict { .. }
        | Error::AuthenticationOff
        | Error::UserNotFound { .. }
        | Error::UserExists { .. }
        | Error::TooManyUsers { .. }
        | Error::RetentionPaused
        | Error::JournalGone(_)
        | Error::BaseNotFound(_)
        | Error::TooManyBases { .. }
        | Error::NodeNotFound(_)
        | Error::ChangeRefused(_)
        | Error::KeyReused
        | Error::PredecessorMissing
        | Error::TooManyKeys { .. }
        | Error::NotATable { .. }
        | Error::PreconditionFailed { .. }
        | Error::KeyInTransaction
        | Error::InvalidRequest(_)
        | Error::InvalidCursor { .. }
        | Error::LeaseLost => Kafka::InvalidRequest,
    };
    kafka.code()
}

/// Kafka's error for a user who lacks a grant.
pub(crate) fn forbidden(resource: Resource) -> ResponseError {
    match resource {
        Resource::Topic => ResponseError::TopicAuthorizationFailed,
        Resource::Group => ResponseError::GroupAuthorizationFailed,
        Resource::TransactionalId => ResponseError::TransactionalIdAuthorizationFailed,
        Resource::Cluster => ResponseError::ClusterAuthorizationFailed,
    }
}

/// Why one item of a request failed.
#[derive(Clone, Debug)]
pub(crate) struct Failure {
    pub(crate) code: i16,
    pub(crate) message: Option<StrBytes>,
}

impl Failure {
    pub(crate) fn new(error: ResponseError, message: impl Into<String>) -> Self {
        Self::with_code(error.code(), message.into())
    }

    fn with_code(code: i16, mut message: String) -> Self {
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        Self { code, message: Some(message.into()) }
    }

    /// The code and the message that a reply gives for a result.
    pub(crate) fn fields<T>(result: Result<T, Self>) -> (i16, Option<StrBytes>) {
        result.map_or_else(|failure| (failure.code, failure.message), |_| (0, None))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::with_code(code(&error), error.to_string())
    }
}

impl From<ResponseError> for Failure {
    fn from(error: ResponseError) -> Self {
        Self { code: error.code(), message: None }
    }
}

/// Why a connection is closed, which is all that Kafka's protocol allows in these cases.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(
        "a request claims {claimed} bytes, and the most is {most}; \
         check that this is a Kafka client, and that it does not use TLS"
    )]
    Size { claimed: i32, most: usize },
    #[error("version {version} of call {key} is not served; let the client ask for versions")]
    Unsupported { key: i16, version: i16 },
    #[error("a request is malformed: {0}")]
    Malformed(String),
    #[error("the client did not sign in; set its security.protocol to SASL_SSL or SASL_PLAINTEXT")]
    NotSignedIn,
    #[error("the client did not sign in in time")]
    SlowSignIn,
    #[error("the SASL mechanism is not served; use PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512")]
    Mechanism,
    #[error(transparent)]
    Denied(#[from] crate::sasl::Denial),
    #[error("this node is out of touch with its cluster, and may not know {0} yet")]
    Behind(&'static str),
    #[error("its user was deleted")]
    Revoked,
    #[error("a request stopped arriving")]
    Stalled,
    #[error("a request arrived too slowly to keep the memory that others were waiting for")]
    Slow,
    #[error("a reply was read too slowly to keep the memory that others were waiting for")]
    Unread,
    #[error("other clients' requests and replies held all the memory that this request could use")]
    Overloaded,
    #[error("a produce with acks=0 failed with error code {0}")]
    Unacknowledged(i16),
    #[error("a reply cannot be encoded: {0}")]
    Unencodable(String),
}

impl From<lowwater_broker::Exhausted> for Fault {
    fn from(_: lowwater_broker::Exhausted) -> Self {
        Self::Overloaded
    }
}
