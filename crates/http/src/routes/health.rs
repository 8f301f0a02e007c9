//! Probes for supervisors and load balancers.

use axum::http::StatusCode;
use axum::response::Response;

use super::State;
use crate::problem::{Problem, Result};
use crate::reply;
use crate::request::NoQuery;

pub async fn alive(_: NoQuery) -> Response {
    reply::typed(reply::JSON, "{\"status\":\"ok\"}\n")
}

pub async fn ready(app: State, _: NoQuery) -> Result<Response> {
    if !app.broker.is_ready() || app.broker.is_stopping() {
        let detail = "the broker is stopping or has failed; see its log";
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", detail));
    }
    Ok(reply::typed(reply::JSON, "{\"status\":\"ready\"}\n"))
}
