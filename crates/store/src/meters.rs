//! How long the disk takes, and how well commits share it.

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

/// What a store has measured since it was opened. Clones share the figures.
#[derive(Clone)]
pub struct Meters {
    pub sync_seconds: Histogram,
    /// How many commands each write to the journal carried.
    pub group_commands: Histogram,
    pub checkpoint_seconds: Histogram,
}

/// For durations from 100 µs to 26 s.
pub fn seconds_histogram() -> Histogram {
    Histogram::new(exponential_buckets(0.0001, 2.0, 19))
}

impl Default for Meters {
    fn default() -> Self {
        Self {
            sync_seconds: seconds_histogram(),
            group_commands: Histogram::new(exponential_buckets(1.0, 2.0, 13)),
            checkpoint_seconds: seconds_histogram(),
        }
    }
}
