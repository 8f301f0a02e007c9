//! Joining: new members, members that come again, and static members that take their old place.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::member::{Member, Takeover};
use crate::rebalance::Phase;
use crate::{
    CONSUMER_PROTOCOL_TYPE, ClassicGroup, Identity, Join, Joined, JoinedMember, MemberError,
    Profile, Reply, Seat, Ticket,
};

/// A new member sends no heartbeats, so only this ends the wait of one whose client has gone.
const NEW_MEMBER_TIMEOUT: Duration = Duration::from_secs(5 * 60);
/// Clients offer a handful, and choosing among them takes the square of their number.
const MAX_PROTOCOLS: usize = 32;
/// Of the client's own name, at the front of a member id.
const MAX_ID_PREFIX_BYTES: usize = 255;

/// Kafka's form: the instance or client id, and a UUID.
fn new_member_id(profile: &Profile, random: u128) -> String {
    let name = profile.instance_id.as_ref().unwrap_or(&profile.client_id);
    let name = &name[..name.floor_char_boundary(MAX_ID_PREFIX_BYTES)];
    let hex = format!("{random:032x}");
    [name, &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

impl ClassicGroup {
    /// Asks for a place in the next generation. `random` makes the member's id, if it needs one.
    pub fn join(&mut self, join: Join, random: u128, now: Instant) -> Ticket {
        let ticket = self.next_ticket();
        if let Err(error) = self.admit(join, ticket, random, now) {
            self.refuse([ticket], error);
        }
        self.complete_join_if_due(now);
        ticket
    }

    fn admit(
        &mut self,
        join: Join,
        ticket: Ticket,
        random: u128,
        now: Instant,
    ) -> Result<(), MemberError> {
        let instance_id = join.profile.instance_id.as_deref();
        let former_id = instance_id.and_then(|instance| self.instances.get(instance)).cloned();
        self.check_join(&join, former_id.as_deref().unwrap_or(&join.member_id))?;
        if join.member_id.is_empty() {
            let id = new_member_id(&join.profile, random);
            if let Some(former_id) = former_id {
                self.take_over(&former_id, id, join, ticket, now);
            } else if join.can_rejoin_with_id && instance_id.is_none() {
                self.pending.insert(id.clone(), now + join.profile.session_timeout);
                return Err(MemberError::MemberIdRequired(id));
            } else {
                self.add(id, join, ticket, now);
            }
        } else if instance_id.is_none() && self.pending.remove(&join.member_id).is_some() {
            self.add(join.member_id.clone(), join, ticket, now);
        } else {
            self.identify(Identity { member_id: &join.member_id, instance_id })?;
            self.rejoin(join, ticket, now);
        }
        Ok(())
    }

    /// `known_as` is the id that the group may already have for this client.
    fn check_join(&self, join: &Join, known_as: &str) -> Result<(), MemberError> {
        let Profile { session_timeout, protocols, .. } = &join.profile;
        let allowed = self.config.min_session_timeout..=self.config.max_session_timeout;
        if !allowed.contains(session_timeout) {
            return Err(MemberError::InvalidSessionTimeout);
        }
        let has_place = self.members.contains_key(known_as) || self.pending.contains_key(known_as);
        let is_full = self.members.len() + self.pending.len() >= self.config.max_members;
        let others = self.members.iter().filter(|(id, _)| *id != known_as);
        let bytes: usize = others.map(|(_, member)| member.seat.profile.bytes()).sum();
        if (is_full && !has_place) || bytes + join.profile.bytes() > self.config.max_bytes {
            return Err(MemberError::Full);
        }
        let is_consistent = !join.protocol_type.is_empty()
            && (self.members.is_empty() || join.protocol_type == self.protocol_type)
            && protocols.len() <= MAX_PROTOCOLS
            && protocols.iter().any(|protocol| self.all_support(&protocol.name));
        if is_consistent { Ok(()) } else { Err(MemberError::InconsistentProtocol) }
    }

    fn add(&mut self, id: String, join: Join, ticket: Ticket, now: Instant) {
        if self.members.is_empty() {
            (self.protocol_type, self.leader) = (join.protocol_type, id.clone());
        }
        let mut member = Member::new(Seat { profile: join.profile, assignment: Bytes::new() }, now);
        (member.joining, member.abandoned_at) = (Some(ticket), Some(now + NEW_MEMBER_TIMEOUT));
        self.insert(id, member);
        self.note_newcomer();
        self.rebalance(now);
    }

    fn insert(&mut self, id: String, member: Member) {
        if let Some(instance) = &member.seat.profile.instance_id {
            self.instances.insert(instance.clone(), id.clone());
        }
        self.members.insert(id, member);
    }

    fn rejoin(&mut self, Join { member_id: id, profile, .. }: Join, ticket: Ticket, now: Instant) {
        let is_unchanged = self.member(&id).seat.profile.protocols == profile.protocols;
        let has_missed_reply = match self.phase {
            Phase::Completing { .. } => is_unchanged,
            // A leader joins again to assign again, as when a topic has gained partitions.
            Phase::Stable => is_unchanged && id != self.leader,
            Phase::Empty | Phase::Preparing { .. } => false,
        };
        let member = self.member(&id);
        member.heard_at = now;
        if has_missed_reply {
            return self.replies.push((ticket, Reply::Joined(self.joined(&id))));
        }
        let instance_id = member.seat.profile.instance_id.take();
        member.seat.profile = Profile { instance_id, ..profile };
        let superseded = member.joining.replace(ticket);
        self.refuse(superseded, MemberError::RebalanceInProgress);
        self.rebalance(now);
    }

    /// Gives a static member's place to its new process, and fences the old one.
    fn take_over(&mut self, former_id: &str, id: String, join: Join, ticket: Ticket, now: Instant) {
        let former = self.remove(former_id, MemberError::FencedInstance);
        let Member { seat, owes_sync, .. } = former.expect("every instance names a member");
        // Its old assignment was made for its old topics.
        let has_other_topics = self.protocol_type == CONSUMER_PROTOCOL_TYPE
            && seat.profile.topics(&self.protocol) != join.profile.topics(&self.protocol);
        let member = Member::new(Seat { profile: join.profile, ..seat }, now);
        self.insert(id.clone(), Member { joining: Some(ticket), owes_sync, ..member });
        let former_leader = self.leader.clone();
        if former_leader == former_id {
            self.leader = id.clone();
        }
        // In any other phase, the leader may be assigning to the former id.
        if matches!(self.phase, Phase::Stable) && self.vote() == self.protocol && !has_other_topics
        {
            let (save, can_skip_assignment) = (self.request_save(), join.can_skip_assignment);
            self.member(&id).takeover = Some(Takeover { save, former_leader, can_skip_assignment });
        } else {
            self.rebalance(now);
        }
    }

    /// A stable group would ignore a new assignment, so a leader that returns must not make one.
    pub(crate) fn joined_by_takeover(&self, id: &str, takeover: Takeover) -> Joined {
        let joined = self.joined(id);
        if id != self.leader {
            joined
        } else if takeover.can_skip_assignment {
            Joined { skips_assignment: true, ..joined }
        } else {
            Joined { leader: takeover.former_leader, members: Vec::new(), ..joined }
        }
    }

    pub(crate) fn joined(&self, id: &str) -> Joined {
        let describe = |(id, member): (&String, &Member)| JoinedMember {
            id: id.clone(),
            instance_id: member.seat.profile.instance_id.clone(),
            metadata: member.seat.profile.metadata(&self.protocol).cloned().unwrap_or_default(),
        };
        let members = (id == self.leader).then(|| self.members.iter().map(describe).collect());
        Joined {
            generation: self.generation,
            protocol_type: self.protocol_type.clone(),
            protocol: self.protocol.clone(),
            leader: self.leader.clone(),
            member_id: id.to_owned(),
            members: members.unwrap_or_default(),
            skips_assignment: false,
        }
    }
}
