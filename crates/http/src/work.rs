//! Keeps long computations off the async threads.

use axum::http::StatusCode;

use crate::problem::{Problem, Result};

/// Up to here, handing work to another thread costs more than it saves other requests.
const INLINE_BYTES: usize = 256 << 10;

/// Runs `job`, which handles about `bytes`: in place if that is little, else on a blocking thread.
pub async fn sized<T: Send + 'static>(
    bytes: usize,
    job: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if bytes <= INLINE_BYTES {
        return job();
    }
    apart(job).await
}

/// Runs `job` on a blocking thread.
pub async fn apart<T: Send + 'static>(
    job: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(job).await.unwrap_or_else(|error| {
        tracing::error!(%error, "a request's work did not finish");
        let detail = "the broker could not finish this request; see its log, and try again";
        Err(Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", detail))
    })
}
