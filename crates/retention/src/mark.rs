//! The low-water mark, as a pure function. Deleting, explaining and previewing all call it.
//!
//! ```text
//! wanted = the furthest of: the age cut and the size cut (if the policy includes delete),
//!          and with drain the lowest offset of all groups, less retention.min.ms
//! floor  = the lowest hold
//! forced = the furthest of the hard caps' cuts
//! mark   = max(the old mark, min(wanted, floor), forced)
//! ```

use std::time::Duration;

use lowwater_record::{Offset, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Consumers, Hold, Holds, MaxAction, Standing, TopicConfig};

/// Why data goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    Age,
    Size,
    Drain,
    MaxAge,
    MaxSize,
    Trim,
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
    pub base_offset: Offset,
    pub next_offset: Offset,
    pub bytes: u64,
    pub first_appended_at: Timestamp,
    pub last_appended_at: Timestamp,
}

/// A partition at one moment.
#[derive(Clone, Debug)]
pub struct Log {
    pub now: Timestamp,
    pub low: Offset,
    pub high: Offset,
    /// The segments that hold anything, oldest first.
    pub segments: Vec<Span>,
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
        self.end_of(|span| self.now.since(span.first_appended_at) >= age)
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
        let read_by_all = counted.map(|reader| reader.offset).min()?;
        Some(read_by_all.min(self.older_than(config.min_age?)))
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
    /// The disk space that moving it frees.
    pub reclaimable_bytes: u64,
    /// The space that would be freed too, but for `held_by`.
    pub held_bytes: u64,
}

/// Decides where the low-water mark goes.
pub fn plan(config: &TopicConfig, log: &Log) -> Plan {
    let deletes = config.cleanup.delete;
    let wanted = log.furthest([
        (Reason::Age, config.retention_age.filter(|_| deletes).map(|age| log.older_than(age))),
        // Judged by what would remain, so that no less is kept than was asked for.
        (
            Reason::Size,
            config
                .retention_bytes
                .filter(|_| deletes)
                .map(|keep| log.shrink(|_, left| left >= keep)),
        ),
        (Reason::Drain, log.drained(config).filter(|_| config.consumers == Consumers::Drain)),
    ]);
    let size_cap = config.max_bytes.filter(|_| config.max_action == MaxAction::Drop);
    let forced = log.furthest([
        (Reason::MaxAge, config.max_age.map(|age| log.overdue(age))),
        (Reason::MaxSize, size_cap.map(|cap| log.shrink(|bytes, _| bytes > cap))),
    ]);

    let floor = log.holds.floor(config);
    let offset_of = |cut: Option<Cut>| cut.map_or(log.low, |cut| cut.offset);
    let allowed = offset_of(wanted).min(floor.as_ref().map_or(log.high, |hold| hold.offset));
    let mark = log.low.max(allowed).max(offset_of(forced));
    let reclaimable_bytes = log.bytes_below(mark);
    Plan {
        wanted,
        forced,
        held_by: floor.filter(|_| mark < offset_of(wanted)),
        mark,
        reclaimable_bytes,
        held_bytes: log.bytes_below(mark.max(offset_of(wanted))) - reclaimable_bytes,
    }
}
