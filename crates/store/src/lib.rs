//! One node's durable state, and the one pipeline that changes it.
//!
//! ```text
//! Proposer ──> ShardLog ─┬─ Local ─┬─> queue ──> committer: sequence, write, publish
//!  admits,               └─ Raft ──┘             one sync for all that is queued
//!  stamps, encodes
//! ```
//!
//! - A command is applied and answered only once it is as durable as it asked to be.
//! - Segment files follow in the background. A checkpoint makes them durable and cuts the journal.
//! - A sync that fails stops the store for good.
//!
//! This crate is internal to lowwater, and any release may change it.

mod admission;
mod backup;
mod ballast;
mod checkpoint;
mod committer;
mod consensus;
mod environment;
mod error;
pub mod files;
mod local;
mod logs;
mod meters;
mod open_files;
mod propose;
mod queue;
mod recovery;
mod shared;
mod store;
mod timekeeper;
mod watchdog;
mod write_out;

pub use admission::LARGEST_REQUEST_BYTES;
pub use backup::{
    Access, BackupError, Base, BaseFile, BaseManifest, JournalPiece, JournalPin, PinnedLogs, Pins,
    Restore, RestoreError, Restored, Until, logs_known_by,
};
pub use environment::{Clock, Environment, Scheduler, Threads};
pub use error::{OpenError, StoreError};
pub use local::LocalLogs;
pub use logs::{Entries, Logs};
pub use meters::{Meters, seconds_histogram};
pub use open_files::FileLimits;
pub use propose::{Part, Proposal, Proposer, Reply, ShardLog, Urgency};
pub use store::{Options, Store};
pub use timekeeper::Timekeeper;
