//! What every command of the binary shares: how it fails, prints, reads a path and hears a signal.

mod error;
pub mod output;
pub mod path;
pub mod process;

pub use error::{Error, Result};
