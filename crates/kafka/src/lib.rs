//! The Kafka interface: it translates requests into calls on the broker, and decides nothing else.
//!
//! A file imports only from those after it in this order:
//!
//! 1. `server` owns connections, and `guard` checks a request's lengths before it is decoded.
//! 2. `calls` is the table of what is served.
//! 3. `transactions`, `groups`, `admin` and `data` have the handlers, and `sasl` the ways to sign in.
//! 4. `cluster` takes each call to the node that serves it.
//! 5. `request`, `context`, `reply` and `error` are what every call is made of.
//!
//! This crate is internal to lowwater, and any release may change it.

mod admin;
mod calls;
mod cluster;
mod context;
mod data;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod gaps;
mod groups;
mod guard;
mod operations;
mod options;
mod reply;
mod request;
mod sasl;
mod server;
mod transactions;

use context::Context;
pub use options::{Limits, Options};
pub use server::serve;
