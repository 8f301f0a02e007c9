//! One connection's requests, from a client or from another node.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;

use axum::Router;
use axum::http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderMap, HeaderValue, Request};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tower::Service;

use super::{cors, guard};
use crate::app::{App, Side, State};
use crate::half_close::{HalfClose, HalfClosing};
use crate::problem::Result;
use crate::request::{check_framing, move_name_into_path};
use crate::routes::Comeback;
use crate::{Options, auth};

/// Room for the cursor of a topic with thousands of partitions.
const MAX_HEAD_BYTES: usize = 128 << 10;
/// A connection buffers a head and this much more. No budget covers that, so it is kept small.
const BUFFER_SLACK_BYTES: usize = 16 << 10;

/// Answers requests until either side is done. Says whether the other may still be sending.
pub async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    app: &App,
    router: Router,
    peer: Option<SocketAddr>,
    shutdown: impl Future<Output = ()>,
) -> bool {
    let half_close = HalfClose::default();
    let stream = HalfClosing::server(stream, half_close.clone());
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(half_close.clone());
        answer(app, router.clone(), request, peer)
    });
    let mut connection = pin!(
        http1::Builder::new()
            .half_close(true)
            .timer(TokioTimer::new())
            .header_read_timeout(app.options.limits.header_timeout)
            .max_header_size(MAX_HEAD_BYTES)
            .max_buf_size(MAX_HEAD_BYTES + BUFFER_SLACK_BYTES)
            .serve_connection(TokioIo::new(stream), service)
    );
    let outcome = tokio::select! {
        biased;
        outcome = &mut connection => outcome,
        () = shutdown => {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
            return false;
        }
    };
    let Err(error) = outcome else { return true };
    tracing::debug!(%error, "an HTTP connection ended early");
    error.is_parse()
}

async fn answer(
    app: &App,
    mut router: Router,
    mut request: Request<Incoming>,
    peer: Option<SocketAddr>,
) -> Result<Response, Infallible> {
    let origin = cors::listed_origin(&app.options, request.headers()).cloned();
    let comeback = Comeback::for_stream(&request);
    let admitted =
        if matches!(app.side, Side::Peers) { Ok(()) } else { guard::check(app, &request) };
    let mut response = match admitted {
        Ok(()) if origin.is_some() && cors::is_preflight(&request) => cors::preflight_reply(),
        Ok(()) => match prepare(app, &mut request, peer).await {
            // A router is always ready, so it needs no `poll_ready`.
            Ok(user) => auth::until_revoked(user, router.call(request).await?),
            Err(problem) => problem.into_response(),
        },
        Err(problem) => problem.into_response(),
    };
    if let Some(comeback) = comeback {
        response = comeback.in_place_of_503(response);
    }
    mark(&app.options, origin, response.headers_mut());
    Ok(response)
}

/// Readies a request for the router, and gives its user.
async fn prepare(
    app: &App,
    request: &mut Request<Incoming>,
    peer: Option<SocketAddr>,
) -> Result<Option<State>> {
    let user = auth::sign_in(app, request, peer).await?;
    check_framing(request)?;
    move_name_into_path(request.uri_mut());
    Ok(user)
}

/// Adds the headers that every reply has.
pub fn mark(options: &Options, origin: Option<HeaderValue>, headers: &mut HeaderMap) {
    cors::mark(options, origin, headers);
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // The same URL gives another answer later, and caches may keep even a 404 or a 410 unless told.
    headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
}
