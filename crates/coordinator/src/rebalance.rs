//! From one generation to the next, and everything that happens because time has passed.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::member::Member;
use crate::{ClassicGroup, MemberError, Reply, SaveId};

#[derive(Clone, Copy)]
pub(crate) enum Phase {
    Empty,
    /// Waiting for the members to join.
    Preparing {
        deadline: Instant,
        gathering: Option<Gathering>,
    },
    /// Waiting for the leader's assignment, and then for this save of it.
    Completing {
        save: Option<SaveId>,
    },
    Stable,
}

/// The initial delay of a group that was empty. It is repeated while members keep coming.
#[derive(Clone, Copy)]
pub(crate) struct Gathering {
    ends_by: Instant,
    has_newcomer: bool,
}

impl ClassicGroup {
    /// When [`Self::expire`] is next due.
    pub fn next_deadline(&self) -> Option<Instant> {
        let rebalance = match self.phase {
            Phase::Preparing { deadline, .. } => Some(deadline),
            Phase::Empty => self.resave_at,
            _ => self.sync_deadline,
        };
        let sessions = self.members.values().filter_map(Member::expires_at);
        sessions.chain(self.pending.values().copied()).chain(rebalance).min()
    }

    /// Whether nobody is in the group or on the way in, and no save is to be tried again.
    pub fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Empty) && self.next_deadline().is_none()
    }

    /// Acts on every deadline that has passed.
    pub fn expire(&mut self, now: Instant) {
        self.pending.retain(|_, lapses_at| now < *lapses_at);
        if self.resave_at.take_if(|at| *at <= now).is_some() {
            self.request_save();
        }
        let is_sync_over = self.sync_deadline.take_if(|deadline| *deadline <= now).is_some();
        if self.evict(|it| {
            it.expires_at().is_some_and(|at| at <= now) || (is_sync_over && it.owes_sync)
        }) {
            self.rebalance(now);
        }
        self.complete_join_if_due(now);
    }

    /// Says whether there were any.
    fn evict(&mut self, is_gone: impl Fn(&Member) -> bool) -> bool {
        let gone = self.members.iter().filter(|(_, member)| is_gone(member));
        let gone = Vec::from_iter(gone.map(|(id, _)| id.clone()));
        gone.iter().for_each(|id| _ = self.remove(id, MemberError::UnknownMember));
        !gone.is_empty()
    }

    /// Starts a rebalance, unless one is waiting for joins already.
    pub(crate) fn rebalance(&mut self, now: Instant) {
        let ends_by = now + self.rebalance_timeout();
        self.phase = match self.phase {
            Phase::Preparing { .. } => return,
            Phase::Empty => Phase::Preparing {
                deadline: ends_by.min(now + self.config.initial_delay),
                gathering: Some(Gathering { ends_by, has_newcomer: false }),
            },
            _ => Phase::Preparing { deadline: ends_by, gathering: None },
        };
        (self.sync_deadline, self.resave_at) = (None, None);
        self.members.values_mut().for_each(|member| member.takeover = None);
        self.refuse_syncs(MemberError::RebalanceInProgress, now);
    }

    pub(crate) fn note_newcomer(&mut self) {
        if let Phase::Preparing { gathering: Some(gathering), .. } = &mut self.phase {
            gathering.has_newcomer = true;
        }
    }

    pub(crate) fn complete_join_if_due(&mut self, now: Instant) {
        let Phase::Preparing { deadline, gathering } = self.phase else { return };
        let have_all_joined =
            || self.pending.is_empty() && self.members.values().all(|it| it.joining.is_some());
        match gathering {
            _ if self.members.is_empty() => self.complete_join(now),
            Some(_) if now < deadline => {}
            Some(Gathering { ends_by, has_newcomer: true }) if now < ends_by => {
                self.phase = Phase::Preparing {
                    deadline: ends_by.min(now + self.config.initial_delay),
                    gathering: Some(Gathering { ends_by, has_newcomer: false }),
                };
            }
            _ if deadline <= now || have_all_joined() => self.complete_join(now),
            _ => {}
        }
    }

    fn complete_join(&mut self, now: Instant) {
        // A static member keeps its place for as long as its session lasts.
        self.evict(|it| it.joining.is_none() && it.seat.profile.instance_id.is_none());
        if self.members.is_empty() {
            self.start_generation(Phase::Empty, String::new(), String::new());
            self.request_save();
            return;
        }
        let present = self.members.iter().filter(|(_, member)| member.joining.is_some());
        let Some(leader) = present.map(|(id, _)| id).min_by_key(|id| **id != self.leader) else {
            let deadline = now + self.rebalance_timeout();
            self.phase = Phase::Preparing { deadline, gathering: None };
            return;
        };
        self.start_generation(Phase::Completing { save: None }, leader.clone(), self.vote());
        self.sync_deadline = Some(now + self.rebalance_timeout());
        for id in Vec::from_iter(self.members.keys().cloned()) {
            let member = self.member(&id);
            member.seat.assignment = Bytes::new();
            (member.heard_at, member.abandoned_at, member.owes_sync) = (now, None, true);
            if let Some(ticket) = member.joining.take() {
                self.replies.push((ticket, Reply::Joined(self.joined(&id))));
            }
        }
    }

    fn start_generation(&mut self, phase: Phase, leader: String, protocol: String) {
        // A negative generation would mean "not a member".
        self.generation = self.generation.checked_add(1).unwrap_or(1);
        (self.phase, self.leader, self.protocol) = (phase, leader, protocol);
    }

    /// The longest that any member asks for. Never so short that waiting for it would spin.
    fn rebalance_timeout(&self) -> Duration {
        let timeouts = self.members.values().map(|it| it.seat.profile.rebalance_timeout);
        timeouts.fold(Duration::from_millis(100), Duration::max)
    }

    pub(crate) fn all_support(&self, protocol: &str) -> bool {
        self.members.values().all(|member| member.seat.profile.metadata(protocol).is_some())
    }

    /// Each member votes for its favourite of the protocols that all support. A tie goes by name.
    pub(crate) fn vote(&self) -> String {
        let offers = self.members.values().map(|member| {
            member.seat.profile.protocols.iter().map(|protocol| protocol.name.as_str())
        });
        let candidates: BTreeSet<_> =
            offers.clone().take(1).flatten().filter(|name| self.all_support(name)).collect();
        let votes: Vec<_> =
            offers.filter_map(|mut offer| offer.find(|name| candidates.contains(name))).collect();
        let count = |name: &&str| votes.iter().filter(|vote| *vote == name).count();
        candidates.into_iter().rev().max_by_key(count).unwrap_or_default().to_owned()
    }
}
