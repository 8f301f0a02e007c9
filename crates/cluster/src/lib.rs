//! Shards on Raft: one node's part in a cluster. Consensus is openraft's.
//!
//! ```text
//! propose ──> lane ──> the shard's leader ──> a majority's journals ──> apply here ──> reply
//! ```
//!
//! - Every node is a member of every shard. Up to three vote and hold its records; the others keep
//!   an outline. So each node knows all state, and only records and leaders are elsewhere.
//! - A reply comes from this node's own apply, so whoever proposes then reads what they did.
//! - What others did is seen after [`Cluster::catch_up`], which asks a majority.
//! - The leader of the metadata shard coordinates. Every shard refuses its predecessors.
//! - To change the cluster, the coordinator stores a `placement` (`changes`). Nodes then take and give
//!   up records (`custody`), and leaders give and take votes (`voters`), until it is so.
//! - A node that may have lost the end of its journal asks the others before it votes (`doubt`). One
//!   that has lost more starts anew, and copies theirs (`healing`).

mod backlog;
mod backup;
mod card;
mod catch_up;
mod changes;
mod cluster;
mod copy;
mod custody;
mod doubt;
mod errands;
mod founding;
mod group;
mod healing;
mod holders;
mod ids;
mod inbound;
mod joining;
mod lanes;
mod leaders;
mod lineage;
mod node;
mod options;
mod peers;
mod placement;
mod raft;
mod readiness;
mod report;
mod settings;
mod status;
mod tenure;
mod upkeep;
mod version;
mod voters;
mod wire;

pub use changes::ChangeError;
pub use cluster::Cluster;
pub use errands::Recipient;
pub use founding::StartError;
pub use ids::NodeId;
pub use lanes::Proposer;
pub use lowwater_peer::{Dialer, Network, Stream, Trust};
pub use options::{Endpoint, Endpoints, Limits, NodeOptions};
pub use placement::REPLICAS;
pub use status::{Leadership, NodeStatus, ReplicaStatus, Role, ShardStatus, Status};
pub use version::CLUSTER_VERSION;

use lowwater_store::StoreError;

fn unavailable(why: impl Into<std::sync::Arc<str>>) -> StoreError {
    StoreError::Unavailable(why.into())
}
