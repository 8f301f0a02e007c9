//! The broker's metrics, for Prometheus to scrape.

use axum::response::Response;

use crate::app::State;
use crate::cluster::Class;
use crate::listing;
use crate::openapi::Operation;
use crate::problem::Result;
use crate::request::NoQuery;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn operations() -> Vec<Operation> {
    vec![Operation::get("/metrics", Class::Local, scrape, |spec| {
        spec.named(
            "getMetrics",
            "Read the metrics, with the topics and groups that the user may see",
        )
        .reply(200, "The metrics.")
        .media(OPEN_METRICS, "OpenMetrics text")
    })]
}

async fn scrape(app: State, _: NoQuery) -> Result<Response> {
    let text = || async { Ok(app.broker.metrics().await.into_bytes()) };
    listing::charged(&app.broker, OPEN_METRICS, true, text).await
}
