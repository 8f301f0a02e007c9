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
//! - `examples/embed.rs` shares work in a group. To serve the same broker to others, give it to
//!   `lowwater_http::serve` or `lowwater_kafka::serve`.

mod access;
mod backup;
mod broker;
mod budget;
mod closing;
mod cluster;
mod cluster_settings;
mod damage;
mod error;
mod groups;
mod membership;
mod metrics;
mod names;
mod office;
mod produce;
mod propose;
mod read;
mod refusal;
mod retention;
mod scrub;
mod settings;
mod tables;
mod tasks;
mod topics;
mod transactions;
mod turns;
mod wait;

pub use access::{Denial, HIDDEN_GROUP, ScramChallenge, User};
pub use backup::ArchiveMeters;
pub use broker::Broker;
pub use budget::{Budget, Charge, Exhausted, FREE_BYTES, Lists, MemoryShares};
pub use cluster::{Coordinator, Scope};
pub use damage::Damage;
pub use error::{Error, OpenError};
pub use groups::{Commit, Delivery, Gap, Group, GroupOffset, Poll, Receipt};
pub use lowwater_access::{Grant, Resource, Right, ScramHash, Token};
pub use lowwater_cluster::replica::DetachError;
pub use lowwater_cluster::{
    CLUSTER_VERSION, ChangeError, Endpoint, Endpoints, Leadership, NodeId, NodeOptions, NodeStatus,
    ReplicaStatus, Role, ShardStatus, Status as ClusterStatus,
};
pub use lowwater_coordinator as coordinator;
pub use lowwater_partition::Aborted;
pub use lowwater_partition::TopicId;
pub use lowwater_peer::{Dialer, Network, Stream as PeerStream, Trust};
pub use lowwater_record::{Header, Marker, Offset, Record, Timestamp};
pub use lowwater_retention::{self as settings_table, Overrides, SettingError, TopicConfig};
pub use lowwater_retention::{Backlog, Cut, Hold, Holder, Reader, Reason, Standing};
pub use lowwater_state::{ProducerEpoch, RequestKey, Timeline, TransactionState, Transactor};
pub use lowwater_store::{
    BackupError, Base, BaseFile, BaseManifest, Clock, Environment, JournalPiece, JournalPin,
    Scheduler, Threads,
};
pub use membership::{MemberCommit, Membership, MembershipError};
pub use metrics::RequestKind;
pub use names::{check_group, check_topic};
pub use produce::{CheckedBatch, ClientBatch, Draft, NewRecord, Placed, StoredBatch};
pub use read::{
    BatchPage, Chunk, Cursor, FetchOptions, FetchPart, Fetched, Found, History, Isolation, Lookup,
    PartitionPage, ReadOptions, Start, TopicPage,
};
pub use retention::{CompactionStatus, LargestTopic, PartitionRetention, Retention, Trim};
pub use settings::Settings;
pub use tables::{Keys, Precondition, Value, Version, Written};
pub use topics::{
    Creation, Described, Edit, MAX_PARTITIONS, Mode, NewTopic, PartitionInfo, Source, Topic,
};
pub use transactions::{Expectation, ProducerInfo, Transaction, TransactionInfo};
pub use turns::Turn;
