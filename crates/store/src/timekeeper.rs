//! Reads the clocks, and keeps a step of the time of day away from ages and durations.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lowwater_record::{Timestamp, Uptime};
use lowwater_retention::units::format_duration;
use lowwater_state::{LEAST_STEP, Now, SavedTime};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::Clock;

/// How long a new time must stand before ages count by it.
const TRUST_AFTER: Duration = Duration::from_secs(60 * 60);
/// How long a node's uptime runs on after it has heard from its coordinator.
const HEARD_FOR: Duration = Duration::from_secs(2);

fn distance(a: Timestamp, b: Timestamp) -> Duration {
    a.since(b).max(b.since(a))
}

/// Every time of day in here is an *origin*: that time, less all that has elapsed since the start.
/// So a clock that does not step always gives the same one.
struct State {
    /// The one by which ages count.
    origin: Timestamp,
    /// The clock's, and since when it has been that, if it differs.
    step: Option<(Timestamp, Duration)>,
    /// A start cannot tell downtime from a clock that is ahead. So for the first hour it follows
    /// at once any step that only makes the downtime shorter, or undoes that.
    possible: RangeInclusive<Timestamp>,
    /// The uptime, and how much had elapsed when it was that.
    uptime: (Uptime, Duration),
    /// The uptime stands still once this much has elapsed.
    runs_until: Duration,
    /// That of the coordinator that it follows.
    followed_step_ms: Option<i64>,
}

impl State {
    fn uptime(&self, elapsed: Duration) -> Uptime {
        self.uptime.0 + elapsed.min(self.runs_until).saturating_sub(self.uptime.1)
    }

    /// Takes in a reading of the clock, and says whether a step has begun, changed or ended.
    fn observe(&mut self, seen: Timestamp, elapsed: Duration) -> bool {
        let is_near = |origin| distance(seen, origin) <= LEAST_STEP;
        let is_possible = elapsed < TRUST_AFTER
            && (*self.possible.start() - LEAST_STEP..=*self.possible.end() + LEAST_STEP)
                .contains(&seen);
        let stood = self.step.filter(|step| is_near(step.0)).map(|step| elapsed - step.1);
        let is_steady = is_near(self.origin);
        if is_steady && self.step.is_none() {
            self.origin = seen;
            return false;
        }
        let by = format_duration(Duration::from_secs(distance(seen, self.origin).as_secs()));
        let way = if seen > self.origin { "forward" } else { "back" };
        match stood {
            _ if is_steady => tracing::info!("the clock is right again"),
            _ if is_possible => {
                tracing::warn!("the clock has stepped {way} by {by}, and ages follow it");
            }
            Some(stood) if stood >= TRUST_AFTER => {
                tracing::warn!("the clock's step {way} by {by} has stood, and ages now follow it");
            }
            Some(_) => return false,
            None => {
                tracing::warn!(
                    "the clock has stepped {way} by {by}; ages ignore that until it has stood for \
                     an hour, so if the new time is wrong, correct it before then"
                );
                self.step = Some((seen, elapsed));
                return true;
            }
        }
        (self.origin, self.step) = (seen, None);
        true
    }
}

/// The one source of time on a node.
pub struct Timekeeper {
    clock: Arc<dyn Clock>,
    started: Instant,
    state: Mutex<State>,
    has_unsaved_step: AtomicBool,
}

impl Timekeeper {
    /// Its uptime stands still until it leads or follows.
    pub(crate) fn new(
        clock: Arc<dyn Clock>,
        SavedTime { not_before, step_ms, uptime }: SavedTime,
    ) -> Self {
        let (seen, started) = (clock.now(), Instant::now());
        // A step may still stand or have been corrected. The shorter downtime removes less.
        let readings = [seen, Timestamp(seen.0.saturating_sub(step_ms))].into_iter();
        let origin =
            readings.filter(|it| *it + LEAST_STEP >= not_before).min().unwrap_or(not_before);
        let state = Mutex::new(State {
            origin,
            step: None,
            possible: not_before.min(origin)..=origin,
            uptime: (uptime, Duration::ZERO),
            runs_until: Duration::ZERO,
            followed_step_ms: None,
        });
        Self { clock, started, state, has_unsaved_step: AtomicBool::new(false) }
    }

    fn elapsed(&self) -> Duration {
        // Whole milliseconds, so that taking them from a time and adding them again is exact.
        Duration::from_millis(self.started.elapsed().as_millis() as u64)
    }

    pub(crate) fn now(&self) -> Now {
        let mut state = self.state.lock();
        let (time_of_day, elapsed) = (self.clock.now(), self.elapsed());
        if state.observe(time_of_day - elapsed, elapsed) {
            self.has_unsaved_step.store(true, Relaxed);
        }
        let (uptime, is_current) = (state.uptime(elapsed), elapsed < state.runs_until);
        let at = state.origin + elapsed;
        let step_ms = state.followed_step_ms.unwrap_or(time_of_day.0.saturating_sub(at.0));
        Now { at, time_of_day, step_ms, uptime, is_current }
    }

    /// Counts uptime from now on, from `at_least` if it has not reached that.
    pub fn lead(&self, at_least: Uptime) {
        let (mut state, elapsed) = (self.state.lock(), self.elapsed());
        state.uptime = (state.uptime(elapsed).max(at_least), elapsed);
        (state.runs_until, state.followed_step_ms) = (Duration::MAX, None);
    }

    /// Stops counting uptime, which then comes from the next coordinator.
    pub fn resign(&self) {
        let (mut state, elapsed) = (self.state.lock(), self.elapsed());
        state.runs_until = state.runs_until.min(elapsed);
    }

    /// Takes the time from the coordinator, which has just read it. Does nothing while it leads.
    pub fn follow(&self, at: Timestamp, step_ms: i64, uptime: Uptime) {
        let (mut state, elapsed) = (self.state.lock(), self.elapsed());
        if state.runs_until == Duration::MAX {
            return;
        }
        (state.uptime, state.runs_until) = ((uptime, elapsed), elapsed + HEARD_FOR);
        state.followed_step_ms = Some(step_ms);
        // Twice the least step, so that a clock near that limit is not in and out of doubt.
        if distance(at - elapsed, state.origin) > 2 * LEAST_STEP {
            state.origin = at - elapsed;
            state.possible = state.origin..=state.origin;
        }
        // A node's own clock is never trusted over its coordinator's.
        state.step.iter_mut().for_each(|step| step.1 = elapsed);
    }

    /// For a node that has run alone, and now joins a cluster with none of its state.
    pub fn forget_uptime(&self) {
        self.state.lock().uptime.0 = Uptime::default();
    }

    pub(crate) fn has_unsaved_step(&self) -> bool {
        self.has_unsaved_step.load(Relaxed)
    }

    pub(crate) fn save(&self) -> SavedTime {
        let (state, elapsed) = (self.state.lock(), self.elapsed());
        self.has_unsaved_step.store(false, Relaxed);
        let earliest = if elapsed < TRUST_AFTER { *state.possible.start() } else { state.origin };
        SavedTime {
            not_before: earliest.min(state.origin) + elapsed,
            step_ms: state.step.map_or(0, |(seen, _)| seen.0.saturating_sub(state.origin.0)),
            uptime: state.uptime(elapsed),
        }
    }
}
