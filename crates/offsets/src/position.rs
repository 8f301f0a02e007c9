//! Where one group stands in one partition.

use lowwater_record::{Offset, Timestamp, Uptime};
use lowwater_retention::Missed;

/// A group's hold on a partition, and its commit there.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// The first offset that the group is not known to have read. Its hold begins here.
    pub offset: Offset,
    /// `None` where the group has only subscribed.
    pub commit: Option<Commit>,
    /// When it was last set.
    pub changed_at: Timestamp,
    /// Differs after every commit, so that a lease can tell that it was overtaken.
    pub revision: u64,
    /// The lease whose ack the commit was.
    pub receipt: Option<u128>,
    /// Since when the group has had unread records here without moving.
    pub stalled_since: Option<Stalled>,
    pub missed: Missed,
}

/// What a client committed, to be handed back as it was given.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Commit {
    /// That of the position, unless it was past the end of the log.
    pub offset: Offset,
    pub metadata: Option<String>,
    /// Of the last record that was read.
    pub leader_epoch: Option<i32>,
}

/// When a stall began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stalled {
    pub at: Timestamp,
    /// `None` until the next tick, if it began on a node that had not heard from its coordinator.
    pub uptime: Option<Uptime>,
}

impl Position {
    /// Whether its commit shows that the group has read up to its offset.
    pub fn is_proven(&self) -> bool {
        self.commit.as_ref().is_some_and(|commit| commit.offset == self.offset)
    }
}
