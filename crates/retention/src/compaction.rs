//! How far compaction may go, and whether it is worth running. Pure, like the mark.

use std::time::Duration;

use lowwater_record::{Offset, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Log, TopicConfig};

/// Past this many, neighbouring cleanings are merged, which only keeps tombstones longer.
const MAX_CLEANINGS: usize = 64;

/// When each range of offsets was first cleaned. A tombstone's time runs from then.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cleanings(Vec<(Offset, Timestamp)>);

impl Cleanings {
    /// The end of all that has been cleaned.
    pub fn end(&self) -> Offset {
        self.0.last().map_or(Offset::ZERO, |(end, _)| *end)
    }

    /// Notes that everything below `end` has been cleaned by `now`.
    pub fn record(&mut self, end: Offset, now: Timestamp, config: &TopicConfig) {
        if end <= self.end() {
            return;
        }
        let expired = self.expired(now, config.tombstone_age).count();
        self.0.drain(..expired.saturating_sub(1));
        self.0.push((end, now));
        if self.0.len() > MAX_CLEANINGS {
            let wait = |index: &usize| self.0[index + 1].1.since(self.0[index - 1].1);
            let closest = (1..self.0.len() - 1).min_by_key(wait);
            closest.map(|index| self.0.remove(index));
        }
    }

    /// Gives each another date. Their order must stay.
    pub fn redate(&mut self, date: impl Fn(Timestamp) -> Timestamp) {
        self.0.iter_mut().for_each(|(_, at)| *at = date(*at));
    }

    fn expired(&self, now: Timestamp, age: Option<Duration>) -> impl Iterator<Item = Offset> {
        let is_expired = move |at: Timestamp| age.is_some_and(|age| now.since(at) >= age);
        self.0.iter().take_while(move |(_, at)| is_expired(*at)).map(|(end, _)| *end)
    }
}

/// How far this copy of a partition has been compacted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// No key has two records below this offset.
    pub clean_until: Offset,
    /// The lowest tombstone there.
    pub first_tombstone: Option<Offset>,
    /// No segment has a record below this offset.
    pub erased_until: Offset,
}

/// What one compaction may remove.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reach {
    /// Records from here on are neither removed nor looked at.
    pub until: Offset,
    /// Tombstones below this have served their time, and every holding group has read them.
    pub tombstones_until: Offset,
    /// The lowest hold. Only `max.compaction.lag.ms` reaches past it.
    pub floor: Offset,
}

impl Reach {
    /// For a pass that removes only what lies below the mark.
    pub fn below_mark(low: Offset) -> Self {
        Self { until: low, tombstones_until: Offset::ZERO, floor: low }
    }
}

/// A compaction that has something to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CompactionPlan {
    pub reach: Reach,
    /// Whether the settings ask for it now, rather than only allow it.
    pub is_due: bool,
}

/// Whether the next batch may be refused, so that only compaction lets writes go on.
fn is_at_rejecting_cap(config: &TopicConfig, log: &Log) -> bool {
    let next_batch = |cap: u64| config.max_message_bytes.min(cap / 2);
    config.rejecting_cap().is_some_and(|cap| log.bytes() + next_batch(cap) > cap)
}

/// Whether a quiet active segment, first appended to at `since`, should roll so that it is compacted.
pub fn must_roll_to_compact(config: &TopicConfig, since: Timestamp, log: &Log) -> bool {
    let mut limits = [config.segment_age, config.max_compaction_lag].into_iter().flatten();
    let is_old = limits.any(|limit| log.now.since(since) >= limit);
    config.cleanup.compact && (is_old || is_at_rejecting_cap(config, log))
}

/// Decides what compaction may do to the segments below `sealed_until`.
pub fn plan_compaction(
    config: &TopicConfig,
    log: &Log,
    sealed_until: Offset,
    progress: Progress,
    cleanings: &Cleanings,
) -> Option<CompactionPlan> {
    let floor = log.holds.floor(config).map_or(log.high, |hold| hold.offset);
    let overdue = config.max_compaction_lag.map_or(Offset::ZERO, |lag| log.overdue(lag));
    let pinned = log.holds.pins.iter().map(|hold| hold.offset).fold(log.high, Offset::min);
    let until = floor
        .max(overdue.min(pinned))
        .min(log.older_than(config.min_compaction_lag))
        .min(sealed_until);
    let expired = cleanings.expired(log.now, config.tombstone_age).last().unwrap_or_default();
    let tombstones_until = expired.min(floor).min(progress.clean_until);

    let dirty_from = progress.clean_until.max(log.low);
    let is_dirty = dirty_from < until;
    let has_dead_tombstone = progress.first_tombstone.is_some_and(|first| first < tombstones_until);
    let is_due = has_dead_tombstone
        || is_at_rejecting_cap(config, log)
        || dirty_from < overdue.min(until)
        || dirty_ratio(log, dirty_from, until) >= config.min_dirty_ratio;
    let reach = Reach { until: until.max(dirty_from), tombstones_until, floor };
    (config.cleanup.compact && (is_dirty || has_dead_tombstone))
        .then_some(CompactionPlan { reach, is_due })
}

/// The dirty share of the bytes that a compaction up to `until` would rewrite.
fn dirty_ratio(log: &Log, from: Offset, until: Offset) -> f64 {
    let (mut dirty, mut all) = (0.0, 0.0);
    for span in log.segments.iter().take_while(|span| span.base_offset < until) {
        let offsets = span.next_offset.distance_from(span.base_offset).max(1);
        let dirty_offsets = span.next_offset.min(until).distance_from(span.base_offset.max(from));
        dirty += span.bytes as f64 * (dirty_offsets as f64 / offsets as f64);
        all += span.bytes as f64;
    }
    if all > 0.0 { dirty / all } else { 0.0 }
}
