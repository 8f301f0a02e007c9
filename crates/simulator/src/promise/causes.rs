//! Which causes of a loss would be true ones.
//!
//! No client sees the moment at which a record goes. So each unread record gathers the causes that
//! have held since it was last seen. Time only adds causes, so it is enough to gather them before
//! each change and each report.

use std::time::Duration;

use lowwater_broker::Timestamp;
use lowwater_retention::{Consumers, Reason, TopicConfig};

use super::{Promise, Record};

/// Draining is not among them: it takes only what every group has read.
pub(super) const REASONS: [Reason; 8] = [
    Reason::Age,
    Reason::Size,
    Reason::MaxAge,
    Reason::MaxSize,
    Reason::Trim,
    Reason::Compaction,
    Reason::MaxCompactionLag,
    Reason::TombstoneAge,
];

/// A set of reasons.
#[derive(Clone, Copy, Default)]
pub(super) struct Causes(u16);

impl Causes {
    fn add(&mut self, reason: Reason) {
        self.0 |= 1 << reason as u16;
    }

    pub(super) fn names(self) -> Vec<&'static str> {
        REASONS.into_iter().filter(|it| self.0 >> *it as u16 & 1 == 1).map(Reason::name).collect()
    }

    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Compaction reports a record before it takes it, so these outlast a sight of the record.
    pub(super) fn of_compaction(self) -> Self {
        let mut all = Self::default();
        let reasons = [Reason::Compaction, Reason::MaxCompactionLag, Reason::TombstoneAge];
        reasons.into_iter().for_each(|reason| all.add(reason));
        Self(self.0 & all.0)
    }
}

/// A request to raise a partition's mark.
#[derive(Clone, Copy)]
pub(crate) struct Trim {
    pub(crate) partition: usize,
    pub(crate) before: u64,
    pub(crate) is_forced: bool,
}

/// One record that one group has not read, at one moment.
struct Unread<'a> {
    record: &'a Record,
    age: Duration,
    stalled_for: Option<Duration>,
    trim: Option<Trim>,
}

impl Unread<'_> {
    fn may_go_by(&self, reason: Reason, config: &TopicConfig) -> bool {
        let is_idle = self.stalled_for.zip(config.consumer_idle).is_some_and(|(a, b)| a >= b);
        let is_free = is_idle || config.consumers == Consumers::Ignore;
        let is_older = |limit: Option<Duration>| limit.is_some_and(|limit| self.age >= limit);
        // A deadline takes a whole segment, which spans a quarter of it or 250 ms.
        let early = |limit: Duration| limit - (limit / 4).max(Duration::from_millis(250));
        let (deletes, compacts) = (config.cleanup.delete, config.cleanup.compact);
        let Record { is_replaced, content: (_, value), .. } = self.record;
        match reason {
            Reason::Age => is_free && deletes && is_older(config.retention_age),
            Reason::Size => is_free && deletes && config.retention_bytes.is_some(),
            Reason::Drain => false,
            Reason::MaxAge => is_older(config.max_age.map(early)),
            Reason::MaxSize => config.dropping_cap().is_some(),
            Reason::Trim => self.trim.is_some_and(|trim| is_free || trim.is_forced),
            Reason::Compaction => is_free && compacts && *is_replaced,
            Reason::MaxCompactionLag => {
                compacts && *is_replaced && is_older(config.max_compaction_lag.map(early))
            }
            Reason::TombstoneAge => {
                is_free && compacts && value.is_none() && is_older(config.tombstone_age)
            }
        }
    }
}

impl Promise {
    /// These settings are about to be asked for.
    pub(crate) fn changing(&mut self, config: TopicConfig) {
        self.configs.push(config);
    }

    /// This trim is about to be asked for.
    pub(crate) fn trimming(&mut self, trim: Trim) {
        self.trim = Some(trim);
    }

    /// No request is under way, and the topic has these settings.
    pub(crate) fn confirmed(&mut self, config: TopicConfig, now: Timestamp) {
        self.pass_time(now);
        (self.configs, self.trim) = (vec![config], None);
    }

    pub(super) fn pass_time(&mut self, now: Timestamp) {
        for (partition, place) in self.groups.values_mut().flat_map(|it| it.iter_mut().enumerate())
        {
            let stalled_for = place.stalled_since.map(|since| now.since(since));
            for (&offset, record) in self.logs[partition].records.range(place.start..) {
                let age = if self.are_ages_in_doubt {
                    Duration::MAX
                } else {
                    now.since(record.written_at)
                };
                let trim = self.trim.filter(|it| it.partition == partition && offset < it.before);
                let unread = Unread { record, age, stalled_for, trim };
                let causes = place.causes.entry(offset).or_default();
                for reason in REASONS {
                    if self.configs.iter().any(|config| unread.may_go_by(reason, config)) {
                        causes.add(reason);
                    }
                }
            }
        }
    }
}
