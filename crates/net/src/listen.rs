//! Accepts connections and ends them.
//!
//! Shutdown goes in this order: stop accepting, tell the connections, let requests under way
//! finish, and after the grace period drop what is left.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::{Refusal, Seats, Tls};

const FIRST_ACCEPT_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_ACCEPT_PAUSE: Duration = Duration::from_secs(1);

/// Tells a connection that a shutdown has begun.
pub struct Stopping(watch::Receiver<bool>);

impl Stopping {
    /// Resolves once it has.
    pub async fn begun(&mut self) {
        // An error means that the server has gone, which comes to the same.
        _ = self.0.wait_for(|is_stopping| *is_stopping).await;
    }
}

/// The connections that were open when a shutdown began.
#[must_use = "dropping them cuts off the requests under way"]
pub struct Connections {
    protocol: &'static str,
    tasks: JoinSet<()>,
}

impl Connections {
    /// Waits for them to end, and drops those that are left after `grace`.
    pub async fn finish(self, grace: Duration) {
        let Self { protocol, mut tasks } = self;
        let finished = async { while tasks.join_next().await.is_some() {} };
        if timeout(grace, finished).await.is_err() {
            let count = tasks.len();
            tracing::warn!(count, "dropping {protocol} connections that did not finish");
            tasks.shutdown().await;
        }
    }
}

/// Runs `converse` in a task for each connection, until `shutdown` resolves.
///
/// A connection that finds no seat is closed, after any `refusal`, which goes under `tls`.
pub async fn accept_until<Conversation: Future<Output = ()> + Send + 'static>(
    protocol: &'static str,
    mut listeners: Vec<TcpListener>,
    seats: &Seats,
    tls: Option<&Tls>,
    refusal: Option<Refusal>,
    shutdown: impl Future<Output = ()>,
    converse: impl Fn(TcpStream, Stopping) -> Conversation,
) -> Connections {
    let (stop, stopping) = watch::channel(false);
    let mut tasks = JoinSet::new();
    let mut shutdown = pin!(shutdown);
    loop {
        let mut accepted = pin!(accept(protocol, &mut listeners));
        let stream = loop {
            tokio::select! {
                () = &mut shutdown => break None,
                stream = &mut accepted => break Some(stream),
                Some(_) = tasks.join_next() => {}
            }
        };
        let Some(stream) = stream else { break };
        if let Some(seat) = seats.take() {
            let conversation = converse(stream, Stopping(stopping.clone()));
            tasks.spawn(async move {
                conversation.await;
                drop(seat);
            });
        } else if let Some(refusing) = seats.refuse(stream, tls.cloned(), refusal.clone()) {
            tasks.spawn(refusing);
        }
    }
    drop(listeners);
    stop.send_replace(true);
    Connections { protocol, tasks }
}

/// The next connection. Errors pass (the usual one is a lack of file descriptors), so it waits them out.
pub async fn accept(protocol: &str, listeners: &mut [TcpListener]) -> TcpStream {
    let mut pause = FIRST_ACCEPT_PAUSE;
    loop {
        match accept_any(listeners).await {
            Ok(stream) => return stream,
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if pause == FIRST_ACCEPT_PAUSE {
                    tracing::warn!(%error, "cannot accept {protocol} connections; check `ulimit -n`");
                }
                sleep(pause).await;
                pause = (pause * 2).min(LONGEST_ACCEPT_PAUSE);
            }
        }
    }
}

async fn accept_any(listeners: &mut [TcpListener]) -> io::Result<TcpStream> {
    // Take turns, so that a busy listener cannot starve another.
    listeners.rotate_left(listeners.len().min(1));
    poll_fn(|context| {
        let mut polls = listeners.iter().map(|listener| listener.poll_accept(context));
        polls.find(Poll::is_ready).unwrap_or(Poll::Pending).map_ok(|(stream, _)| stream)
    })
    .await
}
