//! Connections to other nodes that wait for the next request to forward.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use lowwater_broker::Broker;
use lowwater_cluster::NodeId;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};

use crate::Limits;
use crate::half_close::{HalfClose, HalfClosing};
use crate::problem::{Problem, Result};

/// The number under which nodes open streams for HTTP.
pub const SERVICE: u8 = 1;

/// For all nodes together, since one at a time coordinates.
const MAX_IDLE: usize = 256;
/// How long a connection has to be done with its last request, once the reply has been passed on.
const READY_WITHIN: Duration = Duration::from_secs(1);

pub(super) struct Connection {
    pub sender: SendRequest<Body>,
    /// Tells the other node that the client sends no more. No other request can follow that.
    pub half_close: HalfClose,
}

struct Idle {
    node: NodeId,
    connection: Connection,
    since: Instant,
}

pub struct Pool {
    /// Oldest first.
    idle: Mutex<VecDeque<Idle>>,
    longest_idle: Duration,
}

impl Pool {
    pub fn new(limits: &Limits) -> Self {
        // Well before the other end closes it, so that no request crosses with that.
        Self { idle: Mutex::default(), longest_idle: limits.header_timeout / 2 }
    }

    /// The connection to `node` that was used last. Those to any other node are closed.
    pub(super) fn take(&self, node: NodeId) -> Option<Connection> {
        let is_usable = |it: &Idle| {
            it.node == node
                && it.since.elapsed() < self.longest_idle
                && it.connection.sender.is_ready()
        };
        let mut idle = self.idle.lock();
        std::iter::from_fn(|| idle.pop_back()).find(is_usable).map(|it| it.connection)
    }

    pub(super) fn clear(&self) {
        self.idle.lock().clear();
    }

    /// Keeps a connection, if it turns out to be able to carry another request.
    pub(super) fn give_back(self: Arc<Self>, node: NodeId, mut connection: Connection) {
        if connection.half_close.is_raised() {
            drop(connection);
        } else if connection.sender.is_ready() {
            self.keep(node, connection);
        } else if let Ok(runtime) = Handle::try_current() {
            runtime.spawn(async move {
                if let Ok(Ok(())) = timeout(READY_WITHIN, connection.sender.ready()).await {
                    self.keep(node, connection);
                }
            });
        }
    }

    fn keep(&self, node: NodeId, connection: Connection) {
        let mut idle = self.idle.lock();
        if idle.len() == MAX_IDLE {
            idle.pop_front();
        }
        idle.push_back(Idle { node, connection, since: Instant::now() });
    }
}

/// A new connection. Its task ends once it and its last reply are dropped.
pub(super) async fn connect(broker: &Broker, node: NodeId) -> Result<Connection> {
    let stream = broker.nodes().open_stream(node, SERVICE).await?;
    let half_close = HalfClose::default();
    let (sender, task) = handshake(TokioIo::new(HalfClosing::client(stream, half_close.clone())))
        .await
        .map_err(|error| Problem::unavailable(format!("node {node} is out of reach: {error}")))?;
    tokio::spawn(task);
    Ok(Connection { sender, half_close })
}
