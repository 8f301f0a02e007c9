//! Serves connections. At shutdown, long polls and streams are woken so that they can finish.

mod guard;

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;

use axum::Router;
use axum::http::header::X_CONTENT_TYPE_OPTIONS;
use axum::http::{HeaderValue, Request};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use lowwater_broker::Broker;
use lowwater_net::{Socket, Stopping, accept_until};
use tokio::net::{TcpListener, TcpStream};
use tower::Service;

use crate::request::Budget;
use crate::{App, Options, routes};

/// Room for the cursor of a topic with thousands of partitions.
const MAX_HEAD_BYTES: usize = 128 << 10;

/// Serves until `shutdown` resolves, then ends long polls and streams and finishes the requests
/// under way. Closing the broker is left to the caller.
pub async fn serve(
    broker: Broker,
    listeners: Vec<TcpListener>,
    options: Options,
    shutdown: impl Future<Output = ()>,
) {
    let budget = Budget::new(options.limits.budget_bytes, options.limits.budget_wait);
    let app = Arc::new(App { broker, budget, options });
    let router = routes::router(app.clone());
    let converse = |stream, stopping| converse(stream, app.clone(), router.clone(), stopping);
    let connections = accept_until("HTTP", listeners, shutdown, converse).await;
    app.broker.stop_waiting();
    connections.finish(app.options.limits.shutdown_grace).await;
}

/// Answers one connection's requests until either side ends it.
async fn converse(stream: TcpStream, app: Arc<App>, router: Router, mut stopping: Stopping) {
    let limits = &app.options.limits;
    let mut socket = Socket::new(stream, limits.stall_timeout);
    {
        let service = service_fn(|request| answer(&app, router.clone(), request));
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(limits.header_timeout)
                .max_header_size(MAX_HEAD_BYTES)
                .serve_connection(TokioIo::new(&mut socket), service)
        );
        let outcome = tokio::select! {
            biased;
            outcome = &mut connection => outcome,
            () = stopping.begun() => {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
                return;
            }
        };
        if let Err(error) = outcome {
            tracing::debug!(%error, "an HTTP connection ended early");
            if !error.is_parse() {
                return;
            }
        }
    }
    tokio::select! {
        () = socket.linger() => {}
        () = stopping.begun() => {}
    }
}

async fn answer(
    app: &App,
    mut router: Router,
    request: Request<Incoming>,
) -> Result<Response, Infallible> {
    let mut response = match guard::check(&app.options, request.headers()) {
        // A router is always ready, so it needs no `poll_ready`.
        Ok(()) => router.call(request).await?,
        Err(problem) => problem.into_response(),
    };
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok(response)
}
