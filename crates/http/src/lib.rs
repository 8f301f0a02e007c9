//! The HTTP interface: it translates requests into calls on the broker, and decides nothing else.
//!
//! - A request is checked in full before the broker is asked to change anything, so a 4xx stored nothing.
//! - Every refusal is a `Problem`.
//! - Work that grows with a body or a page goes through `work::sized`, off the async threads.
//! - A reply that grows with the data is charged to the budget, or streamed: `pieces` and `listing`.
//!
//! A file imports only from those after it in this order:
//!
//! 1. `server` owns connections.
//! 2. `routes` has a module for each resource, and `openapi` builds the router and its description from them.
//! 3. `cluster` finds the node that answers, and `auth` the user.
//! 4. `request` reads what clients send, and `records` is the JSON form of a record in both directions.
//! 5. `app` is what requests share, `events` and `listing` build long replies, and `problem` refusals.
//!
//! This crate is internal to lowwater, and any release may change it.

mod app;
mod auth;
mod cluster;
mod events;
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

mod status;
mod work;

pub use options::{Limits, Options};

pub use server::serve;
