//! A store as one node of a cluster: it keeps the shards' Raft logs, and applies what is committed.
//! Consensus itself is in `raft`.
//!
//! - A log is the journal's entries of one shard. A checkpoint keeps the journal from the oldest
//!   entry that any log still has.
//! - Entries, cuts and notes reach the disk in the order in which they were given.
//! - Only committed entries are applied, so a snapshot or a segment never contains anything else.
//! - Purging is not journalled. After a start a log may reach further back than it did.

mod copy;
mod detach;
mod doubt;
mod log;
mod logs;
mod storage;
mod witness;

pub use copy::{CopyError, ShardCopy};
pub use detach::{DetachError, detach};
pub use logs::{NOTES_SHARD, RaftLogs};
pub use storage::Replica;
