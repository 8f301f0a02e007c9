//! The time of day on a simulated machine.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_broker::Timestamp;
use lowwater_store::Clock;
use tokio::time::Instant;

/// When every run begins.
pub(crate) const BEGINNING: Timestamp = Timestamp(1_800_000_000_000);

pub(crate) struct SimClock {
    true_time: Box<dyn Fn() -> Timestamp + Send + Sync>,
    /// How far ahead it is.
    error_ms: AtomicI64,
}

impl SimClock {
    /// Follows tokio's paused clock, which jumps to the next timer whenever every task waits.
    pub(crate) fn new(then: Timestamp, error_ms: i64) -> Arc<Self> {
        let started = Instant::now();
        let true_time = Box::new(move || then + started.elapsed());
        Arc::new(Self { true_time, error_ms: error_ms.into() })
    }

    /// Follows a time that several machines share.
    pub(crate) fn following(shared: Arc<AtomicI64>) -> Arc<Self> {
        let true_time = Box::new(move || Timestamp(shared.load(Relaxed)));
        Arc::new(Self { true_time, error_ms: 0.into() })
    }

    pub(crate) fn true_time(&self) -> Timestamp {
        (self.true_time)()
    }

    pub(crate) fn set_error(&self, error_ms: i64) {
        self.error_ms.store(error_ms, Relaxed);
    }
}

impl Clock for SimClock {
    fn now(&self) -> Timestamp {
        Timestamp(self.true_time().0 + self.error_ms.load(Relaxed))
    }
}
