//! The replicated state: shards, the commands that change them, and their stored form.
//!
//! ```text
//! Command ──> Encoded ──> an entry of a shard's log ──> Shards::apply ──> Outcome
//! ```
//!
//! - Apply decides from one shard's state and the command alone. It does no I/O, reads no clock and
//!   cannot fail, so a replay and every replica reach the same state.
//! - Nothing here knows how an entry became durable, or on how many nodes.
//!
//! This crate is internal to lowwater, and any release may change it.

mod apply;
mod catalog;
mod changes;
mod cluster_settings;
mod command;
mod edit;
mod encoded;
mod entry;
mod idempotency_records;
mod known_keys;
mod pause;
mod plausible;
mod positions;
mod retain;
mod shard;
mod snapshot;
mod stored;
#[cfg(test)]
mod tests;
mod time;
mod timeline;
mod transactors;
mod work;

pub use apply::BatchOutcome;
pub use catalog::{Catalog, TopicEntry};
pub use changes::Changes;
pub use cluster_settings::{ClusterSettings, SettingsRequest};
pub use command::{Applied, Command, Outcome, Refusal};
pub use encoded::Encoded;
pub use entry::{Commands, Content, Decoded, LogId, ProposalBatch, Sender, Tag};
pub use idempotency_records::{IdempotencyRecord, Landing, RequestKey};
pub use known_keys::KnownKeys;
pub use positions::{Fence, OffsetCommit};
pub use shard::{Shard, ShardId, Shards};
pub use snapshot::{Notes, ShardSnapshot, Snapshot};
pub use time::{CLOCKS_AGREE, LEAST_STEP, Now, SavedTime, Stamp};
pub use timeline::Timeline;
pub use transactors::{OpenTransaction, ProducerEpoch, TransactionState, Transactor};
pub use work::{Append, Work, WorkId};
