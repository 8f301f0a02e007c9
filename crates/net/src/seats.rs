//! The limit on connections, which the servers of all protocols share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::{LogThrottle, Socket, Tls};

/// A refusal takes a descriptor too. Past this many at once, a connection is just closed.
const MAX_REFUSALS: usize = 32;
const REFUSAL_TIME: Duration = Duration::from_secs(1);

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
        refusal: Arc<[u8]>,
    ) -> Option<impl Future<Output = ()> + use<>> {
        if self.warnings.admit(Instant::now()).is_some() {
            tracing::warn!(
                self.limit,
                "refusing connections; close some, or raise max.connections"
            );
        }
        let turn =
            self.refusals.clone().try_acquire_owned().ok().filter(|_| !refusal.is_empty())?;
        let tell = async move {
            if let Some(socket) = Socket::open(stream, tls.as_ref(), &refusal, REFUSAL_TIME).await {
                socket.part_with(&refusal).await;
            }
            drop(turn);
        };
        Some(async { _ = timeout(REFUSAL_TIME, tell).await })
    }
}
