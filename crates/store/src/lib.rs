//! The replicated state of one node, and the one way to change it.
//!
//! ```text
//! propose ──> queue ──> journal, one sync for the group ──> apply, in order ──> reply
//! ```
//!
//! - A command is applied and answered only once it is as durable as it asked to be.
//! - Apply does no I/O and reads no clock, so replaying the journal gives the same state.
//! - Segment files follow in the background. A checkpoint makes them durable and cuts the journal.
//! - A sync that fails stops the store for good.

mod admission;
mod backup;
mod ballast;
mod catalog;
mod checkpoint;
mod cluster_settings;
mod command;
mod committer;
mod environment;
mod error;
mod known_keys;
mod memos;
mod meters;
pub mod offline;
mod open_files;
mod pause;
mod payload;
mod plausible;
mod positions;
mod queue;
mod recovery;
pub mod replica;
mod retain;
mod shard;
mod shared;
mod store;
mod stored;
mod time;
mod transactors;
mod watchdog;
mod work;
mod write_out;

pub use admission::LARGEST_REQUEST_BYTES;
pub use backup::{
    BackupError, Base, BaseFile, BaseManifest, JournalHold, JournalPiece, PinnedLogs, Pins,
    Timeline,
};
pub use catalog::{Catalog, TopicEntry};
pub use cluster_settings::{ClusterSettings, SettingsRequest};
pub use command::{Applied, Command, Outcome, Refusal};
pub use environment::{Clock, Environment, Scheduler, Threads};
pub use error::{OpenError, StoreError};
pub use known_keys::KnownKeys;
pub use memos::{Landing, Memo, RequestKey};
pub use meters::{Meters, seconds_histogram};
pub use open_files::FileShares;
pub use positions::{Fence, OffsetCommit};
pub use queue::{Proposal, Urgency};
pub use shard::{Shard, ShardId, Shards};
pub use store::{Options, Store};
pub use time::{Now, Stamp, Timekeeper};
pub use transactors::{OpenTransaction, ProducerEpoch, TransactionState, Transactor};
pub use work::{Append, Work, WorkId};
