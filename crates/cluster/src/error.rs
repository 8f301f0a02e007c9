//! Why a node cannot start, cannot serve, or leaves its cluster as it is.

use std::path::PathBuf;
use std::sync::Arc;

use lowwater_state::ShardId;
use lowwater_store::{OpenError, StoreError};

use crate::ids::{MemberId, NodeId};

/// Why a node cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("{} belongs to node {found}, not {given}; check --node-id and --data-dir", dir.display())]
    OtherNode { dir: PathBuf, found: NodeId, given: NodeId },
    #[error(
        "{} has topics or users, so it can only be the first node of a cluster; found one with \
         --peers naming this node alone, or choose an empty data directory",
        .0.display()
    )]
    NotEmpty(PathBuf),
    #[error(
        "this node is in no cluster yet; name a node of one with --join, or the founders with --peers, this node among them"
    )]
    NoFounders,
    #[error(
        "--peers does not name node {0}, which is in no cluster yet; check --node-id, or to add it \
         to a cluster that runs, give --join in place of --peers"
    )]
    NotAFounder(NodeId),
    #[error("the data directory's note {0:?} {1}")]
    Unreadable(&'static str, String),
    #[error(
        "{why}, and the node cannot set its data aside to copy it anew: {source}; check its drive"
    )]
    SetAside { why: String, source: std::io::Error },
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Why the cluster was left as it is.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ChangeError {
    #[error(
        "this broker is in no cluster; start it with --node-id to make it the first node of one"
    )]
    NoCluster,
    #[error("there is no node {0} in the cluster; see `lowwater cluster status`")]
    NoSuchNode(NodeId),
    #[error("node {0} is the last that has the data; add another with `serve --join` first")]
    LastNode(NodeId),
    #[error(
        "node {0} is out of reach; start it again, or take it out first with `lowwater cluster remove {0}`"
    )]
    OutOfReach(NodeId),
    #[error(
        "node {0} has damaged segments, and this would leave fewer copies to replace them from; \
         wait until `lowwater cluster status` shows them mended, or add a node first"
    )]
    Damaged(NodeId),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub(crate) fn unavailable(why: impl Into<Arc<str>>) -> StoreError {
    StoreError::Unavailable(why.into())
}

/// The error for a shard that this node cannot get an answer from.
pub(crate) fn leaderless(shard: ShardId) -> StoreError {
    unavailable(format!("shard {} has no leader with a majority that this node can reach", shard.0))
}

pub(crate) fn was_removed(member: MemberId) -> String {
    format!(
        "node {} has been removed from its cluster, or replaced by one with another data directory; \
         to add it again, empty its data directory, and start it with --join and a free --node-id",
        member.node()
    )
}
