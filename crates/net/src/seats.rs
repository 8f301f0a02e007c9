//! The limit on connections, which the servers of all protocols share.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use crate::Socket;

/// A refusal takes a descriptor too. Past this many at once, a connection is just closed.
const MAX_REFUSALS: usize = 32;
const REFUSAL_TIME: Duration = Duration::from_secs(1);
const WARN_EVERY: Duration = Duration::from_secs(60);

/// Places for connections. Clones share them. By default there is no limit.
#[derive(Clone, Debug)]
pub struct Seats {
    limit: usize,
    free: Arc<Semaphore>,
    refusals: Arc<Semaphore>,
    warned_at: Arc<Mutex<Option<Instant>>>,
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
            warned_at: Arc::default(),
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
        refusal: Arc<[u8]>,
    ) -> Option<impl Future<Output = ()> + use<>> {
        let mut warned_at = self.warned_at.lock().unwrap_or_else(PoisonError::into_inner);
        if warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            *warned_at = Some(Instant::now());
            tracing::warn!(
                self.limit,
                "refusing connections; close some, or raise max.connections"
            );
        }
        let turn =
            self.refusals.clone().try_acquire_owned().ok().filter(|_| !refusal.is_empty())?;
        let mut socket = Socket::new(stream, REFUSAL_TIME);
        let tell = async move {
            if socket.write_all(&refusal).await.is_ok() && socket.shutdown().await.is_ok() {
                socket.linger().await;
            }
            drop(turn);
        };
        Some(async { _ = timeout(REFUSAL_TIME, tell).await })
    }
}
