//! The accepting side: lets dialers in, and runs their calls.

use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use lowwater_net::LogThrottle;
use tokio::io::AsyncRead;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::frame::{Header, Kind, MAX_CALLS, Reader, violation};
use crate::handshake::{self, Admitted, Failure};
use crate::outbox::{Outbox, total_bytes};
use crate::{Arrivals, MAX_MESSAGE_BYTES, Stream, Trust};

/// Connections that have not yet proved the secret. One more is closed at once.
const MAX_HANDSHAKES: usize = 128;
/// A ping waits behind all that was written before it. So while much arrives, pongs go unasked,
/// each after at least this many bytes and this much time.
const PROGRESS_BYTES: usize = 16 << 10;
const PROGRESS_PAUSE: Duration = Duration::from_millis(250);

/// Decides who may come in.
pub trait Host: Send + Sync + 'static {
    /// Called once the dialer has proved the secret. The reason for a refusal reaches the dialer.
    fn admit(&self, greeting: &[u8]) -> Result<Arc<dyn Guest>, String>;
}

/// Serves one connection that was admitted.
pub trait Guest: Send + Sync + 'static {
    /// Each call runs as its own task, to its end even if the connection goes. So calls may begin
    /// in another order than they were sent in.
    fn call(self: Arc<Self>, request: Bytes) -> BoxFuture<'static, Vec<Bytes>>;
    /// Takes over a connection that was opened as a stream. It must not block.
    fn stream(&self, service: u8, stream: Stream);
}

/// Serves until `shutdown` resolves, then closes all call connections.
pub async fn serve(
    mut arrivals: Arrivals,
    trust: Trust,
    host: Arc<dyn Host>,
    shutdown: impl Future<Output = ()>,
) {
    let handshakes = Semaphore::new(MAX_HANDSHAKES);
    let door = Arc::new(Door { trust, host, handshakes, warnings: Warnings::default() });
    let (mut shutdown, mut connections) = (pin!(shutdown), JoinSet::new());
    loop {
        tokio::select! {
            () = &mut shutdown => break,
            Some((stream, peer)) = arrivals.next() => {
                connections.spawn(door.clone().converse(stream, peer));
            }
            Some(_) = connections.join_next() => {}
        }
    }
    drop(arrivals);
    connections.shutdown().await;
}

struct Door {
    trust: Trust,
    host: Arc<dyn Host>,
    handshakes: Semaphore,
    warnings: Warnings,
}

/// Kept apart, so that a port scanner does not hide a node with the wrong secret.
#[derive(Default)]
struct Warnings {
    crowds: LogThrottle,
    strangers: LogThrottle,
    unproved: LogThrottle,
    proved: LogThrottle,
}

fn warn(throttle: &LogThrottle, peer: &str, reason: impl std::fmt::Display) {
    if let Some(count) = throttle.admit(Instant::now().into_std()) {
        tracing::warn!(%peer, count, "refused a connection to the peer port: {reason}");
    }
}

impl Door {
    async fn converse(self: Arc<Self>, plain: Stream, peer: String) {
        let peer = &*peer;
        let Some(Admitted { stream, guest, service }) = self.admit(plain, peer).await else {
            return;
        };
        if let Some(service) = service {
            return guest.stream(service, stream);
        }
        match answer_calls(stream, guest).await {
            error if error.kind() == ErrorKind::InvalidData => {
                warn(&self.warnings.proved, peer, error);
            }
            error => tracing::debug!(%peer, "a peer's connection ended: {error}"),
        }
    }

    async fn admit(&self, plain: Stream, peer: &str) -> Option<Admitted> {
        let Ok(_turn) = self.handshakes.try_acquire() else {
            let reason = "too many are shaking hands; let only the cluster's nodes reach this port";
            warn(&self.warnings.crowds, peer, reason);
            return None;
        };
        // Boxed, or every connection's task would keep room for a handshake.
        let failure = match Box::pin(handshake::accept(plain, &self.trust, &*self.host)).await {
            Ok(admitted) => return Some(admitted),
            Err(failure) => failure,
        };
        match failure {
            // Health checks open connections that they never use.
            Failure::Closed | Failure::Broken(_) => {
                tracing::debug!(%peer, "a peer's handshake failed: {failure}");
            }
            Failure::Stranger => warn(&self.warnings.strangers, peer, failure),
            Failure::NotAdmitted(_) => warn(&self.warnings.proved, peer, failure),
            _ => warn(&self.warnings.unproved, peer, failure),
        }
        None
    }
}

async fn answer_calls(stream: Stream, guest: Arc<dyn Guest>) -> io::Error {
    let (source, sink) = tokio::io::split(stream);
    let (outbox, mut writer) = Outbox::new();
    let unanswered = AtomicUsize::new(0);
    // Counted off before the write, after which the dialer may use the slot again.
    let count_off = |header: Header| {
        if header.kind != Kind::Pong {
            unanswered.fetch_sub(1, SeqCst);
        }
        true
    };
    let Err(error) = tokio::select! {
        outcome = read_requests(source, guest, Arc::new(outbox), &unanswered) => outcome,
        outcome = writer.run(sink, count_off) => outcome,
    };
    error
}

async fn read_requests(
    source: impl AsyncRead + Unpin,
    guest: Arc<dyn Guest>,
    outbox: Arc<Outbox>,
    unanswered: &AtomicUsize,
) -> io::Result<Infallible> {
    let mut reader = Reader::new(source);
    let (mut unreported_bytes, mut reported_at) = (0, Instant::now());
    let mut report_progress = |bytes| {
        unreported_bytes += bytes;
        if unreported_bytes >= PROGRESS_BYTES && reported_at.elapsed() >= PROGRESS_PAUSE {
            outbox.signal(Kind::Pong);
            (unreported_bytes, reported_at) = (0, Instant::now());
        }
    };
    loop {
        // A dialer that does not take its replies gets no more work done.
        drop(outbox.reserve(0).await);
        let (header, body) = reader.next(&mut report_progress).await?;
        match header.kind {
            Kind::Ping => outbox.signal(Kind::Pong),
            Kind::Request if unanswered.fetch_add(1, SeqCst) >= MAX_CALLS => {
                return Err(violation(format!("more than {MAX_CALLS} calls at once")));
            }
            Kind::Request => {
                tokio::spawn(answer(guest.clone(), header.id, body, outbox.clone()));
            }
            kind => return Err(violation(format!("a {kind:?} to the side that accepted"))),
        }
    }
}

async fn answer(guest: Arc<dyn Guest>, id: u64, request: Bytes, outbox: Arc<Outbox>) {
    let failure = |reason: String| (Kind::Failure, vec![reason.into()]);
    // Pings would keep the caller of a call that died waiting for ever.
    let reply = AssertUnwindSafe(async { guest.call(request).await }).catch_unwind().await;
    let (kind, pieces) = match reply.map(|pieces| (total_bytes(&pieces), pieces)) {
        Ok((..=MAX_MESSAGE_BYTES, pieces)) => (Kind::Reply, pieces),
        Ok((bytes, _)) => failure(format!(
            "its reply of {bytes} bytes is over the limit of {MAX_MESSAGE_BYTES}; ask for less"
        )),
        Err(_) => failure("it panicked during the call; see its log".into()),
    };
    if let Some(room) = outbox.reserve(total_bytes(&pieces)).await {
        outbox.push(room, kind, id, pieces);
    }
}
