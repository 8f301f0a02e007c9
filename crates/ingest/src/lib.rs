//! Reads users' files as records: lines, JSON and tables, in any encoding, compressed or not.
//!
//! A [`Reader`] pushes records into a [`Sink`] on one thread, already as the body of a request, and a
//! [`Queue`] gives them out on another. Nothing here talks to a broker.
//!
//! This crate is internal to lowwater, and any release may change it.

mod array;
mod batch;
mod format;
mod input;
mod json;
mod names;
mod placement;
mod stop;
mod table;
#[cfg(test)]
mod tests;
mod text;

pub use batch::{Batch, Queue, Sink, Wire, queue};
pub use format::{Options, Reader};
pub use input::open;
pub use placement::{Counts, Placer, Policy};
pub use stop::{Stop, Stored};
