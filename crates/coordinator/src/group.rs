//! A group's state, and the requests that are answered at once.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::member::Member;
use crate::rebalance::Phase;
use crate::{Caller, GroupMetadata, Identity, MemberError, Reply, Save, SaveId, Ticket};

/// The broker's rules for groups.
#[derive(Clone, Debug)]
pub struct Config {
    /// How long an empty group waits for more members after each that comes.
    pub initial_delay: Duration,
    pub min_session_timeout: Duration,
    pub max_session_timeout: Duration,
    /// Those that were given an id and have yet to use it count too.
    pub max_members: usize,
    /// Of all members' metadata together.
    pub max_bytes: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            initial_delay: Duration::ZERO,
            min_session_timeout: Duration::from_secs(6),
            max_session_timeout: Duration::from_secs(30 * 60),
            max_members: 10_000,
            max_bytes: 64 << 20,
        }
    }
}

/// Where a group is in its cycle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Empty,
    PreparingRebalance,
    CompletingRebalance,
    Stable,
}

/// One group.
pub struct ClassicGroup {
    pub(crate) config: Config,
    pub(crate) phase: Phase,
    pub(crate) generation: i32,
    pub(crate) protocol_type: String,
    pub(crate) protocol: String,
    /// It may have left since; the next generation then gets another.
    pub(crate) leader: String,
    pub(crate) members: BTreeMap<String, Member>,
    /// The member id of each static member.
    pub(crate) instances: BTreeMap<String, String>,
    /// Ids that were handed out and not yet used, and when each lapses.
    pub(crate) pending: BTreeMap<String, Instant>,
    /// When members that have not asked for their assignment are removed.
    pub(crate) sync_deadline: Option<Instant>,
    /// When to try again to save that the group is empty. Until then its members could come back.
    pub(crate) resave_at: Option<Instant>,
    pub(crate) replies: Vec<(Ticket, Reply)>,
    last_ticket: u64,
    save: Option<Save>,
    last_save: SaveId,
}

impl ClassicGroup {
    /// A group as it was saved, with every session starting `now`. Default metadata gives a new one.
    pub fn restore(config: Config, group_metadata: GroupMetadata, now: Instant) -> Self {
        let GroupMetadata { generation, protocol_type, protocol, leader, members } = group_metadata;
        let instances = members
            .iter()
            .filter_map(|(id, seat)| Some((seat.profile.instance_id.clone()?, id.clone())));
        Self {
            config,
            phase: if members.is_empty() { Phase::Empty } else { Phase::Stable },
            generation,
            protocol_type,
            protocol,
            leader,
            instances: instances.collect(),
            members: members.into_iter().map(|(id, seat)| (id, Member::new(seat, now))).collect(),
            pending: BTreeMap::new(),
            sync_deadline: None,
            resave_at: None,
            replies: Vec::new(),
            last_ticket: 0,
            save: None,
            last_save: SaveId::default(),
        }
    }

    /// Where it is in its cycle.
    pub fn state(&self) -> State {
        match self.phase {
            Phase::Empty => State::Empty,
            Phase::Preparing { .. } => State::PreparingRebalance,
            Phase::Completing { .. } => State::CompletingRebalance,
            Phase::Stable => State::Stable,
        }
    }

    /// The group as it is now. The protocol and the assignments apply only while it is stable.
    pub fn group_metadata(&self) -> GroupMetadata {
        GroupMetadata {
            generation: self.generation,
            protocol_type: self.protocol_type.clone(),
            protocol: self.protocol.clone(),
            leader: self.leader.clone(),
            members: self.members.iter().map(|(id, it)| (id.clone(), it.seat.clone())).collect(),
        }
    }

    /// The size of its members' metadata and assignments.
    pub fn bytes(&self) -> usize {
        self.members.values().map(|it| it.seat.profile.bytes() + it.seat.assignment.len()).sum()
    }

    /// Changes [`Config::max_bytes`], for those who join from now on.
    pub fn set_max_bytes(&mut self, max_bytes: usize) {
        self.config.max_bytes = max_bytes;
    }

    /// Whether anyone is in it.
    pub fn has_members(&self) -> bool {
        !self.members.is_empty()
    }

    /// The replies that are ready to be sent.
    pub fn take_replies(&mut self) -> Vec<(Ticket, Reply)> {
        std::mem::take(&mut self.replies)
    }

    /// What must be made durable, after any save that was taken before.
    pub fn take_save(&mut self) -> Option<Save> {
        self.save.take()
    }

    /// Keeps a member's session alive, and tells it if it must join again.
    pub fn heartbeat(&mut self, caller: Caller, now: Instant) -> Result<(), MemberError> {
        self.hear(caller, now)?;
        match self.phase {
            Phase::Preparing { .. } => Err(MemberError::RebalanceInProgress),
            _ => Ok(()),
        }
    }

    /// Whether this caller may commit offsets. A member's commit counts as a heartbeat.
    pub fn admit_commit(&mut self, caller: Caller, now: Instant) -> Result<(), MemberError> {
        if caller.generation < 0 && self.state() == State::Empty {
            return Ok(());
        }
        self.hear(caller, now)?;
        match self.phase {
            // It knows the generation, but cannot yet know which partitions are its own.
            Phase::Completing { .. } => Err(MemberError::RebalanceInProgress),
            _ => Ok(()),
        }
    }

    /// Whether a transaction may commit offsets for this caller. Older producers name no member.
    pub fn admit_transactional_commit(&self, caller: Caller) -> Result<(), MemberError> {
        let Identity { member_id, instance_id } = caller.identity;
        let is_anonymous = member_id.is_empty() && instance_id.is_none();
        if caller.generation < 0 && (is_anonymous || self.state() == State::Empty) {
            return Ok(());
        }
        self.check(caller)
    }

    /// Removes members, with one rebalance for all. An instance id alone names a static member.
    pub fn leave(&mut self, leavers: &[Identity], now: Instant) -> Vec<Result<(), MemberError>> {
        let before = self.members.len();
        let outcomes = leavers.iter().map(|leaver| self.remove_leaver(*leaver)).collect();
        if self.members.len() < before {
            self.rebalance(now);
        }
        self.complete_join_if_due(now);
        outcomes
    }

    fn remove_leaver(&mut self, leaver: Identity) -> Result<(), MemberError> {
        if self.pending.remove(leaver.member_id).is_some() {
            return Ok(());
        }
        let id = match leaver.instance_id {
            Some(instance) if leaver.member_id.is_empty() => {
                self.instances.get(instance).ok_or(MemberError::UnknownMember)?.clone()
            }
            _ => self.identify(leaver).map(|_| leaver.member_id.to_owned())?,
        };
        self.remove(&id, MemberError::UnknownMember);
        Ok(())
    }

    pub(crate) fn identify(&self, identity: Identity) -> Result<&Member, MemberError> {
        match identity.instance_id.map(|instance| self.instances.get(instance)) {
            Some(None) => Err(MemberError::UnknownMember),
            Some(Some(id)) if id != identity.member_id => Err(MemberError::FencedInstance),
            _ => self.members.get(identity.member_id).ok_or(MemberError::UnknownMember),
        }
    }

    fn check(&self, caller: Caller) -> Result<(), MemberError> {
        match self.identify(caller.identity) {
            // A restart lost the generation that gave it its id. Being fenced would end the client.
            Err(_) if caller.generation > self.generation => Err(MemberError::UnknownMember),
            Err(error) => Err(error),
            Ok(_) if caller.generation != self.generation => Err(MemberError::IllegalGeneration),
            Ok(_) => Ok(()),
        }
    }

    /// Checks that the caller is a member of this generation, and renews its session.
    pub(crate) fn hear(&mut self, caller: Caller, now: Instant) -> Result<(), MemberError> {
        self.check(caller)?;
        self.member(caller.identity.member_id).heard_at = now;
        Ok(())
    }

    pub(crate) fn member(&mut self, id: &str) -> &mut Member {
        self.members.get_mut(id).expect("the member was identified first")
    }

    /// Takes a member out, and refuses those of its requests that wait.
    pub(crate) fn remove(&mut self, id: &str, why: MemberError) -> Option<Member> {
        let mut member = self.members.remove(id)?;
        if let Some(instance) = &member.seat.profile.instance_id {
            self.instances.remove(instance);
        }
        self.refuse([member.joining.take(), member.syncing.take()].into_iter().flatten(), why);
        Some(member)
    }

    pub(crate) fn refuse(&mut self, tickets: impl IntoIterator<Item = Ticket>, why: MemberError) {
        self.replies.extend(tickets.into_iter().map(|it| (it, Reply::Refused(why.clone()))));
    }

    pub(crate) fn next_ticket(&mut self) -> Ticket {
        self.last_ticket += 1;
        Ticket(self.last_ticket)
    }

    pub(crate) fn request_save(&mut self) -> SaveId {
        self.last_save.0 += 1;
        self.save = Some(Save { id: self.last_save, group_metadata: self.group_metadata() });
        self.last_save
    }
}
