//! Where one group stands in one partition.

use std::time::Duration;

use lowwater_record::{Offset, Timestamp};
use serde::{Deserialize, Serialize};

/// A time on a clock that stands still while the broker is down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moment {
    pub at: Timestamp,
    /// All the downtime before it.
    pub downtime: Duration,
}

impl Moment {
    /// How long the broker has run since `earlier`.
    pub fn since(self, earlier: Self) -> Duration {
        self.at.since(earlier.at).saturating_sub(self.downtime.saturating_sub(earlier.downtime))
    }
}

/// A group's position: the next offset that it will read.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub offset: Offset,
    /// The client's own note, handed back unread.
    pub metadata: Option<String>,
    pub committed_at: Timestamp,
    /// Differs after every commit, so that a lease can tell that it was overtaken.
    pub revision: u64,
    /// The lease whose ack this commit was.
    pub receipt: Option<u128>,
    /// Since when the group has had unread records here without moving.
    pub stalled_since: Option<Moment>,
    /// Of the last record that was read, if the client gave it.
    #[serde(default)]
    pub leader_epoch: Option<i32>,
}
