//! Who still needs a partition's data.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use lowwater_record::{Offset, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Consumers, OffsetSet, Reason, TopicConfig};

/// A group that subscribes to the partition, or has committed there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reader {
    pub group: Arc<str>,
    /// The first offset that it still needs.
    pub offset: Offset,
    pub backlog: Backlog,
    /// `None` if it has read everything.
    pub stall: Option<Stall>,
}

/// How long a group has had unread records without moving.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stall {
    pub since: Timestamp,
    /// Time that the broker was down is left out.
    pub duration: Duration,
}

/// Whether a group holds data, or why not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Holding,
    /// It has stalled for `retention.consumer.idle.ms`.
    Idle,
    /// `retention.consumers.exclude` names it.
    Excluded,
    /// `retention.consumers` is `ignore`.
    Ignored,
}

impl Standing {
    /// One word for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Holding => "holding",
            Self::Idle => "idle",
            Self::Excluded => "excluded",
            Self::Ignored => "ignored",
        }
    }
}

impl Reader {
    /// How much longer it may stall before it is idle. `None` if no such time is running.
    pub fn idle_in(&self, config: &TopicConfig) -> Option<Duration> {
        Some(config.consumer_idle?.saturating_sub(self.stall?.duration))
    }

    /// Whether it holds data under these settings.
    pub fn standing(&self, config: &TopicConfig) -> Standing {
        if config.excluded_groups.matches(&self.group) {
            Standing::Excluded
        } else if config.consumers == Consumers::Ignore {
            Standing::Ignored
        } else if self.idle_in(config) == Some(Duration::ZERO) {
            Standing::Idle
        } else {
            Standing::Holding
        }
    }
}

/// The records between a group's offset and the end of a partition. Transactions' markers and
/// aborted records are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Backlog {
    /// Those that it has yet to read.
    pub lag: u64,
    /// Those that were removed before it read them.
    pub lost: u64,
}

impl Backlog {
    /// For a group at `offset`, in a partition that has `kept`. `hidden` has no records.
    pub fn new(offset: Offset, kept: Range<Offset>, hidden: &OffsetSet, missed: &Missed) -> Self {
        let records = |range: Range<Offset>| {
            range.end.distance_from(range.start).saturating_sub(hidden.count(range))
        };
        let unread = offset.max(kept.start)..kept.end;
        let compacted = missed.count(unread.clone());
        Self {
            lag: records(unread).saturating_sub(compacted),
            lost: records(offset..kept.start).saturating_add(compacted),
        }
    }
}

/// Records that compaction removed before a group read them, by the setting that let it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Missed(Vec<(Reason, OffsetSet)>);

impl Missed {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn of(&mut self, reason: Reason) -> &mut OffsetSet {
        let found = self.0.iter().position(|(by, _)| *by == reason);
        let at = found.unwrap_or_else(|| {
            self.0.push((reason, OffsetSet::default()));
            self.0.len() - 1
        });
        &mut self.0[at].1
    }

    /// Adds one record.
    pub fn insert(&mut self, offset: Offset, reason: Reason) {
        self.of(reason).insert(offset..offset + 1);
    }

    /// Adds those of `other` from `from` on. Each replica of a partition may report the same ones.
    ///
    /// So may the pass after one that was cut short, for another reason, which is then the true one.
    pub fn extend_from(&mut self, other: &Self, from: Offset) {
        for (reason, set) in &other.0 {
            self.0.iter_mut().filter(|(by, _)| by != reason).for_each(|(_, old)| old.subtract(set));
            self.of(*reason).extend_from(set, from);
        }
        self.forget_below(from);
    }

    /// Forgets those that a group at `offset` has passed.
    pub fn forget_below(&mut self, offset: Offset) {
        self.0.retain_mut(|(_, set)| {
            set.forget_below(offset);
            !set.is_empty()
        });
    }

    /// How many lie in a range.
    pub fn count(&self, range: Range<Offset>) -> u64 {
        self.0.iter().fold(0, |sum, (_, set)| set.count(range.clone()).saturating_add(sum))
    }

    /// The parts of a range that have any, reason by reason.
    pub fn within(&self, range: Range<Offset>) -> impl Iterator<Item = (Range<Offset>, Reason)> {
        (self.0.iter()).flat_map(move |(by, set)| set.within(range.clone()).map(|it| (it, *by)))
    }
}

/// A claim on everything from `offset` on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hold {
    pub offset: Offset,
    pub holder: Holder,
}

/// Whose claim it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Holder {
    Group(Reader),
    /// An open transaction of this producer.
    Transaction {
        producer_id: i64,
    },
}

/// All that may hold a partition's data.
#[derive(Clone, Debug, Default)]
pub struct Holds {
    /// By name.
    pub readers: Vec<Reader>,
    /// Holds that are no group's. Neither `ignore` nor a compaction lag overrides them.
    pub pins: Vec<Hold>,
}

impl Holds {
    /// The holding group that is furthest behind.
    pub fn slowest_group(&self, config: &TopicConfig) -> Option<&Reader> {
        let holding = self.readers.iter().filter(|it| it.standing(config) == Standing::Holding);
        holding.min_by_key(|reader| reader.offset)
    }

    /// The lowest hold.
    pub fn floor(&self, config: &TopicConfig) -> Option<Hold> {
        let hold =
            |group: &Reader| Hold { offset: group.offset, holder: Holder::Group(group.clone()) };
        let holds =
            self.slowest_group(config).map(hold).into_iter().chain(self.pins.iter().cloned());
        holds.min_by_key(|hold| hold.offset)
    }
}
