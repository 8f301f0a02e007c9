//! The HTTP interface: it translates requests into calls on the broker, and decides nothing else.
//!
//! - A request is checked in full before the broker is asked to change anything, so a 4xx stored nothing.
//! - Every refusal is a `Problem`.
//! - Work that grows with a body or a page goes through `work::sized`, off the async threads.
//! - A reply that grows with the data is charged to the budget, or streamed: `pieces` and `listing`.
//!
//! `server` owns connections, `request` reads what clients send, `records` is the JSON form of a
//! record in both directions, and `routes` has one module for each resource. `openapi` builds the
//! router and its description from their operations. `cluster` finds the node that answers.

mod cluster;
#[doc(hidden)]
pub mod fuzzing;
mod half_close;
mod listing;
mod meter;
mod openapi;
mod options;
mod pieces;
mod problem;
mod records;
mod reply;
mod request;
mod routes;
mod server;
mod shared_pages;
mod work;

use std::sync::Arc;

pub use lowwater_net::{Seats, Tls};
pub use options::{Limits, Options};
pub use request::is_too_deep;
pub use server::serve;

/// What every request shares. A handler's copy has a broker that acts as the request's user.
#[derive(Clone)]
struct App {
    broker: lowwater_broker::Broker,
    part: cluster::Part,
    options: Arc<Options>,
    event_pages: Arc<routes::EventPages>,
    wrong_tokens: Arc<lowwater_net::LogThrottle>,
}

impl App {
    fn is_in_cluster(&self) -> bool {
        !matches!(self.part, cluster::Part::Alone)
    }

    /// Charges a request for `bytes` more, waiting a while for room.
    async fn charge(&self, charge: &mut request::Charge, bytes: usize) -> problem::Result<()> {
        Ok(self.broker.budget().grow(charge, bytes, self.options.limits.budget_wait).await?)
    }
}
