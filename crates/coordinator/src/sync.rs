//! Handing out the leader's assignment, once it is saved.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::rebalance::Phase;
use crate::{ClassicGroup, MemberError, Reply, SaveId, Sync, Synced, Ticket};

const RESAVE_AFTER: Duration = Duration::from_secs(10);

impl ClassicGroup {
    /// Asks for the caller's assignment.
    pub fn sync(&mut self, sync: &Sync, now: Instant) -> Ticket {
        let ticket = self.next_ticket();
        if let Err(error) = self.await_assignment(sync, ticket, now) {
            self.refuse([ticket], error);
        }
        ticket
    }

    fn await_assignment(
        &mut self,
        sync: &Sync,
        ticket: Ticket,
        now: Instant,
    ) -> Result<(), MemberError> {
        self.hear(sync.caller, now)?;
        if sync.protocol_type.is_some_and(|it| it != self.protocol_type)
            || sync.protocol.is_some_and(|it| it != self.protocol)
        {
            return Err(MemberError::InconsistentProtocol);
        }
        let id = sync.caller.identity.member_id;
        match self.phase {
            Phase::Empty | Phase::Preparing { .. } => return Err(MemberError::RebalanceInProgress),
            Phase::Stable => self.send_assignment(id, ticket, now),
            Phase::Completing { save } => {
                let superseded = self.member(id).syncing.replace(ticket);
                self.refuse(superseded, MemberError::RebalanceInProgress);
                if id == self.leader && save.is_none() {
                    for (id, member) in &mut self.members {
                        let assignment = sync.assignments.get(id.as_str()).copied();
                        member.seat.assignment = Bytes::copy_from_slice(assignment.unwrap_or(&[]));
                    }
                    self.phase = Phase::Completing { save: Some(self.request_save()) };
                }
            }
        }
        self.member(id).owes_sync = false;
        Ok(())
    }

    /// Takes the outcome of a save, and answers those who waited for it.
    pub fn saved(&mut self, save: SaveId, is_durable: bool, now: Instant) {
        match self.phase {
            Phase::Completing { save: Some(awaited) } if awaited <= save && is_durable => {
                self.phase = Phase::Stable;
                for id in Vec::from_iter(self.members.keys().cloned()) {
                    if let Some(ticket) = self.member(&id).syncing.take() {
                        self.send_assignment(&id, ticket, now);
                    }
                }
            }
            Phase::Completing { save: Some(awaited) } if awaited <= save => {
                self.refuse_syncs(MemberError::Unavailable, now);
                self.rebalance(now);
            }
            Phase::Empty => self.resave_at = (!is_durable).then(|| now + RESAVE_AFTER),
            Phase::Stable => self.answer_takeovers(save, is_durable, now),
            _ => {}
        }
    }

    fn answer_takeovers(&mut self, save: SaveId, is_durable: bool, now: Instant) {
        let due = self.members.iter_mut().filter_map(|(id, member)| {
            let takeover = member.takeover.take_if(|takeover| takeover.save <= save)?;
            member.heard_at = now;
            Some((id.clone(), member.joining.take()?, takeover))
        });
        for (id, ticket, takeover) in Vec::from_iter(due) {
            if is_durable {
                self.replies.push((ticket, Reply::Joined(self.joined_by_takeover(&id, takeover))));
            } else {
                self.refuse([ticket], MemberError::Unavailable);
            }
        }
    }

    fn send_assignment(&mut self, id: &str, ticket: Ticket, now: Instant) {
        let member = self.member(id);
        member.heard_at = now;
        let assignment = member.seat.assignment.clone();
        let (protocol_type, protocol) = (self.protocol_type.clone(), self.protocol.clone());
        self.replies.push((ticket, Reply::Synced(Synced { protocol_type, protocol, assignment })));
    }

    pub(crate) fn refuse_syncs(&mut self, why: MemberError, now: Instant) {
        let waiting = self
            .members
            .values_mut()
            .filter_map(|member| member.syncing.take().inspect(|_| member.heard_at = now));
        let waiting = Vec::from_iter(waiting);
        self.refuse(waiting, why);
    }
}
