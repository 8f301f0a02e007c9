//! Pausing retention. While it is paused no mark moves by itself, and the clock by which groups go
//! idle stands still, so that resuming does not release all their data at once.

use std::time::Duration;

use lowwater_offsets::Moment;
use lowwater_record::Timestamp;
use serde::{Deserialize, Serialize};

use crate::Shard;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Pause {
    since: Option<Moment>,
    /// How long the shard has run in the pauses that have ended.
    earlier: Duration,
}

impl Pause {
    fn total(self, now: Moment) -> Duration {
        self.earlier.saturating_add(self.since.map_or(Duration::ZERO, |since| now.since(since)))
    }
}

impl Shard {
    /// Whether retention is paused. All shards agree.
    pub fn is_retention_paused(&self) -> bool {
        self.pause.since.is_some()
    }

    pub(crate) fn pause_retention(&mut self, is_paused: bool) {
        let now = self.now();
        self.pause = Pause { since: is_paused.then_some(now), earlier: self.pause.total(now) };
    }

    /// The time `at`, on the clock that measures a group's stall. Pauses count as downtime.
    pub(crate) fn stall_clock(&self, at: Timestamp) -> Moment {
        let now = Moment { at, ..self.now() };
        Moment { at, downtime: now.downtime.saturating_add(self.pause.total(now)) }
    }
}
