//! Errors as `application/problem+json` (RFC 9457), and the status that each broker error has.

use std::fmt;

use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use lowwater_broker::Error;
use serde::Serialize;
use serde_json::{Map, Value};

use crate::reply;

pub use lowwater_broker::settings_table::Quoted;

pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// A refusal. Boxed, so that results on the path that succeeds stay small.
#[derive(Debug)]
pub struct Problem(Box<Parts>);

#[derive(Debug)]
struct Parts {
    status: StatusCode,
    code: &'static str,
    detail: String,
    members: Map<String, Value>,
}

impl Problem {
    /// `detail` names the cause, and then the remedy.
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        Self(Box::new(Parts { status, code, detail: detail.into(), members: Map::new() }))
    }

    /// A 400 with a code of its own.
    pub fn bad_request(code: &'static str, detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, code, detail)
    }

    /// A 400 for input that is well formed and wrong.
    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::bad_request("invalid_request", detail)
    }

    pub fn too_large(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, "request_too_large", detail)
    }

    /// Adds a member for programs to read.
    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.0.members.insert(name.to_owned(), value.into());
        self
    }

    /// Says in which part of the request the cause lies.
    pub fn within(mut self, place: impl fmt::Display) -> Self {
        self.0.detail = format!("{place}: {}", self.0.detail);
        self
    }

    /// Adds a sentence of advice.
    pub fn also(mut self, advice: &str) -> Self {
        self.0.detail = format!("{}. {advice}", self.0.detail);
        self
    }

    pub fn code(&self) -> &'static str {
        self.0.code
    }

    /// The last event of a stream.
    pub fn to_event(&self) -> bytes::Bytes {
        [b"event: error\ndata: ", &*self.to_json(), b"\n"].concat().into()
    }

    /// The document, on one line.
    pub fn to_json(&self) -> Vec<u8> {
        #[derive(Serialize)]
        struct Document<'a> {
            status: u16,
            title: Option<&'a str>,
            code: &'a str,
            detail: &'a str,
            #[serde(flatten)]
            members: &'a Map<String, Value>,
        }
        let Parts { status, code, detail, members } = &*self.0;
        let title = status.canonical_reason();
        reply::to_line(&Document { status: status.as_u16(), title, code, detail, members })
    }
}

impl From<lowwater_broker::Exhausted> for Problem {
    fn from(_: lowwater_broker::Exhausted) -> Self {
        let detail = "other requests and unread replies hold all the memory, and nothing was \
                      stored; try again, or send fewer large requests at once";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "overloaded", detail)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = reply::typed("application/problem+json", self.to_json());
        *response.status_mut() = self.0.status;
        if self.0.status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        if self.0.status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Bearer realm=\"lowwater\"");
            response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let problem = |status| Problem::new(status, error.code(), error.to_string());
        match &error {
            Error::InvalidName { .. }
            | Error::InvalidSetting { .. }
            | Error::InvalidRequest { .. }
            | Error::CorruptBatch { .. }
            | Error::InvalidBatch { .. }
            | Error::InvalidPartitionCount { .. }
            | Error::InvalidCursor { .. }
            | Error::NotATable { .. }
            | Error::WrongPartition { .. }
            | Error::InvalidTransactionTimeout { .. }
            | Error::TimestampOutOfRange { .. }
            | Error::KeyRequired { .. } => problem(StatusCode::BAD_REQUEST),
            Error::Unauthenticated => problem(StatusCode::UNAUTHORIZED),
            Error::Forbidden { .. } => problem(StatusCode::FORBIDDEN),
            Error::TopicNotFound { .. }
            | Error::UserNotFound { .. }
            | Error::BaseNotFound(_)
            | Error::NodeNotFound(_)
            | Error::GroupNotFound { .. } => problem(StatusCode::NOT_FOUND),
            Error::PartitionNotFound { count, .. } => {
                problem(StatusCode::NOT_FOUND).with("partitions", *count)
            }
            Error::OutOfOrderSequence { .. }
            | Error::ProducerFenced
            | Error::UnknownProducer
            | Error::InvalidTransactionState(_)
            | Error::TopicExists { .. }
            | Error::KeysWouldMove { .. }
            | Error::GroupInUse { .. }
            | Error::LiveKeys { .. }
            | Error::TooManyGroups { .. }
            | Error::TooManyTransactionalIds { .. }
            | Error::AuthenticationOff
            | Error::UserExists { .. }
            | Error::TooManyUsers { .. }
            | Error::RetentionPaused
            | Error::JournalGone(_)
            | Error::TooManyBases { .. }
            | Error::ChangeRefused(_)
            | Error::PredecessorMissing
            | Error::LeaseLost => problem(StatusCode::CONFLICT),
            Error::HeldByGroup { group, offset, .. } => {
                problem(StatusCode::CONFLICT).with("group", &**group).with("offset", offset.0)
            }
            Error::HeldByTransaction { offset, .. } => {
                problem(StatusCode::CONFLICT).with("offset", offset.0)
            }
            Error::OffsetConflict { topic, partition, high, .. } => problem(StatusCode::CONFLICT)
                .with("topic", &**topic)
                .with("partition", *partition)
                .with("high_water_mark", high.0),
            Error::PreconditionFailed { current } => {
                problem(StatusCode::PRECONDITION_FAILED).with("offset", current.map(|it| it.0))
            }
            Error::KeyReused => problem(StatusCode::UNPROCESSABLE_ENTITY),
            Error::OffsetExpired { low, reason, .. } => {
                problem(StatusCode::GONE).with("low_water_mark", low.0).with("reason", *reason)
            }
            Error::RecordTooLarge { .. } | Error::RequestTooLarge { .. } => {
                problem(StatusCode::PAYLOAD_TOO_LARGE)
            }
            Error::OffsetOutOfRange { high, .. } => {
                problem(StatusCode::RANGE_NOT_SATISFIABLE).with("high_water_mark", high.0)
            }
            Error::Damaged { .. } | Error::Storage { .. } => {
                let problem = problem(StatusCode::INTERNAL_SERVER_ERROR);
                let Some(damage) = error.damage() else { return problem };
                problem
                    .with("partition", damage.partition)
                    .with("from", damage.from.0)
                    .with("resume_at", damage.resume_at.0)
            }
            Error::Overloaded
            | Error::NoRoomForReply
            | Error::NeedsMemory { .. }
            | Error::TooManyKeys { .. }
            | Error::KeyInTransaction
            | Error::ConcurrentTransactions
            | Error::Unavailable(_)
            | Error::Stopped { .. } => problem(StatusCode::SERVICE_UNAVAILABLE),
            Error::DiskFull { .. } | Error::RetentionFull { .. } => {
                problem(StatusCode::INSUFFICIENT_STORAGE)
            }
        }
    }
}
