//! The broker's errors as Kafka's codes. The code decides whether a client tries again.

use kafka_protocol::ResponseError;
use kafka_protocol::protocol::StrBytes;
use lowwater_access::Resource;
use lowwater_broker::{
    AccessError, ConsumeError, Error, GroupError, ProduceError, RetentionError, TopicError,
    TransactionError,
};
use lowwater_coordinator::MemberError;
use lowwater_record::BatchError;

/// The longest message that is sent. Older versions cannot encode a string of 32 KiB.
const MAX_MESSAGE_BYTES: usize = 2048;

/// Kafka's code for a broker's error.
pub(crate) fn code(error: &Error) -> i16 {
    use ResponseError as Kafka;
    let kafka = match error {
        Error::Access(error) => match error {
            AccessError::Unauthenticated => Kafka::SaslAuthenticationFailed,
            AccessError::Forbidden { resource, .. } => forbidden(*resource),
            AccessError::AuthenticationOff
            | AccessError::UserNotFound { .. }
            | AccessError::UserExists { .. }
            | AccessError::TooManyUsers { .. } => Kafka::InvalidRequest,
        },
        Error::Topic(error) => match error {
            TopicError::InvalidSetting(_) => Kafka::InvalidConfig,
            TopicError::InvalidPartitionCount(_) | TopicError::KeysWouldMove { .. } => {
                Kafka::InvalidPartitions
            }
            TopicError::NotFound { .. } | TopicError::PartitionNotFound { .. } => {
                Kafka::UnknownTopicOrPartition
            }
            TopicError::Exists { .. } => Kafka::TopicAlreadyExists,
        },
        Error::Produce(error) => match error {
            ProduceError::RecordTooLarge { .. } | ProduceError::RequestTooLarge { .. } => {
                Kafka::MessageTooLarge
            }
            ProduceError::CorruptBatch(
                BatchError::Checksum { .. } | BatchError::Truncated { .. },
            ) => Kafka::CorruptMessage,
            // These bytes arrived as they were sent, so to send them again would not help.
            ProduceError::CorruptBatch(_)
            | ProduceError::InvalidBatch { .. }
            | ProduceError::KeyRequired { .. }
            | ProduceError::WrongPartition { .. } => Kafka::InvalidRecord,
            ProduceError::TimestampOutOfRange { .. } => Kafka::InvalidTimestamp,
            ProduceError::OutOfOrderSequence { .. } => Kafka::OutOfOrderSequenceNumber,
            ProduceError::ProducerFenced => Kafka::InvalidProducerEpoch,
            ProduceError::RetentionFull { .. } => Kafka::KafkaStorageError,
        },
        Error::Consume(error) => match error {
            ConsumeError::OffsetExpired { .. } | ConsumeError::OffsetOutOfRange { .. } => {
                Kafka::OffsetOutOfRange
            }
            ConsumeError::InvalidCursor { .. } => Kafka::InvalidRequest,
        },
        Error::Group(error) => match error {
            GroupError::Member(error) => of_member(error),
            GroupError::NotFound { .. } => Kafka::GroupIdNotFound,
            GroupError::InUse { .. } => Kafka::NonEmptyGroup,
            GroupError::TooMany { .. } => Kafka::PolicyViolation,
            // Clients pause and try again on this one, so they take over when the workers stop.
            GroupError::LeasedToWorkers => Kafka::CoordinatorLoadInProgress,
            GroupError::Subscribed => Kafka::GroupSubscribedToTopic,
            GroupError::MetadataTooLarge => Kafka::OffsetMetadataTooLarge,
            GroupError::LeaseLost => Kafka::InvalidRequest,
        },
        Error::Transaction(error) => match error {
            TransactionError::UnknownProducer => Kafka::InvalidProducerIdMapping,
            TransactionError::InvalidState(_) => Kafka::InvalidTxnState,
            TransactionError::InvalidTimeout { .. } => Kafka::InvalidTransactionTimeout,
            TransactionError::Concurrent => Kafka::ConcurrentTransactions,
            TransactionError::TooManyIds { .. } => Kafka::PolicyViolation,
            TransactionError::OffsetConflict { .. }
            | TransactionError::KeyReused
            | TransactionError::PredecessorMissing
            | TransactionError::TooManyKeys { .. } => Kafka::InvalidRequest,
        },
        Error::Retention(error) => match error {
            RetentionError::HeldByGroup { .. }
            | RetentionError::HeldByTransaction { .. }
            | RetentionError::LiveKeys { .. } => Kafka::PolicyViolation,
            RetentionError::Paused => Kafka::InvalidRequest,
        },
        Error::InvalidName { kind: "topic", .. } => Kafka::InvalidTopicException,
        Error::InvalidName { kind: "transaction", .. } => Kafka::InvalidRequest,
        Error::InvalidName { .. } => Kafka::InvalidGroupId,
        Error::Damaged(_) => Kafka::CorruptMessage,
        Error::Storage(_) | Error::DiskFull(_) => Kafka::KafkaStorageError,
        // With this code, producers know that a batch may have been stored.
        Error::Overloaded
        | Error::NoRoomForReply
        | Error::NeedsMemory { .. }
        | Error::Unavailable(_) => Kafka::RequestTimedOut,
        Error::Stopped(_) => Kafka::NotLeaderOrFollower,
        Error::Table(_)
        | Error::Base(_)
        | Error::NodeNotFound(_)
        | Error::ChangeRefused(_)
        | Error::InvalidRequest(_) => Kafka::InvalidRequest,
    };
    kafka.code()
}

/// As [`code`], for a call about a group or a transaction. Where the log is at fault, the client
/// should look for the coordinator again.
pub(crate) fn coordinator_code(error: &Error) -> i16 {
    match error {
        Error::Storage(_)
        | Error::DiskFull(_)
        | Error::Overloaded
        | Error::Stopped(_)
        | Error::Unavailable(_) => ResponseError::CoordinatorNotAvailable.code(),
        // As in Kafka, a name that no topic could have is just unknown here.
        Error::InvalidName { kind: "topic", .. } => ResponseError::UnknownTopicOrPartition.code(),
        _ => code(error),
    }
}

fn of_member(error: &MemberError) -> ResponseError {
    use ResponseError as Kafka;
    match error {
        MemberError::MemberIdRequired(_) => Kafka::MemberIdRequired,
        MemberError::UnknownMember => Kafka::UnknownMemberId,
        MemberError::IllegalGeneration => Kafka::IllegalGeneration,
        MemberError::RebalanceInProgress => Kafka::RebalanceInProgress,
        MemberError::FencedInstance => Kafka::FencedInstanceId,
        MemberError::InconsistentProtocol => Kafka::InconsistentGroupProtocol,
        MemberError::InvalidSessionTimeout => Kafka::InvalidSessionTimeout,
        MemberError::Full => Kafka::GroupMaxSizeReached,
        MemberError::Unavailable => Kafka::CoordinatorNotAvailable,
    }
}

/// Kafka's error for a user who lacks a grant.
fn forbidden(resource: Resource) -> ResponseError {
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
    #[error("other clients' requests and replies used all the memory that this request could use")]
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
