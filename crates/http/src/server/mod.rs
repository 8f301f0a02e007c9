//! Accepts connections and ends them.
//!
//! Shutdown goes in this order: stop accepting, wake long polls and streams, let requests under way
//! finish, and after the grace period drop what is left.

mod guard;
mod socket;

use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use axum::Router;
use axum::http::header::X_CONTENT_TYPE_OPTIONS;
use axum::http::{HeaderValue, Request};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use lowwater_broker::Broker;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tower::Service;

use self::socket::Socket;
use crate::request::Budget;
use crate::{App, Options, routes};

/// Room for the cursor of a topic with thousands of partitions.
const MAX_HEAD_BYTES: usize = 128 << 10;
const FIRST_ACCEPT_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_ACCEPT_PAUSE: Duration = Duration::from_secs(1);

/// Serves until `shutdown` resolves, then ends long polls and streams and finishes the requests
/// under way. Closing the broker is left to the caller.
pub async fn serve(
    broker: Broker,
    mut listeners: Vec<TcpListener>,
    options: Options,
    shutdown: impl Future<Output = ()>,
) {
    let app = Arc::new(App { broker, budget: Budget::new(&options.limits), options });
    let router = routes::router(app.clone());
    let (stop, stopping) = watch::channel(());
    let mut connections = JoinSet::new();
    let mut shutdown = pin!(shutdown);
    loop {
        let mut accepted = pin!(accept(&mut listeners));
        let stream = loop {
            tokio::select! {
                () = &mut shutdown => break None,
                stream = &mut accepted => break Some(stream),
                Some(_) = connections.join_next() => {}
            }
        };
        let Some(stream) = stream else { break };
        connections.spawn(converse(stream, app.clone(), router.clone(), stopping.clone()));
    }
    drop(listeners);
    stop.send_replace(());
    app.broker.stop_waiting();
    let finished = async { while connections.join_next().await.is_some() {} };
    if timeout(app.options.limits.shutdown_grace, finished).await.is_err() {
        tracing::warn!(count = connections.len(), "dropping HTTP connections that did not finish");
        connections.shutdown().await;
    }
}

/// The next connection. Errors pass (the usual one is a lack of file descriptors), so it waits them out.
async fn accept(listeners: &mut [TcpListener]) -> TcpStream {
    let mut pause = FIRST_ACCEPT_PAUSE;
    loop {
        match accept_any(listeners).await {
            Ok(stream) => return stream,
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if pause == FIRST_ACCEPT_PAUSE {
                    tracing::warn!(%error, "cannot accept HTTP connections; check `ulimit -n`");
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

/// Answers one connection's requests until either side ends it.
async fn converse(
    stream: TcpStream,
    app: Arc<App>,
    router: Router,
    mut stopping: watch::Receiver<()>,
) {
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
            _ = stopping.changed() => {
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
        _ = stopping.changed() => {}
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
