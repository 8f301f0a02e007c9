//! Serves the requests that other nodes forward. The node that took each has judged its origin.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use lowwater_peer::Stream;
use tokio::io::{AsyncWriteExt, copy, sink};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::exchange::exchange;
use super::turn_away;
use crate::app::{App, Side};
use crate::cluster::SERVICE;
use crate::{Options, routes};

/// To close with input unread would reset the connection, and lose the reply that refused it.
const LINGER: Duration = Duration::from_secs(5);

/// As [`crate::serve`], with a limit of its own on connections.
pub async fn serve(front: &App, stopping: watch::Receiver<bool>) {
    let Ok(mut streams) = front.broker.nodes().accept_streams(SERVICE) else { return };
    let options = Arc::new(Options { cors_origins: Vec::new(), ..(*front.options).clone() });
    let app = Arc::new(App { side: Side::Peers, options, ..front.clone() });
    let (router, limit) = (routes::router(app.clone()), app.options.seats.limit());
    let mut tasks = JoinSet::new();
    loop {
        tokio::select! {
            biased;
            () = begun(stopping.clone()) => break,
            Some(_) = tasks.join_next() => {}
            Some(mut stream) = streams.recv() => if tasks.len() < limit {
                tasks.spawn(converse(stream, app.clone(), router.clone(), stopping.clone()));
            } else if tasks.len() - limit < limit {
                let refusal = turn_away::no_seat(app.options.clone())(&[]);
                tasks.spawn(async move {
                    _ = timeout(LINGER, async {
                        stream.write_all(&refusal).await?;
                        stream.shutdown().await?;
                        copy(&mut stream, &mut sink()).await
                    })
                    .await;
                });
            }
        }
    }
    drop(streams);
    let finished = async { while tasks.join_next().await.is_some() {} };
    _ = timeout(app.options.limits.shutdown_grace, finished).await;
}

async fn begun(mut stopping: watch::Receiver<bool>) {
    _ = stopping.wait_for(|is_stopping| *is_stopping).await;
}

async fn converse(
    mut stream: Stream,
    app: Arc<App>,
    router: Router,
    stopping: watch::Receiver<bool>,
) {
    if exchange(&mut stream, &app, router, None, begun(stopping.clone())).await {
        let mut nowhere = sink();
        tokio::select! {
            _ = timeout(LINGER, copy(&mut stream, &mut nowhere)) => {}
            () = begun(stopping) => {}
        }
    }
}
