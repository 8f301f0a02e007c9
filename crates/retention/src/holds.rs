//! Who still needs a partition's data.

use std::sync::Arc;
use std::time::Duration;

use lowwater_record::{Offset, Timestamp};

use crate::{Consumers, TopicConfig};

/// A group that has a committed offset in the partition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reader {
    pub group: Arc<str>,
    pub offset: Offset,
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

/// What lies between a group's offset and the end of a partition.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backlog {
    /// Offsets that it has yet to read.
    pub lag: u64,
    /// Offsets that were removed before it read them.
    pub lost: u64,
}

impl Backlog {
    /// For a group at `offset`, in a partition with these marks.
    pub fn new(offset: Offset, low: Offset, high: Offset) -> Self {
        Self { lag: high.distance_from(offset.max(low)), lost: low.distance_from(offset) }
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
