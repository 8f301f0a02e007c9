//! Probes for supervisors and load balancers.

use axum::http::StatusCode;
use axum::response::Response;
use serde::Serialize;
use utoipa::ToSchema;

use super::State;
use crate::openapi::Operation;
use crate::problem::{Problem, Result};
use crate::reply;
use crate::request::NoQuery;

#[derive(Serialize, ToSchema)]
struct Health {
    #[schema(examples("ok", "ready"))]
    status: &'static str,
}

pub fn operations() -> Vec<Operation> {
    vec![
        Operation::get("/healthz", alive, |spec| {
            spec.named("checkAlive", "Check that the process is alive")
                .open()
                .json::<Health>(200, "It is.")
        }),
        Operation::get("/readyz", ready, |spec| {
            spec.named("checkReady", "Check that the broker is serving")
                .open()
                .json::<Health>(200, "It is.")
        }),
    ]
}

async fn alive(_: NoQuery) -> Response {
    reply::json(&Health { status: "ok" })
}

async fn ready(app: State, _: NoQuery) -> Result<Response> {
    if !app.broker.is_ready() || app.broker.is_stopping() {
        let detail = "the broker is stopping or has failed; see its log";
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", detail));
    }
    Ok(reply::json(&Health { status: "ready" }))
}
