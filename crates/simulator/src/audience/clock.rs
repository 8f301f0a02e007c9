//! Sets the broker's clock wrong, and knows when the broker may believe it.

use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::Timestamp;

use crate::Node;
use crate::promise::Promise;

const DAY_MS: i64 = 86_400_000;
/// Each is longer than any downtime, so a start that has the right time can tell.
const ERRORS_MS: [i64; 4] = [DAY_MS, -DAY_MS, 365 * DAY_MS, -365 * DAY_MS];
const BELIEVED_AFTER: Duration = Duration::from_secs(60 * 60);

#[derive(Clone)]
pub(super) struct WallClock {
    misleads: bool,
    wrong_since: Option<Timestamp>,
}

impl WallClock {
    pub(super) fn new(misleads: bool) -> Self {
        Self { misleads, wrong_since: None }
    }

    pub(super) fn step(&mut self, node: &Node, promise: &mut Promise, rng: &mut Rng) {
        if self.wrong_since.take().is_some() {
            return node.set_clock_error(0);
        }
        let error_ms = ERRORS_MS[rng.usize(..ERRORS_MS.len())];
        node.set_clock_error(error_ms);
        self.wrong_since = Some(node.now());
        promise.cases.insert(if error_ms > 0 { "a step forward" } else { "a step back" });
    }

    pub(super) fn choose_for_start(&mut self, promise: &mut Promise, rng: &mut Rng) -> i64 {
        self.wrong_since = None;
        if !self.misleads || rng.u8(..3) > 0 {
            return 0;
        }
        let error_ms = ERRORS_MS[rng.usize(..ERRORS_MS.len())];
        // A start cannot tell this from downtime, and so believes it at once.
        (self.wrong_since, promise.are_ages_in_doubt) = (Some(Timestamp(0)), true);
        promise.cases.insert(match error_ms > 0 {
            true => "a start with the clock ahead",
            false => "a start with the clock behind",
        });
        error_ms
    }

    pub(super) fn note_time(&self, promise: &mut Promise, now: Timestamp) {
        promise.are_ages_in_doubt |=
            self.wrong_since.is_some_and(|at| now.since(at) >= BELIEVED_AFTER);
    }
}
