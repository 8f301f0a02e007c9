//! Raft's messages as nodes send them, and each in openraft's terms.

use openraft::raft::{
    AppendError, AppendResult, ConflictHint, TransferLeaderRequest, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotMetaOf, StoredMembershipOf};
use serde::{Deserialize, Serialize};

use lowwater_state::LogId;

use super::types::{self, Members, Types, raft_id, stored_id};
use crate::ids::MemberId;

/// Whom a node backs in a term. It is stored in this form too.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Vote {
    pub(super) term: u64,
    member: MemberId,
    /// A majority has granted it, so the member leads.
    is_won: bool,
}

impl From<&types::Vote> for Vote {
    fn from(vote: &types::Vote) -> Self {
        Self { term: vote.leader_id.term, member: vote.leader_id.voted_for, is_won: vote.committed }
    }
}

impl From<Vote> for types::Vote {
    fn from(Vote { term, member, is_won }: Vote) -> Self {
        if is_won { Self::new_committed(term, member) } else { Self::new(term, member) }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum RaftRequest {
    /// The entries follow. Each has its term, its index and its length here.
    Append {
        vote: Vote,
        before: Option<LogId>,
        committed: Option<LogId>,
        entries: Vec<(u64, u64, u32)>,
    },
    Vote(Candidacy),
    PreVote(Candidacy),
    /// Copy the shard from the sender.
    Snapshot {
        vote: Vote,
        snapshot: Snapshot,
    },
    /// The leader hands over to a member that has its log up to `last`.
    TakeOver {
        vote: Vote,
        heir: MemberId,
        last: Option<LogId>,
    },
}

impl From<TransferLeaderRequest<Types>> for RaftRequest {
    fn from(request: TransferLeaderRequest<Types>) -> Self {
        Self::TakeOver {
            vote: request.from_leader().into(),
            heir: *request.to_node_id(),
            last: request.last_log_id().map(stored_id),
        }
    }
}

/// The answer to entries.
#[derive(Serialize, Deserialize)]
pub(super) enum Appended {
    /// They are durable.
    Through {
        last: Option<LogId>,
    },
    /// Its log lacks the entry before them. The samples of its log tell where to try next.
    Conflict {
        before: LogId,
        samples: Option<Vec<LogId>>,
    },
    Outvoted {
        vote: Vote,
    },
    /// They have only their batches' headers, and this node is to keep the records.
    WantsRecords {},
}

impl From<AppendResult<Types>> for Appended {
    fn from(result: AppendResult<Types>) -> Self {
        match result {
            Ok(last) => Self::Through { last: last.as_ref().map(stored_id) },
            Err(AppendError::Conflict { log_id, hint }) => Self::Conflict {
                before: stored_id(&log_id),
                samples: hint.map(|it| it.log_ids.iter().map(stored_id).collect()),
            },
            Err(AppendError::HigherVote(vote)) => Self::Outvoted { vote: (&vote).into() },
        }
    }
}

impl Appended {
    /// `None` if Raft was not given the entries.
    pub(super) fn into_result(self) -> Option<AppendResult<Types>> {
        Some(match self {
            Self::Through { last } => Ok(last.map(raft_id)),
            Self::Conflict { before, samples } => Err(AppendError::Conflict {
                log_id: raft_id(before),
                hint: samples.map(|it| ConflictHint::new(it.into_iter().map(raft_id).collect())),
            }),
            Self::Outvoted { vote } => Err(AppendError::HigherVote(vote.into())),
            Self::WantsRecords {} => return None,
        })
    }
}

/// A request for a vote.
#[derive(Serialize, Deserialize)]
pub(crate) struct Candidacy {
    vote: Vote,
    /// Where the candidate's log ends.
    pub(super) last: Option<LogId>,
    /// The leader that has handed over, whose lease then does not count.
    heir_to: Option<Vote>,
}

impl From<VoteRequest<Types>> for Candidacy {
    fn from(request: VoteRequest<Types>) -> Self {
        Self {
            vote: (&request.vote).into(),
            last: request.last_log_id.as_ref().map(stored_id),
            heir_to: request.leadership_transfer_from.as_ref().map(Vote::from),
        }
    }
}

impl From<Candidacy> for VoteRequest<Types> {
    fn from(Candidacy { vote, last, heir_to }: Candidacy) -> Self {
        Self {
            vote: vote.into(),
            last_log_id: last.map(raft_id),
            leadership_transfer_from: heir_to.map(Into::into),
        }
    }
}

/// The answer to a [`Candidacy`].
#[derive(Serialize, Deserialize)]
pub(super) struct Ballot {
    vote: Vote,
    is_granted: bool,
    last: Option<LogId>,
}

impl From<VoteResponse<Types>> for Ballot {
    fn from(response: VoteResponse<Types>) -> Self {
        Self {
            vote: (&response.vote).into(),
            is_granted: response.vote_granted,
            last: response.last_log_id.as_ref().map(stored_id),
        }
    }
}

impl From<Ballot> for VoteResponse<Types> {
    fn from(Ballot { vote, is_granted, last }: Ballot) -> Self {
        Self::new(types::Vote::from(vote), last.map(raft_id), is_granted)
    }
}

/// How far a copy must reach, and the shard's members by then.
#[derive(Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(super) last: Option<LogId>,
    members: Members,
    members_since: Option<LogId>,
}

impl From<SnapshotMetaOf<Types>> for Snapshot {
    fn from(meta: SnapshotMetaOf<Types>) -> Self {
        Self {
            last: meta.last_log_id.as_ref().map(stored_id),
            members: meta.last_membership.membership().into(),
            members_since: meta.last_membership.log_id().as_ref().map(stored_id),
        }
    }
}

impl From<Snapshot> for SnapshotMetaOf<Types> {
    fn from(Snapshot { last, members, members_since }: Snapshot) -> Self {
        let membership =
            StoredMembershipOf::<Types>::new(members_since.map(raft_id), members.into());
        Self { last_log_id: last.map(raft_id), last_membership: membership }
    }
}
