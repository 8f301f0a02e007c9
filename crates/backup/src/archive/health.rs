//! What the log and the metrics say of the archive, and how long to wait after a failure.

use std::sync::Arc;
use std::time::Duration;

use lowwater_broker::Broker;
use lowwater_store::JournalPin;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::{error, info};

use crate::Error;

const REMIND_EVERY: Duration = Duration::from_secs(60);
const FIRST_RETRY: Duration = Duration::from_millis(50);

/// Each fails and recovers by itself.
#[derive(Clone, Copy)]
pub enum Task {
    Journal,
    Bases,
}

struct Failing {
    retry_in: Duration,
    logged_at: Instant,
}

struct State {
    pin: Option<Arc<JournalPin>>,
    /// All that was written before this is in the store.
    current_at: Instant,
    behind_bytes: u64,
    failing: [Option<Failing>; 2],
}

pub struct Health {
    broker: Broker,
    state: Mutex<State>,
}

impl Health {
    pub fn new(broker: Broker) -> Self {
        let state =
            State { pin: None, current_at: Instant::now(), behind_bytes: 0, failing: [None, None] };
        Self { broker, state: state.into() }
    }

    pub fn watch(&self, pin: Arc<JournalPin>) {
        self.state.lock().pin = Some(pin);
    }

    pub fn note_current_at(&self, time: Instant) {
        self.state.lock().current_at = time;
    }

    pub fn measure(&self) {
        let mut state = self.state.lock();
        let pinned_bytes = state.pin.as_ref().map_or(0, |pin| pin.pinned_bytes());
        let is_failing = state.failing[Task::Journal as usize].is_some();
        // A pin that has lapsed keeps nothing, but the archive is no less behind for that.
        state.behind_bytes = pinned_bytes.max(if is_failing { state.behind_bytes } else { 0 });
        let is_behind = state.behind_bytes > 0 || is_failing || state.pin.is_none();
        let time = if is_behind { state.current_at.elapsed() } else { Duration::ZERO };
        self.broker.backups().archive_meters().set_behind(time, state.behind_bytes);
    }

    /// Takes in how a try went. After a failure it gives the time to wait.
    pub fn note<T>(&self, task: Task, outcome: &Result<T, Error>) -> Option<Duration> {
        let (what, longest_wait) = match task {
            Task::Journal => ("archive the journal", Duration::from_secs(5)),
            Task::Bases => ("archive a base, or prune", Duration::from_secs(60)),
        };
        let mut state = self.state.lock();
        let failing = &mut state.failing[task as usize];
        *failing = match (outcome, failing.take()) {
            (Ok(_), None) => None,
            (Ok(_), Some(_)) => {
                info!("can {what} again");
                None
            }
            (Err(error), before) => {
                let recently = before.as_ref().map(|it| it.logged_at);
                let logged_at =
                    recently.filter(|at| at.elapsed() < REMIND_EVERY).unwrap_or_else(|| {
                        error!("cannot {what}, and the broker carries on: {error}");
                        Instant::now()
                    });
                let retry_in = before.map_or(FIRST_RETRY, |it| longest_wait.min(it.retry_in * 2));
                Some(Failing { retry_in, logged_at })
            }
        };
        let retry_in = failing.as_ref().map(|it| it.retry_in);
        self.broker
            .backups()
            .archive_meters()
            .set_failing(state.failing.iter().any(Option::is_some));
        retry_in
    }
}
