//! What members ask, and what they are told.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::Profile;

/// Pairs a join or a sync with its reply, which may come much later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub(crate) u64);

/// Who a client says it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct Identity<'a> {
    /// Empty if it has none.
    pub member_id: &'a str,
    /// Makes a member static: it keeps its place when its process is started again.
    pub instance_id: Option<&'a str>,
}

/// A client, and the generation that it believes is current.
#[derive(Clone, Copy, Debug)]
pub struct Caller<'a> {
    pub identity: Identity<'a>,
    /// Negative if it takes no part in the group.
    pub generation: i32,
}

/// A request to be in the next generation.
#[derive(Clone, Debug)]
pub struct Join {
    /// Empty the first time.
    pub member_id: String,
    /// Such as `consumer` or `connect`.
    pub protocol_type: String,
    pub profile: Profile,
    /// Whether it can be given an id and asked to come again, so that its retries add no members.
    pub can_rejoin_with_id: bool,
    /// Whether it can be told that it leads and yet must not assign.
    pub can_skip_assignment: bool,
}

/// The generation that a member is in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Joined {
    pub generation: i32,
    pub protocol_type: String,
    pub protocol: String,
    pub leader: String,
    pub member_id: String,
    /// Empty but for the leader.
    pub members: Vec<JoinedMember>,
    pub skips_assignment: bool,
}

/// What the leader learns of a member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JoinedMember {
    pub id: String,
    pub instance_id: Option<String>,
    pub metadata: Bytes,
}

/// A request for one's assignment. The leader's brings everyone's.
#[derive(Clone, Debug)]
pub struct Sync<'a> {
    pub caller: Caller<'a>,
    pub protocol_type: Option<&'a str>,
    pub protocol: Option<&'a str>,
    /// By member id.
    pub assignments: BTreeMap<&'a str, &'a [u8]>,
}

/// A member's assignment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Synced {
    pub protocol_type: String,
    pub protocol: String,
    pub assignment: Bytes,
}

/// The answer to a join or a sync.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Joined(Joined),
    Synced(Synced),
    Refused(MemberError),
}

/// Why a group refuses a request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MemberError {
    #[error("a new member needs an id; join again as {0:?}")]
    MemberIdRequired(String),
    #[error("the group has no such member; join it afresh")]
    UnknownMember,
    #[error("that is not the group's generation; join it again")]
    IllegalGeneration,
    #[error("the group is rebalancing; join it again")]
    RebalanceInProgress,
    #[error("another client has joined with this group.instance.id; give each its own")]
    FencedInstance,
    #[error("the client shares no protocol with the group's members; use their assignor")]
    InconsistentProtocol,
    #[error(
        "the session timeout must be from group.min.session.timeout.ms to \
         group.max.session.timeout.ms; change it, or those settings"
    )]
    InvalidSessionTimeout,
    #[error("the group has no room for this member; use fewer members, or another group")]
    Full,
    #[error("the group's state cannot be saved now; try again shortly")]
    Unavailable,
}
