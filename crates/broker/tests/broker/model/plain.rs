//! One partition as a list that forgets nothing, and the rules by which a record may go.
//!
//! It knows nothing of segments, so it says what is allowed, and only after a run what is required.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use lowwater_broker::settings_table::{Consumers, MaxAction};
use lowwater_broker::{Timestamp, TopicConfig};

struct Entry {
    word: String,
    key: String,
    appended_at: Timestamp,
}

struct Reader {
    offset: u64,
    /// Moved forward by any downtime.
    stalled_since: Option<Timestamp>,
}

pub struct Model {
    pub config: TopicConfig,
    records: Vec<Entry>,
    /// Why each offset below the mark went.
    reasons: Vec<&'static str>,
    pub present: BTreeSet<u64>,
    readers: BTreeMap<&'static str, Reader>,
    /// The trim that was just asked for, and whether by force.
    pub trim: Option<(u64, bool)>,
    pub events: BTreeSet<&'static str>,
}

impl Model {
    pub fn new(config: TopicConfig) -> Self {
        let (records, reasons, present, readers, trim, events) = Default::default();
        Self { config, records, reasons, present, readers, trim, events }
    }

    pub fn low(&self) -> u64 {
        self.reasons.len() as u64
    }

    fn high(&self) -> u64 {
        self.records.len() as u64
    }

    pub fn append(&mut self, first_offset: u64, words: &[String], now: Timestamp) {
        assert_eq!(first_offset, self.high());
        for word in words {
            self.present.insert(self.high());
            let key = word.split('=').next().unwrap().into();
            self.records.push(Entry { word: word.clone(), key, appended_at: now });
        }
        self.readers.values_mut().for_each(|reader| _ = reader.stalled_since.get_or_insert(now));
    }

    pub fn position(&self, group: &str) -> Option<u64> {
        self.readers.get(group).map(|reader| reader.offset)
    }

    pub fn commit(&mut self, group: &'static str, offset: u64, now: Timestamp) {
        if self.position(group) != Some(offset) {
            self.readers.insert(
                group,
                Reader { offset, stalled_since: (offset < self.high()).then_some(now) },
            );
        }
    }

    pub fn forget(&mut self, group: &str) {
        self.readers.remove(group);
    }

    pub fn note_downtime(&mut self, downtime: Duration) {
        self.readers
            .values_mut()
            .for_each(|it| it.stalled_since = it.stalled_since.map(|at| at + downtime));
    }

    pub fn lost_since(&self, offset: u64) -> Vec<(u64, &'static str)> {
        (offset..self.low()).map(|offset| (offset, self.reasons[offset as usize])).collect()
    }

    fn counted(&self) -> impl Iterator<Item = &Reader> {
        self.readers
            .iter()
            .filter(|(group, _)| !group.starts_with("console"))
            .map(|(_, reader)| reader)
    }

    fn is_held(&self, offset: u64, now: Timestamp) -> bool {
        let is_idle = |it: &Reader| {
            it.stalled_since
                .zip(self.config.consumer_idle)
                .is_some_and(|(at, limit)| now.since(at) >= limit)
        };
        self.config.consumers != Consumers::Ignore
            && self.counted().any(|it| it.offset <= offset && !is_idle(it))
    }

    fn is_older(&self, offset: u64, age: Option<Duration>, now: Timestamp) -> bool {
        age.is_some_and(|age| now.since(self.records[offset as usize].appended_at) >= age)
    }

    fn is_replaced(&self, offset: u64) -> bool {
        self.records[offset as usize + 1..]
            .iter()
            .any(|later| later.key == self.records[offset as usize].key)
    }

    pub fn check_removals(&mut self, low: u64, reasons: &[&'static str], now: Timestamp) {
        assert!(low >= self.low(), "the mark fell from {} to {low}", self.low());
        let (config, trim) = (self.config.clone(), self.trim.take());
        for reason in reasons {
            let offset = self.low();
            let is_free = !self.is_held(offset, now);
            let is_read_by_all = self.counted().map(|it| it.offset).min() > Some(offset);
            let is_allowed = match *reason {
                "retention.ms" => {
                    is_free
                        && config.cleanup.delete
                        && self.is_older(offset, config.retention_age, now)
                }
                "retention.bytes" => {
                    is_free && config.cleanup.delete && config.retention_bytes.is_some()
                }
                "retention.consumers" => {
                    config.consumers == Consumers::Drain
                        && is_read_by_all
                        && self.is_older(offset, config.min_age, now)
                }
                "retention.max.ms" => config.max_age.is_some(),
                "retention.max.bytes" => {
                    config.max_bytes.is_some() && config.max_action == MaxAction::Drop
                }
                _ => trim
                    .is_some_and(|(before, is_forced)| offset < before && (is_free || is_forced)),
            };
            assert!(is_allowed, "offset {offset} went by {reason} under {config:?}");
            self.events.extend([*reason].into_iter().chain((!is_free).then_some("a loss")));
            self.reasons.push(reason);
            self.present.remove(&offset);
        }
    }

    pub fn check_contents(&mut self, found: &BTreeMap<u64, String>, now: Timestamp) {
        assert!(found.iter().all(|(offset, word)| self.records[*offset as usize].word == *word));
        for &offset in self.present.iter().filter(|offset| !found.contains_key(offset)) {
            let config = &self.config;
            let is_free = !self.is_held(offset, now);
            let is_tombstone = self.records[offset as usize].word.ends_with("=-");
            let (event, is_allowed) = match self.is_replaced(offset) {
                true => ("a replaced value", is_free || config.max_compaction_lag.is_some()),
                false => (
                    "a tombstone",
                    is_free && is_tombstone && self.is_older(offset, config.tombstone_age, now),
                ),
            };
            assert!(
                config.cleanup.compact && is_allowed,
                "offset {offset} went as {event} under {config:?}"
            );
            self.events.insert(event);
        }
        self.present = found.keys().copied().collect();
        let last_of_key =
            BTreeMap::from_iter(found.keys().map(|at| (&self.records[*at as usize].key, *at)));
        assert!(
            last_of_key.values().all(|offset| !self.is_replaced(*offset)),
            "an old value is back"
        );
    }

    pub fn check_after_run(&self, bytes: u64, now: Timestamp) {
        let config = &self.config;
        let cap = config.max_bytes.filter(|_| config.max_action == MaxAction::Drop);
        assert!(cap.is_none_or(|cap| bytes <= cap), "{bytes} bytes are kept over the cap");
        assert!(
            !self.present.iter().any(|at| self.is_older(*at, config.max_age, now)),
            "a deadline is missed"
        );
        if config.cleanup.compact
            && config.min_compaction_lag.is_zero()
            && self.counted().count() == 0
        {
            assert!(
                !self.present.iter().any(|at| self.is_replaced(*at)),
                "a replaced value is kept"
            );
        }
    }
}
