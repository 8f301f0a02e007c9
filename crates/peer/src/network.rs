//! How connections come about: over TCP, or however a simulator makes them.

use std::fmt;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, StreamExt};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::time::timeout;

use crate::Stream;
use crate::calls::SILENCE_LIMIT;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(20))
    .with_interval(Duration::from_secs(10))
    .with_retries(4);

/// Opens connections to other nodes.
pub trait Dialer: Send + Sync {
    /// Connects to "host:port", or gives up within a few seconds.
    fn dial<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Stream>>;
}

/// The connections that others open, each with where it comes from. Dropping it stops listening.
pub type Arrivals = BoxStream<'static, (Stream, String)>;

/// One node's way to the others, and theirs to it.
pub struct Network {
    pub dialer: Arc<dyn Dialer>,
    pub arrivals: Arrivals,
}

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Network").finish_non_exhaustive()
    }
}

impl From<Vec<TcpListener>> for Network {
    fn from(listeners: Vec<TcpListener>) -> Self {
        let accepted = stream::unfold(listeners, async |mut listeners| {
            Some((lowwater_net::accept("peer", &mut listeners).await, listeners))
        });
        // One that fails here has been closed already.
        let arrivals = accepted.filter_map(async |tcp| {
            let from = tcp.peer_addr().ok()?.to_string();
            Some((tuned(tcp).ok()?, from))
        });
        Self { dialer: Arc::new(Tcp), arrivals: arrivals.boxed() }
    }
}

/// The machine's own network.
pub struct Tcp;

impl Dialer for Tcp {
    /// Tries each of the host's addresses in turn.
    fn dial<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Stream>> {
        Box::pin(async move {
            let found = timeout(SILENCE_LIMIT, lookup_host(address)).await;
            let found = found.map_err(|_| io::Error::other("looking up its name timed out"))??;
            let mut failure = io::Error::other("its name has no address");
            for address in found {
                failure = match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
                    Ok(Ok(tcp)) => return tuned(tcp),
                    Ok(Err(error)) => error,
                    Err(_) => io::Error::other(format!("no connection within {CONNECT_TIMEOUT:?}")),
                };
            }
            Err(failure)
        })
    }
}

/// Sends without delay, and has the kernel give up within a minute on a peer that has vanished.
fn tuned(tcp: TcpStream) -> io::Result<Stream> {
    tcp.set_nodelay(true)?;
    let socket = SockRef::from(&tcp);
    // Keepalive does not probe while there are bytes that wait for an acknowledgement.
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(Duration::from_secs(60)))?;
    socket.set_tcp_keepalive(&KEEPALIVE)?;
    Ok(Stream::new(tcp))
}
