//! Errors as `application/problem+json` (RFC 9457).

use std::fmt;

use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use lowwater_broker::{
    ConsumeError, Error, RetentionError, TableError, TopicError, TransactionError,
};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::reply;
use crate::status::status_of;

pub use lowwater_retention::Quoted;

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

    /// A 503 for a request that the cluster cannot serve just now.
    pub fn unavailable(why: impl fmt::Display) -> Self {
        let detail = format!("{why}; try again shortly, and see `lowwater cluster status`");
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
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
        let problem = Problem::new(status_of(&error), error.code(), error.to_string());
        match &error {
            Error::Topic(TopicError::PartitionNotFound { count, .. }) => {
                problem.with("partitions", *count)
            }
            Error::Consume(ConsumeError::OffsetExpired { low, reason, .. }) => {
                problem.with("low_water_mark", low.0).with("reason", *reason)
            }
            Error::Consume(ConsumeError::OffsetOutOfRange { high, .. }) => {
                problem.with("high_water_mark", high.0)
            }
            Error::Retention(RetentionError::HeldByGroup { group, offset, .. }) => {
                problem.with("group", &**group).with("offset", offset.0)
            }
            Error::Retention(RetentionError::HeldByTransaction { offset, .. }) => {
                problem.with("offset", offset.0)
            }
            Error::Transaction(TransactionError::OffsetConflict {
                topic, partition, high, ..
            }) => problem
                .with("topic", &**topic)
                .with("partition", *partition)
                .with("high_water_mark", high.0),
            Error::Table(TableError::PreconditionFailed { current }) => {
                problem.with("offset", current.map(|it| it.0))
            }
            _ => match error.damage() {
                Some(damage) => problem
                    .with("partition", damage.partition)
                    .with("from", damage.from.0)
                    .with("resume_at", damage.resume_at.0),
                None => problem,
            },
        }
    }
}
