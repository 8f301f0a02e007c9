//! The shapes of the HTTP interface, once: the server answers with them, its OpenAPI document is
//! derived from them, and the command line reads them. Nothing here knows of a broker or a socket.
//!
//! A reader passes over the members that it does not know, so that it works with a later broker.
//! A doc comment on a shape is part of the OpenAPI document.
//!
//! This crate is internal to lowwater, and any release may change it.

mod backup;
mod cluster;
mod codes;
mod depth;
mod groups;
mod problem;
mod records;
pub mod requests;
mod retention;
mod topics;
mod users;

pub use backup::*;
pub use cluster::*;
pub use depth::{MAX_DEPTH, is_too_deep};
pub use groups::*;
pub use problem::Problem;
pub use records::*;
pub use retention::*;
pub use topics::*;
pub use users::*;
