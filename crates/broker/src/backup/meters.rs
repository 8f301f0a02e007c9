//! How far an archive is behind, as its archiver tells it.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

/// Shown among the metrics. All stay 0 on a broker that is not archived.
#[derive(Debug, Default)]
pub struct ArchiveMeters {
    behind_seconds: Gauge<f64, AtomicU64>,
    behind_bytes: Gauge<u64, AtomicU64>,
    failing: Gauge,
    gaps: Counter,
}

impl ArchiveMeters {
    /// Says how long the oldest unshipped entry has waited, and how much waits.
    pub fn set_behind(&self, time: Duration, bytes: u64) {
        self.behind_seconds.set(time.as_secs_f64());
        self.behind_bytes.set(bytes);
    }

    /// Says whether the last try at the archive failed.
    pub fn set_failing(&self, is_failing: bool) {
        self.failing.set(is_failing.into());
    }

    /// Counts a stretch of the journal that the archive will never have.
    pub fn note_gap(&self) {
        self.gaps.inc();
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        let help = "How long the oldest unshipped entry has waited";
        registry.register("archive_behind_seconds", help, self.behind_seconds.clone());
        let help = "Journal that waits to be shipped";
        registry.register("archive_behind_bytes", help, self.behind_bytes.clone());
        let help = "1 while the archive cannot be written";
        registry.register("archive_failing", help, self.failing.clone());
        let help = "Stretches of the journal that were never shipped";
        registry.register("archive_gaps", help, self.gaps.clone());
    }
}
