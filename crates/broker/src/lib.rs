//! A durable, partitioned commit log, as a library to embed.
//!
//! Every rule about topics, records and groups lives here or below. Protocols only translate.
//!
//! ```
//! use lowwater_broker::{Broker, NewRecord, ReadOptions, Settings, Start};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! let broker = Broker::open(dir.path(), Settings::default()).await?;
//! let mut draft = broker.draft("orders")?;
//! draft.push(NewRecord { value: Some(b"hello"), ..NewRecord::default() })?;
//! broker.produce(draft).await?; // On disk when this returns.
//!
//! let page = broker.read_partition("orders", 0, Start::Earliest, ReadOptions::default()).await?;
//! assert_eq!(page.chunk.records().next().and_then(|record| record.value), Some(&b"hello"[..]));
//! broker.close().await?;
//! # Ok(())
//! # }
//! ```
//!
//! - It runs on tokio, with timers enabled. On a runtime with several threads, a small sync may
//!   block one of them, for about a millisecond.
//! - [`Broker`] is cheap to clone, and one process at a time may open a directory.
//! - The names above, and those in the example and the manual, stay from release to release. The services behind
//!   them, such as [`Broker::topics`], are what the protocols use, and may change.
//! - `examples/embed.rs` shares work in a group.

mod access;
mod atomic;
mod backup;
mod broker;
mod budget;
mod catch_up;
mod closing;
mod cluster_settings;
mod damage;
mod errands;
mod error;
mod groups;
mod loader;
mod metrics;
mod names;
mod node;
mod open;
mod produce;
mod read;
mod refusal;
mod retention;
mod route;
mod scrub;
mod service;
mod settings;
mod stop;
mod tables;
mod tasks;
mod topics;
mod topology;
mod transactions;
mod turns;
mod wait;

pub use access::{Access, AccessError, Denial, HIDDEN_GROUP, Principal, ScramChallenge, User};
pub use backup::{ArchiveMeters, Backups, BaseError};
pub use broker::Broker;
pub use budget::{Budget, Charge, FREE_BYTES, Lists};
pub use catch_up::Scope;
pub use damage::Damage;
pub use error::{Error, Exhausted, OpenError};
pub use groups::{
    Commit, CommitBy, Delivery, Gap, Group, GroupError, GroupOffset, Groups, Membership, Poll,
    Receipt,
};
// What the records that a program produces and reads are made of.
pub use lowwater_record::{Header, Offset, Record, Timestamp};
pub use metrics::RequestKind;
pub use names::{check_group, check_topic};
pub use produce::{
    CheckedBatch, ClientBatch, Draft, NewRecord, Placed, Produce, ProduceError, StoredBatch,
};
pub use read::{
    BatchPage, Chunk, ConsumeError, Cursor, FetchOptions, FetchPart, Fetched, Found, History,
    Isolation, Lookup, PartitionPage, ReadOptions, Reads, Start, TopicPage,
};
pub use retention::{
    CompactionStatus, Explanation, LargestTopic, PartitionRetention, Retention, RetentionError,
    Trim,
};
pub use route::{Route, Venue};
pub use scrub::Scrub;
pub use service::Service;
pub use settings::{MemoryLimits, Settings};
pub use tables::{Keys, Precondition, TableError, Tables, Value, Version, Written};
pub use topics::{
    Action, Change, Changed, Described, Edit, MAX_PARTITIONS, PartitionInfo, Shape, Source, Topic,
    TopicError, Topics,
};
pub use topology::Nodes;
pub use transactions::{
    Expectation, ProducerInfo, Transaction, TransactionError, TransactionInfo, Transactions,
};
