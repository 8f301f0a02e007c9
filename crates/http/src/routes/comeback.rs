//! Has an `EventSource` try again where another client would get a 503.
//!
//! It gives up for good on any status but 200, and shows its page no reason. It does connect again
//! after a stream that has ended. So it gets a stream whose only event is the problem.

use axum::body::Body;
use axum::http::{Method, Request, StatusCode};
use axum::response::Response;
use futures_util::stream;

use super::format::Format;
use crate::events::LAST_EVENT_ID;

/// The wait that a 503's `Retry-After` asks for, in milliseconds.
const RETRY: &[u8] = b"retry: 1000\n";
const MAX_PROBLEM_BYTES: usize = 64 << 10;

/// What is needed to answer a request for an event stream in that way.
pub struct Comeback {
    last_event_id: Option<Vec<u8>>,
}

impl Comeback {
    /// `None` unless the request is for an event stream.
    pub fn for_stream<B>(request: &Request<B>) -> Option<Self> {
        let (path, headers) = (request.uri().path(), request.headers());
        let is_stream = request.method() == Method::GET
            && path.ends_with("/records")
            && matches!(path.split('/').nth(4), Some("records" | "partitions"))
            && Format::accepted(headers) == Format::Events;
        let last_event_id = || headers.get(LAST_EVENT_ID).map(|id| id.as_bytes().to_vec());
        is_stream.then(|| Self { last_event_id: last_event_id() })
    }

    /// The reply without its body.
    pub fn head() -> Response {
        Format::Events.reply(Body::empty())
    }

    /// The body. `problem` is a line of JSON.
    pub fn event(&self, problem: &[u8]) -> Vec<u8> {
        // By the standard, a stream whose first event has no id makes the client forget its last.
        let id = self.last_event_id.as_ref().map(|id| [b"id: ", &id[..], b"\n"].concat());
        [RETRY, &id.unwrap_or_default(), b"event: error\ndata: ", problem, b"\n"].concat()
    }

    pub fn in_place_of_503(self, response: Response) -> Response {
        if response.status() != StatusCode::SERVICE_UNAVAILABLE {
            return response;
        }
        let event = async move {
            let problem = axum::body::to_bytes(response.into_body(), MAX_PROBLEM_BYTES).await;
            problem.map(|problem| self.event(&problem))
        };
        Self::head().map(|_| Body::from_stream(stream::once(event)))
    }
}
