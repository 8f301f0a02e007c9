//! The limit on connections, which the servers of all protocols share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::{LogThrottle, Socket, Tls};

/// A refusal takes a descriptor too. Past this many at once, a connection is just closed.
const MAX_REFUSALS: usize = 32;
const REFUSAL_TIME: Duration = Duration::from_secs(1);
/// How long a refusal waits for the client's first bytes, and how many of them it looks at.
const OPENING_TIME: Duration = Duration::from_millis(500);
const OPENING_BYTES: usize = 16 << 10;

/// Makes the last words for a connection that finds no seat, from the first bytes that it sent.
/// Those may be none, or only a part of a request.
pub type Refusal = Arc<dyn Fn(&[u8]) -> Vec<u8> + Send + Sync>;

/// Places for connections. Clones share them. By default there is no limit.
#[derive(Clone, Debug)]
pub struct Seats {
    limit: usize,
    free: Arc<Semaphore>,
    refusals: Arc<Semaphore>,
    warnings: Arc<LogThrottle>,
}

impl Default for Seats {
    fn default() -> Self {
        Self::new(usize::MAX)
    }
}

impl Seats {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            free: Arc::new(Semaphore::new(limit.min(Semaphore::MAX_PERMITS))),
            refusals: Arc::new(Semaphore::new(MAX_REFUSALS)),
            warnings: Arc::default(),
        }
    }

    /// How many there are.
    pub fn limit(&self) -> usize {
        self.limit
    }

    pub(crate) fn take(&self) -> Option<OwnedSemaphorePermit> {
        self.free.clone().try_acquire_owned().ok()
    }

    /// What is left to do to tell a client that there is no seat, if anything.
    pub(crate) fn refuse(
        &self,
        stream: TcpStream,
        tls: Option<Tls>,
        refusal: Option<Refusal>,
    ) -> Option<impl Future<Output = ()> + use<>> {
        if self.warnings.admit(Instant::now()).is_some() {
            tracing::warn!(
                self.limit,
                "refusing connections; close some, or raise max.connections"
            );
        }
        let (refusal, turn) = refusal.zip(self.refusals.clone().try_acquire_owned().ok())?;
        let tell = async move {
            let not_tls = refusal(&[]);
            if let Some(mut socket) =
                Socket::open(stream, tls.as_ref(), &not_tls, REFUSAL_TIME).await
            {
                let mut opening = Vec::with_capacity(OPENING_BYTES);
                _ = timeout(OPENING_TIME, socket.read_buf(&mut opening)).await;
                socket.part_with(&refusal(&opening)).await;
            }
            drop(turn);
        };
        Some(async { _ = timeout(REFUSAL_TIME, tell).await })
    }
}
