//! Partitions: each an ordered list of segments, and the manager through which readers find them.
//!
//! - One thread changes a partition, by applying commands. A change does no I/O and cannot fail.
//! - Compaction alone works beside that thread. It only takes away, below bounds that commands set.
//! - What a change decides depends on earlier commands alone, so a replay decides the same.
//! - Files follow: they are written out soon after, and made durable by a checkpoint.
//! - A file is unlinked only after a checkpoint that no longer names it.
//!
//! This crate is internal to lowwater, and any release may change it.

mod append;
mod compact;
mod directory;
mod epochs;
mod excess;
mod id;
mod intake;
mod manager;
mod marks;
mod metadata_replica;
mod owners;
mod partition;
mod producers;
mod read;
mod rebuild;
mod retain;
mod sequence;
pub mod stored;
#[cfg(test)]
mod tests;
mod transactions;
mod watchers;

pub use append::{AppendError, Appended, Occasion};
pub use compact::{Compaction, Step};
pub use directory::Capture;
pub use id::{PartitionId, TopicId};
pub use intake::{Intake, IntakeError, Want};
pub use manager::PartitionManager;
pub use marks::Removal;
pub use metadata_replica::{Asked, Replicas};
pub use partition::{Bounds, Partition, PartitionSnapshot, Tallies};
pub use producers::{Producer, sequence_after};
pub use read::{ReadError, SCAN_STEP, decode_batch, split_batches};
pub use retain::Survey;
pub use transactions::Aborted;
pub use watchers::Watchers;
