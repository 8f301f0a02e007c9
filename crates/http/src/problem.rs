//! Errors as `application/problem+json` (RFC 9457).

use std::fmt;

use axum::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use lowwater_api as api;
use lowwater_broker::{
    ConsumeError, Error, RetentionError, TableError, TopicError, TransactionError,
};

use crate::reply;
use crate::status::status_of;

pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// A refusal. Boxed, so that results on the path that succeeds stay small.
#[derive(Debug)]
pub struct Problem(StatusCode, Box<api::Problem>);

impl Problem {
    /// `detail` names the cause, and then the remedy.
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        let (title, code) = (status.canonical_reason().unwrap_or_default().into(), code.into());
        let (number, detail) = (status.as_u16(), detail.into());
        Self(
            status,
            Box::new(api::Problem { status: number, title, code, detail, ..Default::default() }),
        )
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

    /// Sets members for programs to read.
    pub fn with(mut self, set: impl FnOnce(&mut api::Problem)) -> Self {
        set(&mut self.1);
        self
    }

    /// Says in which part of the request the cause lies.
    pub fn within(mut self, place: impl fmt::Display) -> Self {
        self.1.detail = format!("{place}: {}", self.1.detail);
        self
    }

    /// Adds a sentence of advice.
    pub fn also(mut self, advice: &str) -> Self {
        self.1.detail = format!("{}. {advice}", self.1.detail);
        self
    }

    pub fn code(&self) -> &str {
        &self.1.code
    }

    /// The last event of a stream.
    pub fn to_event(&self) -> bytes::Bytes {
        [b"event: error\ndata: ", &*self.to_json(), b"\n"].concat().into()
    }

    /// The document, on one line.
    pub fn to_json(&self) -> Vec<u8> {
        reply::to_line(&self.1)
    }
}

impl From<lowwater_broker::Exhausted> for Problem {
    fn from(_: lowwater_broker::Exhausted) -> Self {
        let detail = "other requests and unread replies use all the memory, and nothing was \
                      stored; try again, or send fewer large requests at once";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "overloaded", detail)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = reply::typed("application/problem+json", self.to_json());
        *response.status_mut() = self.0;
        if self.0 == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        if self.0 == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Bearer realm=\"lowwater\"");
            response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let problem = Problem::new(status_of(&error), error.code(), error.to_string());
        problem.with(|it| match &error {
            Error::Topic(TopicError::PartitionNotFound { count, .. }) => {
                it.partitions = Some(*count)
            }
            Error::Consume(ConsumeError::OffsetExpired { low, reason, .. }) => {
                (it.low_water_mark, it.reason) = (Some(low.0), Some(reason.to_string()));
            }
            Error::Consume(ConsumeError::OffsetOutOfRange { high, .. }) => {
                it.high_water_mark = Some(high.0)
            }
            Error::Retention(RetentionError::HeldByGroup { group, offset, .. }) => {
                (it.group, it.offset) = (Some(group.to_string()), Some(Some(offset.0)));
            }
            Error::Retention(RetentionError::HeldByTransaction { offset, .. }) => {
                it.offset = Some(Some(offset.0))
            }
            Error::Transaction(TransactionError::OffsetConflict {
                topic, partition, high, ..
            }) => {
                (it.topic, it.partition) = (Some(topic.to_string()), Some(*partition));
                it.high_water_mark = Some(high.0);
            }
            Error::Table(TableError::PreconditionFailed { current }) => {
                it.offset = Some(current.map(|it| it.0))
            }
            _ => {
                if let Some(damage) = error.damage() {
                    it.partition = Some(damage.partition);
                    (it.from, it.resume_at) = (Some(damage.from.0), Some(damage.resume_at.0));
                }
            }
        })
    }
}
