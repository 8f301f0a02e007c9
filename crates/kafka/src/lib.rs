//! The Kafka interface: it translates requests into calls on the broker, and decides nothing else.
//!
//! `server` owns connections, `guard` checks a request's lengths before it is decoded, and `calls`
//! is the table of what is served. The handlers are in `data`, `groups`, `transactions` and `admin`,
//! and `sasl` has the ways to sign in. `cluster` takes each call to the node that serves it.

mod admin;
mod calls;
mod cluster;
mod context;
mod data;
mod error;
#[doc(hidden)]
pub mod fuzzing;
mod groups;
mod guard;
mod operations;
mod options;
mod reply;
mod sasl;
mod server;
mod transactions;

use context::Context;
pub use options::{Limits, Options};
pub use server::serve;
