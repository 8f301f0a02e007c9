//! The certificate that listeners present, which follows its files.
//!
//! - The files are looked at when a connection arrives, at most once a second, so idling is free.
//! - A pair that cannot be used is logged once, and the last good one stays.
//! - Connections that are open keep what they began with.

use std::fmt;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use tokio::net::TcpStream;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::pem::{CertificateError, server_config};
use crate::{LogThrottle, Socket};

const LOOK_EVERY: Duration = Duration::from_secs(1);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The first byte that a TLS client sends.
const HANDSHAKE_RECORD: u8 = 22;

/// The ciphers of servers and clients alike.
#[allow(
    deprecated,
    reason = "only for its lack of post-quantum key exchange, which the docs state"
)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// A certificate and its key. Give each protocol a clone, and they share it.
#[derive(Clone)]
pub struct Tls {
    shared: Arc<Shared>,
    handshake_timeout: Duration,
}

struct Shared {
    cert: PathBuf,
    key: PathBuf,
    config: Mutex<Arc<ServerConfig>>,
    looked_at: Mutex<Instant>,
    /// The files as they were just before they were last read. Held for the length of a reload.
    stamps: Mutex<[Option<Stamp>; 2]>,
    failures: LogThrottle,
}

/// A file's inode, length and time of change. Unlike that of modification, no copy preserves it.
type Stamp = (u64, u64, i64, i64);

fn stamp(path: &Path) -> Option<Stamp> {
    path.metadata().ok().map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Tls {
    /// Reads two PEM files, which may be the same: a chain of certificates, and the first one's key.
    pub fn load(cert: &Path, key: &Path) -> Result<Self, CertificateError> {
        let shared = Shared {
            stamps: Mutex::new([stamp(cert), stamp(key)]),
            config: Mutex::new(Arc::new(server_config(cert, key)?)),
            cert: cert.into(),
            key: key.into(),
            looked_at: Mutex::new(Instant::now()),
            failures: LogThrottle::default(),
        };
        Ok(Self { shared: Arc::new(shared), handshake_timeout: HANDSHAKE_TIMEOUT })
    }

    /// How long a client has to finish its handshake. By default, ten seconds.
    pub fn with_handshake_timeout(self, handshake_timeout: Duration) -> Self {
        Self { handshake_timeout, ..self }
    }

    /// Reads the files again, whether or not they seem to have changed, and logs the outcome.
    pub async fn reload(&self) {
        let shared = self.shared.clone();
        _ = spawn_blocking(move || shared.reload(true)).await;
    }

    /// Shakes hands with the certificate as it is now, for a protocol that starts TLS itself.
    pub async fn acceptor(&self) -> TlsAcceptor {
        if self.shared.is_time_to_look() {
            let shared = self.shared.clone();
            _ = spawn_blocking(move || shared.reload(false)).await;
        }
        lock(&self.shared.config).clone().into()
    }

    /// Shakes hands. A client that does not speak TLS is sent `refusal` in the clear.
    pub(crate) async fn accept(
        &self,
        stream: TcpStream,
        refusal: &[u8],
    ) -> Option<TlsStream<TcpStream>> {
        let peer = stream.peer_addr().ok()?;
        let handshake = async {
            let mut first = [0];
            if stream.peek(&mut first).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            if first != [HANDSHAKE_RECORD] {
                Socket::plain(stream, self.handshake_timeout).part_with(refusal).await;
                return Err(io::Error::other("the client sent plain text; turn TLS on in it"));
            }
            self.acceptor().await.accept(stream).await
        };
        let outcome = timeout(self.handshake_timeout, handshake).await;
        let error = match outcome.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into())) {
            Ok(stream) => return Some(stream),
            Err(error) => error,
        };
        // Health checks and browsers open connections that they never use.
        if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::Other)
            && let Some(count) = self.shared.failures.admit(Instant::now())
        {
            tracing::info!(%peer, count, "a TLS handshake failed: {error}");
        } else {
            tracing::debug!(%peer, "a TLS handshake failed: {error}");
        }
        None
    }
}

impl Shared {
    fn is_time_to_look(&self) -> bool {
        let mut looked_at = lock(&self.looked_at);
        let is_time = looked_at.elapsed() >= LOOK_EVERY;
        if is_time {
            *looked_at = Instant::now();
        }
        is_time
    }

    fn reload(&self, is_forced: bool) {
        let mut stamps = lock(&self.stamps);
        let now = [stamp(&self.cert), stamp(&self.key)];
        if std::mem::replace(&mut *stamps, now) == now && !is_forced {
            return;
        }
        match server_config(&self.cert, &self.key) {
            Ok(config) => {
                *lock(&self.config) = Arc::new(config);
                tracing::info!("reloaded the certificate {:?}", self.cert);
            }
            Err(error) => tracing::warn!("keeping the old certificate: {error}"),
        }
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").field("cert", &self.shared.cert).finish_non_exhaustive()
    }
}
