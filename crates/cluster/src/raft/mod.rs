//! What openraft is given: its types, its settings, and our storage and transport in its terms.
//!
//! Nothing that is stored or sent is in openraft's own encoding, which may change from release to release.

mod log;
mod machine;
mod messages;
mod network;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use lowwater_store::replica::{self, Content, Parcel};
use lowwater_store::{ShardId, StoreError};
use openraft::impls::TokioRuntime;
use openraft::rt::deterministic_rng::DeterministicRng;
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::vote::leader_id_std::{CommittedLeaderId, LeaderId};
use openraft::{Config, EmptyNode, EntryPayload, Membership, SnapshotPolicy};
use serde::{Deserialize, Serialize};

pub(crate) use machine::{Applier, Machine};
pub(crate) use messages::RaftRequest;

use crate::ids::MemberId;
use crate::node::Node;
use crate::wire;

const HEARTBEAT_MS: u64 = 200;
/// A follower stands for election after the longest of these, and then one drawn from them.
const ELECTION_MS: [u64; 2] = [500, 800];
/// A leader that no majority has answered for this long may have been replaced.
pub(crate) const LEASE: Duration = Duration::from_millis(ELECTION_MS[0] + ELECTION_MS[1]);

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Parcel,
        R = (),
        NodeId = MemberId,
        Node = EmptyNode,
        LeaderId = LeaderId<u64, MemberId>,
        AsyncRuntime = Runtime,
);

/// Tokio, with election timeouts drawn from the environment's seed.
type Runtime = DeterministicRng<TokioRuntime>;

pub(crate) type Raft = openraft::Raft<Types, Machine>;
type Entry = EntryOf<Types>;
pub(crate) type LogId = LogIdOf<Types>;
type Vote = VoteOf<Types>;

/// A shard's members. It has two sets of voters while it changes from one to the other.
#[derive(Serialize, Deserialize)]
pub(crate) struct Members {
    pub(crate) voters: Vec<BTreeSet<MemberId>>,
    pub(crate) all: BTreeSet<MemberId>,
}

impl From<&Membership<MemberId, EmptyNode>> for Members {
    fn from(membership: &Membership<MemberId, EmptyNode>) -> Self {
        let all = membership.nodes().map(|(member, _)| *member).collect();
        Self { voters: membership.get_joint_config().clone(), all }
    }
}

impl From<Members> for Membership<MemberId, EmptyNode> {
    fn from(Members { voters, all }: Members) -> Self {
        Self::new_with_defaults(voters, all)
    }
}

fn membership(bytes: &[u8]) -> io::Result<Membership<MemberId, EmptyNode>> {
    wire::from_bytes::<Members>(bytes).map(Into::into).map_err(io::Error::other)
}

fn raft_id(id: replica::LogId) -> LogId {
    LogId::new(CommittedLeaderId::new(id.term), id.index)
}

fn stored_id(id: &LogId) -> replica::LogId {
    replica::LogId { term: id.leader_id.term, index: id.index }
}

fn raft_entry((id, content): (replica::LogId, Content)) -> io::Result<Entry> {
    let payload = match content {
        Content::Blank => EntryPayload::Blank,
        Content::Members(bytes) => EntryPayload::Membership(membership(&bytes)?),
        Content::Parcel(parcel) => EntryPayload::Normal(parcel),
    };
    Ok(Entry { log_id: raft_id(id), payload })
}

fn stored_entry(Entry { log_id, payload }: Entry) -> (replica::LogId, Content) {
    let content = match payload {
        EntryPayload::Blank => Content::Blank,
        EntryPayload::Normal(parcel) => Content::Parcel(parcel),
        EntryPayload::Membership(it) => Content::Members(wire::to_bytes(&Members::from(&it))),
    };
    (stored_id(&log_id), content)
}

fn config(may_lead: bool) -> Config {
    let [election_timeout_min, election_timeout_max] = ELECTION_MS;
    Config {
        heartbeat_interval: HEARTBEAT_MS,
        heartbeat_min_interval: Some(HEARTBEAT_MS),
        election_timeout_min,
        election_timeout_max,
        enable_elect: may_lead,
        enable_pre_vote: Some(true),
        // A leader that hears nobody falls silent, so that those who hear it can replace it.
        quorum_loss_probe_interval: Some(2 * election_timeout_max),
        // A leader sends entries before it has synced them, so after a crash it may lack its own.
        enable_leader_restore: Some(false),
        // Otherwise a follower's bad disk would make its leader panic.
        allow_log_reversion: Some(true),
        backoff: Some("50ms".into()),
        // The journal's size decides when a log is purged, and a snapshot costs nothing until sent.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 4096,
        ..Config::default()
    }
}

/// Starts a shard's part in consensus.
pub(crate) async fn start(
    node: &Arc<Node>,
    shard: ShardId,
    applier: Arc<Applier>,
    may_lead: bool,
) -> Result<Raft, StoreError> {
    let start = async {
        let log =
            log::Log::open(node.replica.clone(), shard, node.me)?.caught_up_with_state().await?;
        let config = config(may_lead).validate().map_err(io::Error::other)?;
        let network = network::Network { node: node.clone(), shard };
        let raft = Raft::new(node.me, Arc::new(config), network, log, Machine::new(applier)?);
        let seed = node.replica.store().random_id() as u64;
        Runtime::scope(seed, raft).await.map_err(io::Error::other)
    };
    start
        .await
        .map_err(|error| node.replica.fail(format!("shard {} cannot start: {error}", shard.0)))
}
