//! The way to one other node: when to dial it, and what a failure means to the caller.
//!
//! A connection is a task from its dial on, so callers that give up early do not undo the dial.

use std::fmt;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use crate::calls::Calls;
use crate::handshake::{self, Failure};
use crate::outbox::{Writer, total_bytes};
use crate::{Dialer, MAX_MESSAGE_BYTES, Stream, Trust};

const PAUSE_WHEN_UNREACHABLE: Duration = Duration::from_millis(50);
const PAUSE_WHEN_REFUSED: Duration = Duration::from_secs(1);

/// Why a call has no reply. Each text begins with the address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// Nothing was sent.
    #[error("cannot reach {0}")]
    Unreachable(String),
    /// Nothing was sent: the handshake failed for a reason that an operator must mend.
    #[error("cannot work with {0}")]
    Refused(String),
    /// The call may have been carried out.
    #[error("no reply from {0}")]
    Lost(String),
}

impl CallError {
    /// What went wrong, with no word on what kind of failure it is.
    pub fn into_reason(self) -> String {
        let (Self::Unreachable(why) | Self::Refused(why) | Self::Lost(why)) = self;
        why
    }
}

/// The way to one address. Connects lazily and again after a failure. Dropping it closes its
/// connection.
pub struct Link {
    route: Arc<Route>,
    current: Mutex<Option<(Arc<Calls>, AbortHandle)>>,
}

struct Route {
    dialer: Arc<dyn Dialer>,
    trust: Trust,
    address: String,
    greeting: Bytes,
}

impl Link {
    /// `address` is "host:port", and is resolved at each dial. `greeting`, of at most 4 KiB, goes
    /// to [`Host::admit`](crate::Host::admit).
    pub fn new(dialer: Arc<dyn Dialer>, trust: Trust, address: String, greeting: Bytes) -> Self {
        Self {
            route: Arc::new(Route { dialer, trust, address, greeting }),
            current: Mutex::new(None),
        }
    }

    /// The request is the pieces end to end. Many calls share one TCP connection, and replies come
    /// in any order. Cancel-safe. It waits for as long as the peer shows signs of life.
    pub async fn call(&self, pieces: Vec<Bytes>) -> Result<Bytes, CallError> {
        let bytes = total_bytes(&pieces);
        if bytes > MAX_MESSAGE_BYTES {
            return Err(CallError::Unreachable(self.route.explain(format_args!(
                "a request of {bytes} bytes is over the limit of {MAX_MESSAGE_BYTES}; split it"
            ))));
        }
        self.calls().call(pieces).await
    }

    /// A new connection of its own, with the same handshake, as a plain byte stream.
    pub async fn open_stream(&self, service: u8) -> Result<Stream, CallError> {
        // Boxed, or the caller's task would have room for a handshake.
        Box::pin(self.route.dial(Some(service))).await
    }

    fn calls(&self) -> Arc<Calls> {
        let mut current = self.current.lock();
        if let Some((calls, _)) = current.as_ref().filter(|(calls, _)| !calls.is_spent()) {
            return calls.clone();
        }
        let (calls, writer) = Calls::new();
        let calls = Arc::new(calls);
        let connection = Connection { route: self.route.clone(), calls: calls.clone(), writer };
        *current = Some((calls.clone(), tokio::spawn(connection.run()).abort_handle()));
        calls
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        if let Some((_, task)) = self.current.get_mut() {
            task.abort();
        }
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link").field("address", &self.route.address).finish_non_exhaustive()
    }
}

struct Connection {
    route: Arc<Route>,
    calls: Arc<Calls>,
    writer: Writer,
}

impl Connection {
    async fn run(mut self) {
        let (error, pause) = match self.route.dial(None).await {
            Ok(stream) => {
                let error = self.calls.run(stream, &mut self.writer, &self.route.address).await;
                let reason = match error.kind() {
                    ErrorKind::UnexpectedEof => self.route.explain("it closed the connection"),
                    _ => self.route.explain(error),
                };
                (CallError::Lost(reason), Duration::ZERO)
            }
            Err(error @ CallError::Refused(_)) => (error, PAUSE_WHEN_REFUSED),
            Err(error) => (error, PAUSE_WHEN_UNREACHABLE),
        };
        self.calls.end(error, pause);
    }
}

impl Drop for Connection {
    /// No caller is left waiting if the task goes down with its runtime.
    fn drop(&mut self) {
        let reason = self.route.explain("this node is stopping");
        self.calls.end(CallError::Lost(reason), Duration::ZERO);
    }
}

impl Route {
    async fn dial(&self, service: Option<u8>) -> Result<Stream, CallError> {
        let plain = self.dialer.dial(&self.address).await;
        let plain = plain.map_err(|it| CallError::Unreachable(self.explain(it)))?;
        let host = self.address.rsplit_once(':').map_or("", |(host, _port)| host);
        let host = host.trim_matches(['[', ']']);
        let stream = handshake::dial(plain, &self.trust, host, &self.greeting, service).await;
        stream.map_err(|failure| match failure {
            Failure::Closed | Failure::Broken(_) => CallError::Unreachable(self.explain(failure)),
            _ => CallError::Refused(self.explain(failure)),
        })
    }

    fn explain(&self, cause: impl fmt::Display) -> String {
        format!("{}: {cause}", self.address)
    }
}
