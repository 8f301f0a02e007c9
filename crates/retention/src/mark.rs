//! The low-water mark, as a pure function. Deleting, explaining and previewing all call it.
//!
//! ```text
//! wanted = the furthest of: the age cut and the size cut (if the policy includes delete),
//!          and with drain the lowest offset of all groups; less retention.min.ms
//! floor  = the lowest hold
//! forced = the furthest of the hard caps' cuts
//! mark   = max(the old mark, min(wanted, floor), forced)
//! ```
//!
//! Cuts fall between segments, which are rolled to suit the limits. A hard cap cuts inside a segment
//! that was written under looser ones, so that it takes only its excess.

use std::ops::Range;
use std::time::Duration;

use lowwater_record::{Offset, Timestamp};
use serde::{Deserialize, Serialize};

use crate::roll::{quarter_age, quarter_size};
use crate::{Consumers, Hold, Holds, Landmarks, Standing, TopicConfig};

/// Why data goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    Age,
    Size,
    Drain,
    MaxAge,
    MaxSize,
    Trim,
    /// Compaction removed a replaced value that no holding group needed.
    Compaction,
    /// It removed one whoever needed it.
    MaxCompactionLag,
    /// It removed a tombstone.
    TombstoneAge,
}

impl Reason {
    /// The name of the setting, or `trim`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Age => "retention.ms",
            Self::Size => "retention.bytes",
            Self::Drain => "retention.consumers",
            Self::MaxAge => "retention.max.ms",
            Self::MaxSize => "retention.max.bytes",
            Self::Trim => "trim",
            Self::Compaction => "cleanup.policy",
            Self::MaxCompactionLag => "max.compaction.lag.ms",
            Self::TombstoneAge => "delete.retention.ms",
        }
    }
}

/// An offset below which a rule removes everything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    pub offset: Offset,
    pub by: Reason,
}

/// What retention needs to know of a segment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    /// Where its records begin.
    pub base_offset: Offset,
    pub next_offset: Offset,
    pub bytes: u64,
    pub first_appended_at: Timestamp,
    pub last_appended_at: Timestamp,
    /// Whether it has been rewritten without its oldest records.
    pub is_shortened: bool,
}

/// The first bytes of a segment, which a size cap removes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Excess {
    /// Those of the whole segment.
    pub offsets: Range<Offset>,
    pub bytes: u64,
}

/// A partition at one moment.
#[derive(Clone, Debug)]
pub struct Log {
    pub now: Timestamp,
    pub low: Offset,
    pub high: Offset,
    /// The segments that hold anything, oldest first.
    pub segments: Vec<Span>,
    pub landmarks: Landmarks,
    /// Where its [`Excess`] ends, if that has been measured. Otherwise a plan estimates it.
    pub end_of_excess: Option<Offset>,
    pub holds: Holds,
}

impl Log {
    /// The size of all segments.
    pub fn bytes(&self) -> u64 {
        self.segments.iter().map(|span| span.bytes).sum()
    }

    /// The size of the segments that lie wholly below `offset`.
    pub fn bytes_below(&self, offset: Offset) -> u64 {
        let below = self.segments.iter().take_while(|span| span.next_offset <= offset);
        below.map(|span| span.bytes).sum()
    }

    /// The size of the segments that a reader at `offset` has not finished.
    pub fn bytes_from(&self, offset: Offset) -> u64 {
        self.bytes() - self.bytes_below(offset)
    }

    /// About how much of the segment that spans `offset` lies below it.
    fn bytes_within_below(&self, offset: Offset) -> u64 {
        let span = self.segments.iter().find(|span| offset < span.next_offset);
        span.map_or(0, |it| {
            self.landmarks.share_below(offset, [it.base_offset, it.next_offset], it.bytes)
        })
    }

    /// The end of the leading segments of which `goes` holds.
    pub(crate) fn end_of(&self, mut goes: impl FnMut(&Span) -> bool) -> Offset {
        let last = self.segments.iter().take_while(|span| goes(span)).last();
        last.map_or(Offset::ZERO, |span| span.next_offset)
    }

    /// Everything below this offset was appended at least `age` ago.
    pub(crate) fn older_than(&self, age: Duration) -> Offset {
        self.end_of(|span| self.now.since(span.last_appended_at) >= age)
    }

    /// Every record that was appended at least `age` ago is below this offset.
    pub(crate) fn overdue(&self, age: Duration) -> Offset {
        let is_overdue = |span: &&Span| self.now.since(span.first_appended_at) >= age;
        let Some(last) = self.segments.iter().take_while(is_overdue).last() else {
            return Offset::ZERO;
        };
        let is_long = last.last_appended_at.since(last.first_appended_at) > quarter_age(age);
        let inside = self.landmarks.first_after(self.now - age).filter(|_| is_long);
        inside.map_or(last.next_offset, |offset| offset.min(last.next_offset))
    }

    /// The end of the segments that must go, wholly or in part, to keep to `cap`.
    fn over_cap(&self, cap: u64) -> Offset {
        self.shrink(|bytes, _| bytes > cap)
    }

    /// What must go of the last of those, if it is too large to go whole.
    pub fn excess(&self, cap: u64) -> Option<Excess> {
        let end = self.over_cap(cap);
        let last = self.segments.iter().find(|span| span.next_offset == end)?;
        // Each cut has the segment rewritten, so while the log grows, later cuts leave more room.
        let goal = cap - cap / if last.is_shortened && end < self.high { 4 } else { 64 };
        // What lies below the mark is erased first, and may be all that has to go.
        let is_erased = last.base_offset >= self.low;
        let bytes =
            if is_erased { self.bytes_from(last.base_offset).saturating_sub(goal) } else { 0 };
        (last.bytes > quarter_size(cap) && bytes < last.bytes)
            .then_some(Excess { offsets: last.base_offset..end, bytes })
    }

    fn cut_for_cap(&self, cap: u64) -> Offset {
        let estimate = |Excess { offsets: Range { start, end }, bytes }| match bytes {
            0 => start,
            _ => {
                let whole = self.bytes_from(start) - self.bytes_from(end);
                (self.landmarks.divide([start, end], bytes, whole) + 1).min(end)
            }
        };
        self.end_of_excess.or_else(|| self.excess(cap).map(estimate)).unwrap_or(self.over_cap(cap))
    }

    /// Drops leading segments while `goes(bytes with it, bytes without it)`.
    fn shrink(&self, goes: impl Fn(u64, u64) -> bool) -> Offset {
        let mut left = self.bytes();
        self.end_of(|span| {
            left -= span.bytes;
            goes(left + span.bytes, left)
        })
    }

    fn drained(&self, config: &TopicConfig) -> Option<Offset> {
        let counted =
            self.holds.readers.iter().filter(|it| it.standing(config) != Standing::Excluded);
        counted.map(|reader| reader.offset).min()
    }

    /// The cut that removes the most, if any removes anything. The earlier rule wins a tie.
    fn furthest<const N: usize>(&self, cuts: [(Reason, Option<Offset>); N]) -> Option<Cut> {
        let cuts = cuts.into_iter().filter_map(|(by, offset)| Some(Cut { offset: offset?, by }));
        cuts.filter(|cut| cut.offset > self.low).rev().max_by_key(|cut| cut.offset)
    }
}

/// What retention would do to a partition now, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    /// What age, size and draining remove if nothing holds it.
    pub wanted: Option<Cut>,
    /// What the hard caps remove whoever holds it.
    pub forced: Option<Cut>,
    /// What keeps the mark below `wanted`.
    pub held_by: Option<Hold>,
    /// Where the mark goes.
    pub mark: Offset,
    /// The disk space that moving it frees. Where a hard cap cuts inside a segment, it is an estimate.
    pub reclaimable_bytes: u64,
    /// The space that would be freed too, but for `held_by`.
    pub held_bytes: u64,
}

/// Decides where the low-water mark goes.
pub fn plan(config: &TopicConfig, log: &Log) -> Plan {
    let deletes = config.cleanup.delete;
    let drains = config.consumers == Consumers::Drain;
    let kept_for_replay = match config.min_age {
        Some(Duration::ZERO) if !drains => log.high,
        Some(age) => log.older_than(age),
        None => Offset::ZERO,
    };
    // Size is judged by what would remain, so that no less is kept than was asked for.
    let by_size = |keep| log.shrink(|_, left| left >= keep);
    let cuts = [
        (Reason::Age, config.retention_age.filter(|_| deletes).map(|age| log.older_than(age))),
        (Reason::Size, config.retention_bytes.filter(|_| deletes).map(by_size)),
        (Reason::Drain, log.drained(config).filter(|_| drains)),
    ];
    let wanted = log.furthest(cuts.map(|(by, cut)| (by, cut.map(|it| it.min(kept_for_replay)))));
    let forced = log.furthest([
        (Reason::MaxAge, config.max_age.map(|age| log.overdue(age))),
        (Reason::MaxSize, config.dropping_cap().map(|cap| log.cut_for_cap(cap))),
    ]);

    let floor = log.holds.floor(config);
    let offset_of = |cut: Option<Cut>| cut.map_or(log.low, |cut| cut.offset);
    let allowed = offset_of(wanted).min(floor.as_ref().map_or(log.high, |hold| hold.offset));
    let mark = log.low.max(allowed).max(offset_of(forced));
    let rewritten =
        forced.filter(|cut| cut.offset == mark).map_or(0, |_| log.bytes_within_below(mark));
    let reclaimable_bytes = log.bytes_below(mark) + rewritten;
    Plan {
        wanted,
        forced,
        held_by: floor.filter(|_| mark < offset_of(wanted)),
        mark,
        reclaimable_bytes,
        held_bytes: log.bytes_below(offset_of(wanted)).saturating_sub(reclaimable_bytes),
    }
}

/// Whether a hard cap cannot wait for the rest of the first segment, so that the segment must be
/// rewritten without its records below the mark.
pub fn must_erase_below_mark(config: &TopicConfig, log: &Log) -> bool {
    log.segments.first().is_some_and(|first| {
        let is_overdue = |age| log.now.since(first.first_appended_at) >= age;
        let is_passed = |cap| log.bytes() > cap;
        first.base_offset < log.low
            && (config.max_age.is_some_and(is_overdue)
                || config.dropping_cap().is_some_and(is_passed))
    })
}
