//! openraft's types, and ours in its terms.

use std::collections::BTreeSet;
use std::io;

use lowwater_state::{Content, ProposalBatch};
use openraft::impls::TokioRuntime;
use openraft::rt::deterministic_rng::DeterministicRng;
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::vote::leader_id_std::{CommittedLeaderId, LeaderId};
use openraft::{EmptyNode, EntryPayload, Membership};
use serde::{Deserialize, Serialize};

use crate::ids::MemberId;
use crate::wire;

openraft::declare_raft_types!(
    pub(crate) Types:
        D = ProposalBatch,
        R = (),
        NodeId = MemberId,
        Node = EmptyNode,
        LeaderId = LeaderId<u64, MemberId>,
        AsyncRuntime = Runtime,
);

/// Tokio, with election timeouts drawn from the environment's seed.
pub(crate) type Runtime = DeterministicRng<TokioRuntime>;

pub(super) type Entry = EntryOf<Types>;
pub(crate) type LogId = LogIdOf<Types>;
pub(super) type Vote = VoteOf<Types>;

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

pub(super) fn membership(bytes: &[u8]) -> io::Result<Membership<MemberId, EmptyNode>> {
    wire::from_bytes::<Members>(bytes).map(Into::into).map_err(io::Error::other)
}

pub(super) fn raft_id(id: lowwater_state::LogId) -> LogId {
    LogId::new(CommittedLeaderId::new(id.term), id.index)
}

pub(super) fn stored_id(id: &LogId) -> lowwater_state::LogId {
    lowwater_state::LogId { term: id.leader_id.term, index: id.index }
}

pub(super) fn raft_entry((id, content): (lowwater_state::LogId, Content)) -> io::Result<Entry> {
    let payload = match content {
        Content::Blank => EntryPayload::Blank,
        Content::Members(bytes) => EntryPayload::Membership(membership(&bytes)?),
        Content::Batch(batch) => EntryPayload::Normal(batch),
    };
    Ok(Entry { log_id: raft_id(id), payload })
}

pub(super) fn stored_entry(Entry { log_id, payload }: Entry) -> (lowwater_state::LogId, Content) {
    let content = match payload {
        EntryPayload::Blank => Content::Blank,
        EntryPayload::Normal(batch) => Content::Batch(batch),
        EntryPayload::Membership(it) => Content::Members(wire::to_bytes(&Members::from(&it))),
    };
    (stored_id(&log_id), content)
}
