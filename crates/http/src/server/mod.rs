//! Serves connections. At shutdown, long polls and streams are woken so that they can finish.

mod cors;
mod exchange;
mod guard;
mod peers;
mod turn_away;

use std::sync::Arc;

use axum::Router;
use lowwater_broker::Broker;
use lowwater_net::{Socket, Stopping, accept_until};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use self::exchange::exchange;
use crate::app::{App, Side};
use crate::cluster::Pool;
use crate::events::EventPages;
use crate::{Options, routes};

/// Serves until `shutdown` resolves, then ends long polls and streams and finishes the requests
/// under way. Closing the broker is left to the caller.
pub async fn serve(
    broker: Broker,
    listeners: Vec<TcpListener>,
    mut options: Options,
    shutdown: impl Future<Output = ()>,
) {
    cors::drop_refused(&mut options, broker.access().requires_sign_in());
    // Kept pages count against the budget, and must leave it ample.
    let event_pages = Arc::new(EventPages::new(broker.budget().bytes() / 8));
    let side = Side::Clients(Arc::new(Pool::new(&options.limits)));
    let app = Arc::new(App {
        broker,
        side,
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
