//! Times requests for the broker's metrics.

use std::time::Instant;

use axum::response::Response;
use lowwater_broker::RequestKind;

use crate::app::{App, Side};

/// Notes a request to `route`, which is a pattern and never a client's own path.
pub fn note(
    app: &App,
    method: &'static str,
    route: &'static str,
    started: Instant,
    reply: &Response,
) {
    // The node that took it from the client counts it.
    if matches!(app.side, Side::Peers) {
        return;
    }
    let class = match reply.status().as_u16() {
        ..400 => "2xx",
        400..500 => "4xx",
        500.. => "5xx",
    };
    let kind = RequestKind { protocol: "http", method, call: route };
    app.broker.note_request(kind, class, started.elapsed());
}
