//! The key index of one partition of a table: each live key, and the offset of its latest value.
//!
//! - It has no values. The log is the truth, and the index can always be made again from it.
//! - Most keys are in a sorted, mapped snapshot that names the exact offset it covers.
//! - Later changes are in memory, until they are merged into the next snapshot.
//!
//! This crate is internal to lowwater, and any release may change it.

mod index;
mod inspect;
mod snapshot;
#[cfg(test)]
mod tests;

pub use index::{Index, Merge};
pub use snapshot::Snapshot;
