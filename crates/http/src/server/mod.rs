//! Serves connections. At shutdown, long polls and streams are woken so that they can finish.

pub mod auth;
mod cors;
mod guard;
mod peers;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::http::header::X_CONTENT_TYPE_OPTIONS;
use axum::http::{HeaderValue, Request, StatusCode};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use lowwater_broker::Broker;
use lowwater_net::{Socket, Stopping, accept_until};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tower::Service;

use crate::cluster::{Part, Pool};
use crate::problem::Problem;
use crate::{App, Options, routes};

/// Room for the cursor of a topic with thousands of partitions.
const MAX_HEAD_BYTES: usize = 128 << 10;
/// A connection buffers a head and this much more. No budget covers that, so it is kept small.
const BUFFER_SLACK_BYTES: usize = 16 << 10;

/// Serves until `shutdown` resolves, then ends long polls and streams and finishes the requests
/// under way. Closing the broker is left to the caller.
pub async fn serve(
    broker: Broker,
    listeners: Vec<TcpListener>,
    mut options: Options,
    shutdown: impl Future<Output = ()>,
) {
    cors::drop_refused(&mut options, broker.requires_sign_in());
    // Kept pages count against the budget, and must leave it ample.
    let event_pages = Arc::new(routes::EventPages::new(broker.budget().bytes() / 8));
    let part = match broker.node_id() {
        Some(_) => Part::Front(Arc::new(Pool::new(&options.limits))),
        None => Part::Alone,
    };
    let app = Arc::new(App {
        broker,
        part,
        options: Arc::new(options),
        event_pages,
        wrong_tokens: Arc::default(),
    });
    let router = routes::router(app.clone());
    let converse = |stream, stopping| converse(stream, app.clone(), router.clone(), stopping);
    let (seats, tls) = (&app.options.seats, app.options.tls.as_ref());
    let (stop, stopping) = watch::channel(false);
    let clients = async {
        let connections =
            accept_until("HTTP", listeners, seats, tls, refusal(seats.limit()), shutdown, converse)
                .await;
        stop.send_replace(true);
        app.broker.stop_waiting();
        connections.finish(app.options.limits.shutdown_grace).await;
    };
    tokio::join!(clients, peers::serve(&app, stopping));
}

/// The whole reply to a connection that is one too many, whatever it asks.
fn refusal(limit: usize) -> Arc<[u8]> {
    let detail = format!(
        "the broker has its limit of {limit} connections; try again, close idle ones, or raise \
         max.connections"
    );
    last_reply(
        StatusCode::SERVICE_UNAVAILABLE,
        "too_many_connections",
        detail,
        "retry-after: 1\r\n",
    )
}

/// The whole reply to plain HTTP on a port that speaks TLS.
static NOT_TLS: LazyLock<Arc<[u8]>> = LazyLock::new(|| {
    let detail = "this port speaks only TLS; use an https:// URL".to_owned();
    last_reply(StatusCode::BAD_REQUEST, "tls_required", detail, "")
});

fn last_reply(status: StatusCode, code: &'static str, detail: String, headers: &str) -> Arc<[u8]> {
    let body = Problem::new(status, code, detail).to_json();
    let head = format!(
        "HTTP/1.1 {status}\r\ncontent-type: application/problem+json\r\n\
         content-length: {}\r\n{headers}connection: close\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), &body].concat().into()
}

/// Answers one connection's requests until either side ends it.
async fn converse(stream: TcpStream, app: Arc<App>, router: Router, mut stopping: Stopping) {
    let peer = stream.peer_addr().ok();
    let limits = &app.options.limits;
    let opening = Socket::open(stream, app.options.tls.as_ref(), &NOT_TLS, limits.stall_timeout);
    let opened = tokio::select! {
        biased;
        opened = opening => opened,
        () = stopping.begun() => None,
    };
    let Some(mut socket) = opened else { return };
    if exchange(&mut socket, &app, router, peer, stopping.begun()).await {
        tokio::select! {
            () = socket.linger() => {}
            () = stopping.begun() => {}
        }
    }
}

/// Answers requests until either side is done. Says whether the other may still be sending.
async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    app: &App,
    router: Router,
    peer: Option<SocketAddr>,
    shutdown: impl Future<Output = ()>,
) -> bool {
    let service = service_fn(|request| answer(app, router.clone(), request, peer));
    let mut connection = pin!(
        http1::Builder::new()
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
    let admitted =
        if matches!(app.part, Part::Back) { Ok(()) } else { guard::check(app, &request) };
    let mut response = match admitted {
        Ok(()) if origin.is_some() && cors::is_preflight(&request) => cors::preflight_reply(),
        Ok(()) => match auth::sign_in(app, &mut request, peer).await {
            // A router is always ready, so it needs no `poll_ready`.
            Ok(user) => auth::until_revoked(user, router.call(request).await?),
            Err(problem) => problem.into_response(),
        },
        Err(problem) => problem.into_response(),
    };
    cors::mark(&app.options, origin, response.headers_mut());
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    Ok(response)
}
