//! Time, in two kinds.
//!
//! - *Ages* count by the time of day, downtime included. When the clock steps, they go on by the
//!   monotonic clock until the new time has stood for an hour, since a cut by age cannot be undone.
//! - *Durations*, such as a group's stall or a transaction's timeout, count uptime.
//!
//! The store reads both, each command carries them in its [`Stamp`], and a shard knows no
//! time but that of its commands. In a cluster all nodes take the time from the coordinator.

mod shard;
mod stamp;
#[cfg(test)]
mod tests;

use std::time::Duration;

use lowwater_record::{Timestamp, Uptime};

pub(crate) use shard::ShardTime;
pub use stamp::Stamp;

/// The nodes of a cluster, and a clock before and after a step that went unnoticed, differ by less.
pub const CLOCKS_AGREE: Duration = Duration::from_secs(5);
/// A change of the clock by less than this is drift or a leap second, and is followed at once.
pub const LEAST_STEP: Duration = Duration::from_secs(2);

/// One reading of the time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Now {
    /// The time by which ages count.
    pub at: Timestamp,
    /// What the machine's clock says. It stamps records.
    pub time_of_day: Timestamp,
    /// How far the clock has stepped, while that is not trusted. In a cluster, the coordinator's.
    pub step_ms: i64,
    pub uptime: Uptime,
    /// False on a node that has not just heard from its coordinator, whose uptime may be old.
    pub is_current: bool,
}

/// What a snapshot keeps of the time.
#[derive(Clone, Copy, Debug)]
pub struct SavedTime {
    /// The true time is known to be no earlier.
    pub not_before: Timestamp,
    /// How far the clock had stepped, if that was not yet trusted.
    pub step_ms: i64,
    pub uptime: Uptime,
}

impl SavedTime {
    /// With no step and no uptime.
    pub fn at(not_before: Timestamp) -> Self {
        Self { not_before, step_ms: 0, uptime: Uptime::default() }
    }
}
