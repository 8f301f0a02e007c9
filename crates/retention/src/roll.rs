//! How large and how old a segment may grow.
//!
//! Only whole segments leave the disk, so each may span at most a quarter of any limit on it.

use std::time::Duration;

use crate::{Consumers, TopicConfig};

/// Tiny limits must not make a file of every record.
pub(crate) const MIN_BYTES: u64 = 1 << 10;
pub(crate) const MIN_AGE: Duration = Duration::from_millis(250);
/// While a group holds the mark still, limits that give way to it double this often.
const ROLLS_PER_DOUBLING: u32 = 1024;

pub(crate) fn quarter_size(limit: u64) -> u64 {
    (limit / 4).max(MIN_BYTES)
}

pub(crate) fn quarter_age(limit: Duration) -> Duration {
    (limit / 4).max(MIN_AGE)
}

/// The bounds that retention puts on one segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentLimits {
    pub bytes: u64,
    /// The longest time between its first record and its last. `segment.ms` is not counted in.
    pub age: Option<Duration>,
}

impl SegmentLimits {
    /// The limits after this many segments have rolled with the mark standing still.
    pub fn new(config: &TopicConfig, rolls_since_mark_moved: u32) -> Self {
        let slack = 1u32 << (rolls_since_mark_moved / ROLLS_PER_DOUBLING).min(31);
        let (deletes, compacts) = (config.cleanup.delete, config.cleanup.compact);
        let soft_size = config.retention_bytes.filter(|_| deletes).map(quarter_size);
        let sizes = [
            soft_size.map(|it| it.saturating_mul(slack.into())),
            config.max_bytes.map(quarter_size),
        ];
        let replay =
            config.min_age.filter(|age| config.consumers == Consumers::Drain && !age.is_zero());
        let soft_ages = [config.retention_age.filter(|_| deletes), replay].into_iter().flatten();
        let hard_ages =
            [config.max_age, config.max_compaction_lag.filter(|_| compacts)].into_iter().flatten();
        Self {
            bytes: sizes.into_iter().flatten().fold(config.segment_bytes, u64::min),
            age: (soft_ages.map(|age| quarter_age(age).saturating_mul(slack)))
                .chain(hard_ages.map(quarter_age))
                .min(),
        }
    }
}
