//! How long requests to an S3 server may take.
//!
//! A slow link is no fault, so no request has a fixed deadline. A download fails when it falls
//! silent. The HTTP library cannot see an upload move, so that gets time by its size.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use object_store::{BackoffConfig, ClientOptions, RetryConfig};

const LONGEST_SILENCE: Duration = Duration::from_secs(60);
/// For one request of the many that share a link.
const SLOWEST_BYTES_PER_SECOND: u64 = 4 << 10;
/// Bounds the reading of an upload's reply, which nothing else does.
const LONGEST_UPLOAD: Duration = Duration::from_secs(4 * 60 * 60);
/// A server that has never answered is more likely misnamed than busy.
const TRIES_WITHOUT_AN_ANSWER: usize = 5;

/// How long a request is tried again while the store is busy or away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// Minutes, for a command whose work would be lost.
    Long,
    /// A moment, for an archive, which reports each failure and then takes up where it was.
    Short,
}

impl Patience {
    pub(crate) fn retries(self) -> RetryConfig {
        let (max_retries, seconds) = if self == Self::Long { (100, 180) } else { (4, 20) };
        let backoff = BackoffConfig { max_backoff: Duration::from_secs(5), ..<_>::default() };
        RetryConfig { backoff, max_retries, retry_timeout: Duration::from_secs(seconds) }
    }
}

/// How long this many bytes may take to cross a link.
pub fn time_to_send(bytes: u64) -> Duration {
    LONGEST_SILENCE + Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND)
}

/// What `AWS_*` variables start from.
pub(crate) fn options() -> ClientOptions {
    ClientOptions::new().with_timeout(LONGEST_UPLOAD).with_read_timeout(LONGEST_SILENCE)
}

#[derive(Debug)]
pub(crate) struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let connect = |options| ReqwestConnector::default().connect(options);
        // The wait for the first byte of a reply starts before the body is sent.
        let for_uploads = options.clone().with_read_timeout_disabled();
        let (downloads, uploads) = (connect(options)?, connect(&for_uploads)?);
        let (has_answered, failures) = Default::default();
        Ok(HttpClient::new(Link { downloads, uploads, has_answered, failures }))
    }
}

#[derive(Debug)]
struct Link {
    downloads: HttpClient,
    uploads: HttpClient,
    has_answered: AtomicBool,
    failures: AtomicUsize,
}

impl Link {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let bytes = request.body().content_length() as u64;
        if bytes == 0 {
            return self.downloads.execute(request).await;
        }
        let sent = tokio::time::timeout(time_to_send(bytes), self.uploads.execute(request)).await;
        sent.map_err(|late| HttpError::new(HttpErrorKind::Timeout, io::Error::from(late)))?
    }
}

#[async_trait::async_trait]
impl HttpService for Link {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let outcome = self.send(request).await;
        let is_known = self.has_answered.fetch_or(outcome.is_ok(), Relaxed);
        outcome.map_err(|error| {
            let gives_up =
                !is_known && self.failures.fetch_add(1, Relaxed) + 1 >= TRIES_WITHOUT_AN_ANSWER;
            // The library does not retry a failure of this kind.
            if gives_up { HttpError::new(HttpErrorKind::Unknown, error) } else { error }
        })
    }
}

#[cfg(test)]
mod tests;
