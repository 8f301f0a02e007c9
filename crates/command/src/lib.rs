//! What every command of the binary shares: how it fails, prints, reads a path and hears a signal.
//!
//! This crate is internal to lowwater, and any release may change it.

mod error;
pub mod output;
pub mod path;
pub mod process;

pub use error::{Error, Result};
