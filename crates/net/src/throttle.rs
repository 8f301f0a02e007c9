//! Keeps what clients can cause from flooding the log.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const PAUSE: Duration = Duration::from_secs(60);

/// Lets one kind of event be logged once a minute.
#[derive(Debug, Default)]
pub struct LogThrottle(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    logged_at: Option<Instant>,
    count: u64,
}

impl LogThrottle {
    /// Counts an event. If it may be logged, gives how many there were since the last that was.
    pub fn admit(&self, now: Instant) -> Option<u64> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        state.count += 1;
        state.logged_at.is_none_or(|at| now - at >= PAUSE).then(|| {
            state.logged_at = Some(now);
            std::mem::take(&mut state.count)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_that_are_not_logged_are_counted_in_the_next_line() {
        let (throttle, start) = (LogThrottle::default(), Instant::now());
        let admitted = [0, 1, 59, 60, 61].map(|at| throttle.admit(start + Duration::from_secs(at)));
        assert_eq!(admitted, [Some(1), None, None, Some(3), None]);
    }
}
