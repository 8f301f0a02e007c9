//! Probes for supervisors and load balancers.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use futures_util::FutureExt;
use lowwater_api as api;
use lowwater_broker::Broker;

use crate::app::App;
use crate::cluster::Class;
use crate::openapi::Operation;
use crate::problem::{Problem, Result};
use crate::reply;
use crate::request::NoQuery;

pub fn operations() -> Vec<Operation> {
    vec![
        Operation::get("/healthz", Class::Local, alive, |spec| {
            spec.named("checkAlive", "Check that the process is alive")
                .open()
                .json::<api::Health>(200, "It is.")
        }),
        Operation::get("/readyz", Class::Local, ready, |spec| {
            spec.named("checkReady", "Check that the broker is serving")
                .open()
                .json::<api::Health>(200, "It is.")
        }),
    ]
}

async fn alive(_: NoQuery) -> Response {
    reply::json(&api::Health { status: "ok".into() })
}

/// Takes the broker's own handle, since a probe has no token.
async fn ready(State(app): State<Arc<App>>, _: NoQuery) -> Result<Response> {
    if !app.broker.is_ready() {
        let detail = why_not_ready(&app.broker);
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", detail));
    }
    Ok(reply::json(&api::Health { status: "ready".into() }))
}

/// Anyone may read this, so it names no address.
fn why_not_ready(broker: &Broker) -> String {
    let is_running = !broker.is_stopping() && broker.failed().now_or_never().is_none();
    let Some(status) = broker.nodes().status().ok().flatten().filter(|_| is_running) else {
        return "the broker is stopping or has failed; see its log".into();
    };
    let leaderless = status.shards.iter().filter(|shard| shard.leader.is_none()).count();
    let mut members = status.shards.iter().flat_map(|shard| &shard.members);
    let why = if status.id.is_none() {
        "this node waits for the other founders of its cluster, or to join it".into()
    } else if leaderless > 0 {
        format!("this node can reach no leader for {leaderless} of {} shards", status.shards.len())
    } else if members.any(|it| it.node == status.node && it.copied_bytes.is_some()) {
        "this node is copying the segments that it lacks".into()
    } else {
        "this node is catching up with its cluster".to_owned()
    };
    format!("{why}; see `lowwater cluster status`")
}
