//! Pausing retention. While it is paused no mark moves by itself, and the clock by which groups go
//! idle stands still, so that resuming does not release all their data at once.

use std::time::Duration;

use lowwater_record::Uptime;

use crate::Shard;

#[derive(Clone, Copy, Default)]
pub(crate) struct Pause {
    pub(crate) since: Option<Uptime>,
    /// How long the shard has run in the pauses that have ended.
    pub(crate) earlier: Duration,
}

impl Pause {
    fn total(self, now: Uptime) -> Duration {
        self.earlier.saturating_add(self.since.map_or(Duration::ZERO, |since| now.since(since)))
    }
}

impl Shard {
    /// Whether retention is paused. All shards agree.
    pub fn is_retention_paused(&self) -> bool {
        self.pause.since.is_some()
    }

    pub(crate) fn pause_retention(&mut self, is_paused: bool) {
        let now = self.time.uptime;
        self.pause = Pause { since: is_paused.then_some(now), earlier: self.pause.total(now) };
    }

    /// The shard's uptime `now`, on the clock that measures a group's stall.
    pub(crate) fn stall_clock(&self, now: Uptime) -> Uptime {
        now - self.pause.total(now)
    }
}
