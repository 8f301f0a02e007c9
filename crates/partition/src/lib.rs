//! Partitions: each an ordered list of segments, and the manager through which readers find them.
//!
//! - One thread changes a partition, by applying commands. A change does no I/O and cannot fail.
//! - What a change decides depends on earlier commands alone, so a replay decides the same.
//! - Files follow: they are written out soon after, and made durable by a checkpoint.
//! - A file is unlinked only after a checkpoint that no longer names it.

mod append;
mod directory;
mod id;
mod manager;
mod marks;
mod partition;
mod read;
#[cfg(test)]
mod tests;

pub use append::{AppendError, Appended};
pub use directory::Capture;
pub use id::{PartitionId, TopicId};
pub use manager::PartitionManager;
pub use partition::{Bounds, Partition, PartitionSnapshot};
pub use read::ReadError;
