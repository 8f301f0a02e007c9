//! Serves connections. Each has two halves in one task: one reads requests and starts them in
//! order, and the other awaits their answers in that order and writes them.

mod faults;
mod line;
mod lists;
mod peers;
mod replies;
mod requests;
mod sign_in;

use std::io;
use std::pin::pin;
use std::sync::Arc;

use lowwater_broker::Broker;
use lowwater_net::{Socket, Stopping, accept_until};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::faults::FaultLog;
use self::line::Line;
use self::peers::serve_relayed;
use self::replies::answer;
use self::requests::Requests;
use self::sign_in::sign_in;

use crate::context::Node;
use crate::error::Fault;
use crate::{Context, Options};

/// Serves until `shutdown` resolves, then ends long polls and finishes the requests under way.
/// Closing the broker is left to the caller.
pub async fn serve(
    broker: Broker,
    listeners: Vec<TcpListener>,
    options: Options,
    shutdown: impl Future<Output = ()>,
) {
    let options = Arc::new(options);
    // Ends when it is dropped.
    let mut relay = JoinSet::new();
    relay.spawn(serve_relayed(broker.clone(), options.clone()));
    let faults = Arc::new(FaultLog::default());
    let converse = |stream: TcpStream, mut stopping: Stopping| {
        let (cx, faults) = (context(&broker, &options, &stream), faults.clone());
        async move {
            // Without addresses, the peer has gone already.
            let Ok(cx) = cx else { return };
            let peer = cx.peer;
            let admitted = tokio::select! {
                biased;
                admitted = admit(stream, cx, &faults) => admitted,
                () = stopping.begun() => None,
            };
            let Some((socket, cx)) = admitted else { return };
            let revoked = cx.broker.user().revoked();
            let outcome = tokio::select! {
                biased;
                () = revoked => Err(Fault::Revoked),
                outcome = converse(socket, cx, stopping) => outcome,
            };
            outcome.unwrap_or_else(|it| faults.closed(peer, &it));
        }
    };
    // The protocol has no way to say why a connection is refused.
    let (seats, tls) = (&options.seats, options.tls.as_ref());
    let connections = accept_until("Kafka", listeners, seats, tls, None, shutdown, converse).await;
    broker.stop_waiting();
    connections.finish(options.limits.shutdown_grace).await;
}

fn context(broker: &Broker, options: &Arc<Options>, stream: &TcpStream) -> io::Result<Context> {
    let (local, peer) = (stream.local_addr()?, stream.peer_addr()?);
    let host = options.advertised_host.clone();
    let node = Node {
        id: broker.nodes().id().cast_signed(),
        host: host.unwrap_or_else(|| local.ip().to_canonical().to_string()).into(),
        port: options.advertised_port.unwrap_or(local.port()).into(),
    };
    Ok(Context::new(broker, options.clone(), peer, node))
}

/// Takes a new connection through TLS and sign-in, as far as they are asked for.
async fn admit(stream: TcpStream, cx: Context, faults: &FaultLog) -> Option<(Socket, Context)> {
    let options = &cx.options;
    let mut socket =
        Socket::open(stream, options.tls.as_ref(), &[], options.limits.stall_timeout).await?;
    if !cx.broker.access().requires_sign_in() {
        return Some((socket, cx));
    }
    match sign_in(&mut socket, &cx).await {
        Ok(broker) => Some((socket, Context { broker, ..cx })),
        Err(fault) => {
            faults.not_signed_in(cx.peer, &fault);
            None
        }
    }
}

/// Answers one connection's requests until either side ends it.
async fn converse(mut socket: Socket, cx: Context, mut stopping: Stopping) -> Result<(), Fault> {
    let limits = cx.options.limits.clone();
    let (outcome, was_busy) = {
        let (input, output) = tokio::io::split(&mut socket);
        // `Requests` bounds what is under way, and so this line.
        let started = Line::new();
        let broker = cx.broker.clone();
        let mut requests = Requests::new(input, cx);
        let mut answering = pin!(answer(&broker, &started, output));
        let outcome = tokio::select! {
            biased;
            outcome = requests.start_all(&started, &mut stopping) => outcome,
            failed = &mut answering => return failed,
        };
        // What was started is still answered, but a long poll cannot outlive its client by much.
        let was_busy = requests.is_busy();
        started.close();
        timeout(limits.shutdown_grace, answering).await.unwrap_or(Ok(()))?;
        (outcome, was_busy)
    };
    if was_busy && socket.shutdown().await.is_ok() {
        socket.linger().await;
    }
    outcome
}
