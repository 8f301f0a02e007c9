//! Shards on Raft: one node's part in a cluster. Consensus is openraft's.
//!
//! ```text
//! propose ──> proposal queue ──> the shard's leader ──> a majority's journals ──> apply here ──> reply
//! ```
//!
//! - Every node is a member of every shard. Up to three are its replicas, which vote and keep its
//!   records; the others are metadata replicas. So each node knows all state.
//! - A reply comes from this node's own apply, so whoever proposes then reads what they did.
//! - The leader of the metadata shard coordinates. Every shard refuses its predecessors.
//!
//! The modules, in an order to read them. Each uses only those before it.
//!
//! | Layer | Modules |
//! |---|---|
//! | plain data | `ids`, `pace`, `error`, `wire`, `placement`, `version`, `options`, `lineage`, `report`, `doubt` |
//! | this node's disk | `replica`, `card`, `identity`, `applier`, `tasks` |
//! | the other nodes | `messages`, `peers`, `nodes`, `settings` |
//! | consensus | `copy` and `raft`, `shards`, `catch_up`, `backlog`, `queue`, `coordinator` |
//! | staying well | `readiness`, `resolve`, `healing`, `custody`, `voters`, `leaders`, `loans`, `upkeep` |
//! | changes and requests | `changes`, `founding`, `joining`, `queries`, `backup`, `status`, `inbound` |
//! | the whole | `node`, `cluster` |
//!
//! This crate is internal to lowwater, and any release may change it.

mod applier;
mod backlog;
mod backup;
mod card;
mod catch_up;
mod changes;
mod cluster;
mod coordinator;
mod copy;
mod custody;
mod doubt;
mod error;
mod founding;
mod healing;
mod identity;
mod ids;
mod inbound;
mod joining;
mod leaders;
mod lineage;
mod loans;
mod messages;
mod node;
mod nodes;
mod options;
mod pace;
mod peers;
mod placement;
mod queries;
mod queue;
mod raft;
mod readiness;
pub mod replica;
mod report;
mod resolve;
mod settings;
mod shards;
mod status;
mod tasks;
mod upkeep;
mod version;
mod voters;
pub mod wire;

pub use cluster::{Cluster, Recipient};
pub use error::{ChangeError, StartError};
pub use ids::NodeId;
pub use options::{Endpoint, Endpoints, Limits, NodeOptions};
pub use placement::REPLICAS;
pub use queue::RaftLog;
pub use status::{Leadership, NodeStatus, Observer, ReplicaStatus, Role, ShardStatus, Status};
pub use version::CLUSTER_VERSION;
