//! One member: its session, and the requests of its that wait.

use std::time::Instant;

use crate::{SaveId, Seat, Ticket};

pub(crate) struct Member {
    pub(crate) seat: Seat,
    pub(crate) heard_at: Instant,
    /// Until its first join is answered: when it is taken for a client that gave up.
    pub(crate) abandoned_at: Option<Instant>,
    pub(crate) joining: Option<Ticket>,
    pub(crate) takeover: Option<Takeover>,
    pub(crate) syncing: Option<Ticket>,
    /// It has not asked for its assignment in this generation.
    pub(crate) owes_sync: bool,
}

/// A static member's return to a stable group, to be answered once its new id is saved.
pub(crate) struct Takeover {
    pub(crate) save: SaveId,
    pub(crate) former_leader: String,
    pub(crate) can_skip_assignment: bool,
}

impl Member {
    pub(crate) fn new(seat: Seat, now: Instant) -> Self {
        Self {
            seat,
            heard_at: now,
            abandoned_at: None,
            joining: None,
            takeover: None,
            syncing: None,
            owes_sync: false,
        }
    }

    /// A member whose request waits here cannot send heartbeats, so its session stands still.
    pub(crate) fn expires_at(&self) -> Option<Instant> {
        let is_waiting = self.joining.is_some() || self.syncing.is_some();
        let session_end = self.heard_at + self.seat.profile.session_timeout;
        self.abandoned_at.or((!is_waiting).then_some(session_end))
    }
}
