//! Copying a shard: for a node that the log no longer reaches back to, for one that is to keep it,
//! and to replace what is damaged.
//!
//! Segments are copied in rounds while the shard goes on. Only the last, which is short, delays
//! its apply. Memory keeps one step of one segment.

mod choice;
mod copier;
mod pace;
mod source;

pub(crate) use choice::Copies;
pub(crate) use copier::{Copier, Goal};
pub(crate) use source::Source;
