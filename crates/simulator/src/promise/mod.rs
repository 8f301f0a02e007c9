//! The promise to a consumer group, checked from what clients can see:
//!
//! *Every committed record written after a group subscribed is delivered to it, or is in a loss
//! report that names the cause; and no report names anything else.*
//!
//! - It is told what clients asked and what they were answered. It never asks the broker who holds.
//! - A worker's report is a poll's gaps. A Kafka member's is `lost`, and the error at a fetch.
//! - A record from before the subscription, or one whose write got no answer, may be delivered or
//!   reported, but need be neither.
//! - All times are true ones, whatever the broker's clock says.

mod causes;
mod reports;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use lowwater_broker::Timestamp;
use lowwater_record::Marker;
use lowwater_retention::TopicConfig;

use self::causes::Causes;
pub(crate) use self::causes::Trim;
use crate::verdict::{Verdict, ensure};

/// The most that the topic grows to. A subscription covers those that are yet to be added.
pub(crate) const PARTITIONS: usize = 3;

/// A key, and a value unless it is a tombstone.
pub(crate) type Content = (String, Option<String>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Committed,
    /// Its producer has not heard that its transaction has ended.
    Open,
    /// The write got no answer, so this offset may hold anything.
    Unknown,
}

#[derive(Clone)]
struct Record {
    content: Content,
    outcome: Outcome,
    written_at: Timestamp,
    is_replaced: bool,
    /// A client has found it missing since the broker started.
    is_gone: bool,
}

/// Markers and aborted records are not in it.
#[derive(Clone, Default)]
struct Log {
    records: BTreeMap<u64, Record>,
}

impl Log {
    fn end(&self) -> u64 {
        self.records.last_key_value().map_or(0, |(offset, _)| offset + 1)
    }

    fn note_replacements(&mut self) {
        let (mut later_keys, mut has_unknown) = (BTreeSet::new(), false);
        for record in self.records.values_mut().rev().filter(|it| it.outcome != Outcome::Open) {
            has_unknown |= record.outcome == Outcome::Unknown;
            record.is_replaced = !later_keys.insert(record.content.0.clone()) || has_unknown;
        }
    }
}

/// Where one group stands in one partition.
#[derive(Clone, Default)]
struct Place {
    /// No report may name an offset below this.
    start: u64,
    /// The promise covers the committed records from here on.
    owed_from: u64,
    /// The group has been given, or told of, all that it is owed below this.
    told_until: u64,
    /// Its last commit, and whether that was past the end.
    commit: Option<(u64, bool)>,
    /// The earliest time since which it can have had unread records without moving. Downtime
    /// moves it on.
    stalled_since: Option<Timestamp>,
    /// What could have removed each record.
    causes: BTreeMap<u64, Causes>,
}

impl Place {
    /// The first record that it is owed and has not heard of, if that is below `end`.
    fn first_untold(&self, records: &BTreeMap<u64, Record>, end: u64) -> Option<u64> {
        let mut untold = records.range(self.told_until..).take_while(|(at, _)| **at < end);
        untold.find(|(at, it)| self.is_owed(**at, it)).map(|(at, _)| *at)
    }

    fn is_owed(&self, offset: u64, record: &Record) -> bool {
        offset >= self.owed_from && record.outcome == Outcome::Committed
    }
}

/// One topic, and the groups that read it.
#[derive(Clone, Default)]
pub(crate) struct Promise {
    logs: [Log; PARTITIONS],
    groups: BTreeMap<&'static str, [Place; PARTITIONS]>,
    /// The settings that may be in force: two while a change has no answer.
    configs: Vec<TopicConfig>,
    trim: Option<Trim>,
    /// The broker has had reason to believe a wrong clock, so no age can be held against it.
    pub(crate) are_ages_in_doubt: bool,
    /// Nodes compact their own copies, so one may serve a record that another has removed.
    pub(crate) has_copies: bool,
    /// The cases that have been met.
    pub(crate) cases: BTreeSet<&'static str>,
}

impl Promise {
    /// A deletion takes all records and all subscriptions, and reports nothing.
    pub(crate) fn topic_made(&mut self, config: TopicConfig) {
        (self.logs, self.groups, self.trim) = Default::default();
        self.configs = vec![config];
    }

    pub(crate) fn note_downtime(&mut self, downtime: Duration) {
        let places = self.groups.values_mut().flatten();
        places.flat_map(|it| &mut it.stalled_since).for_each(|since| *since = *since + downtime);
        // A power cut may undo a compaction.
        self.logs
            .iter_mut()
            .flat_map(|it| it.records.values_mut())
            .for_each(|it| it.is_gone = false);
    }

    /// A group is about to ask for a subscription. `lows` are the low-water marks.
    pub(crate) fn subscribing(&mut self, group: &'static str, lows: &[u64], now: Timestamp) {
        let place = |partition: usize| {
            let start = lows.get(partition).copied().unwrap_or(0);
            let stalled_since = (start < self.logs[partition].end()).then_some(now);
            Place { start, owed_from: u64::MAX, stalled_since, ..Place::default() }
        };
        self.groups.entry(group).or_insert_with(|| std::array::from_fn(place));
    }

    /// Its subscription has been answered.
    pub(crate) fn subscribed(&mut self, group: &str) {
        for (place, log) in self.groups.get_mut(group).into_iter().flatten().zip(&self.logs) {
            if place.owed_from == u64::MAX {
                place.owed_from = log.end();
            }
        }
    }

    pub(crate) fn is_subscribed(&self, group: &str) -> bool {
        self.groups.get(group).is_some_and(|places| places[0].owed_from != u64::MAX)
    }

    /// A write that was sent at `sent_at` has these offsets.
    pub(crate) fn wrote(
        &mut self,
        partition: usize,
        records: impl IntoIterator<Item = (u64, Content)>,
        outcome: Outcome,
        sent_at: Timestamp,
    ) {
        let log = &mut self.logs[partition];
        for (offset, content) in records {
            let record = Record {
                content,
                outcome,
                written_at: sent_at,
                is_replaced: false,
                is_gone: false,
            };
            log.records.insert(offset, record);
            for places in self.groups.values_mut() {
                places[partition].stalled_since.get_or_insert(sent_at);
            }
        }
        log.note_replacements();
    }

    pub(crate) fn transaction_ended(&mut self, marker: Marker, now: Timestamp) {
        self.pass_time(now);
        for (partition, log) in self.logs.iter_mut().enumerate() {
            log.records.retain(|_, record| {
                let was_open = record.outcome == Outcome::Open;
                record.outcome = if was_open { Outcome::Committed } else { record.outcome };
                !was_open || marker == Marker::Commit
            });
            log.note_replacements();
            for place in self.groups.values_mut().map(|places| &mut places[partition]) {
                place.stalled_since.take_if(|_| place.start >= log.end());
            }
        }
    }

    /// A group has this commit, in a partition that ends at `high`. It was sent at `sent_at`, if
    /// that is known.
    pub(crate) fn committed(
        &mut self,
        group: &str,
        partition: usize,
        [offset, high]: [u64; 2],
        sent_at: Option<Timestamp>,
        now: Timestamp,
    ) -> Verdict {
        self.pass_time(now);
        let Some(places) = self.groups.get_mut(group) else { return Ok(()) };
        let (place, log) = (&mut places[partition], &self.logs[partition]);
        let is_past_end = offset > high;
        let before = place.commit.replace((offset, is_past_end));
        if !is_past_end {
            let unseen = place.first_untold(&log.records, offset);
            ensure!(unseen.is_none(), "{group} was moved over {unseen:?} of partition {partition}");
        } else if before.is_none_or(|(_, was_past_end)| was_past_end) {
            // It proves nothing read, and only a group that had a real commit is taken to skip.
            return Ok(());
        }
        let start = offset.min(high);
        let has_moved = log.records.range(place.start..).next().is_some_and(|(at, _)| *at < start);
        let since = sent_at.filter(|_| has_moved).or(place.stalled_since);
        // A group that went back at an unknown time did so after those records were written.
        let first_unread = log.records.range(start..).next();
        place.stalled_since =
            first_unread.map(|(_, it)| since.or(sent_at).unwrap_or(it.written_at));
        (place.start, place.owed_from) = (start, place.owed_from.max(start));
        Ok(())
    }
}
