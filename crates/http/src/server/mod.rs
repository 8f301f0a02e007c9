//! Serves connections. At shutdown, long polls and streams are woken so that they can finish.

pub mod auth;
mod cors;
mod guard;
mod peers;
mod turn_away;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use axum::Router;
use axum::http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderMap, HeaderValue, Request};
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
use crate::half_close::{HalfClose, HalfClosing};
use crate::problem::Result;
use crate::request::{check_framing, move_name_into_path};
use crate::routes::Comeback;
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
        let refusal = Some(turn_away::no_seat(app.options.clone()));
        let connections =
            accept_until("HTTP", listeners, seats, tls, refusal, shutdown, converse).await;
        stop.send_replace(true);
        app.broker.stop_waiting();
        connections.finish(app.options.limits.shutdown_grace).await;
    };
    tokio::join!(clients, peers::serve(&app, stopping));
}

/// Answers one connection's requests until either side ends it.
async fn converse(stream: TcpStream, app: Arc<App>, router: Router, mut stopping: Stopping) {
    let peer = stream.peer_addr().ok();
    let limits = &app.options.limits;
    let opening =
        Socket::open(stream, app.options.tls.as_ref(), &turn_away::NOT_TLS, limits.stall_timeout);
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
        if matches!(app.part, Part::Back) { Ok(()) } else { guard::check(app, &request) };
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
) -> Result<Option<auth::State>> {
    let user = auth::sign_in(app, request, peer).await?;
    check_framing(request)?;
    move_name_into_path(request.uri_mut());
    Ok(user)
}

/// Adds the headers that every reply has.
fn mark(options: &Options, origin: Option<HeaderValue>, headers: &mut HeaderMap) {
    cors::mark(options, origin, headers);
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // The same URL gives another answer later, and caches may keep even a 404 or a 410 unless told.
    headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
}
