//! One partition as a list that forgets nothing, and the rules by which a record may go.
//!
//! It knows nothing of segments, so it says what is allowed, and only after a run what is required.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use lowwater_broker::Timestamp;
use lowwater_retention::{Consumers, MaxAction, TopicConfig};

struct Entry {
    word: String,
    key: String,
    appended_at: Timestamp,
}

#[derive(Default)]
struct Reader {
    offset: u64,
    /// Moved forward by any downtime.
    stalled_since: Option<Timestamp>,
    /// What compaction took before it read it, and the settings that may be named for that.
    missed: BTreeMap<u64, Vec<&'static str>>,
    /// Those of them that it has been past. If it goes back, it may be told of them again.
    passed: BTreeSet<u64>,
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
            let stalled_since = (offset < self.high()).then_some(now);
            let reader = self.readers.entry(group).or_default();
            reader.passed.extend(reader.missed.range(..offset).map(|(at, _)| at));
            (reader.offset, reader.stalled_since) = (offset, stalled_since);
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

    /// A poll that moved a group to `until` told it of these losses.
    pub fn check_gaps(&mut self, group: &str, until: u64, told: &[(u64, &'static str)]) {
        let reader = &self.readers[group];
        let cut = (reader.offset..self.low()).map(|at| (at, vec![self.reasons[at as usize]]));
        let is_due = |at: &u64| {
            let is_news = !reader.passed.contains(at) || told.iter().any(|it| it.0 == *at);
            is_news && !self.present.contains(at)
        };
        let missed = reader.missed.range(self.low().max(reader.offset)..until);
        let missed = missed.filter(|(at, _)| is_due(at)).map(|(at, by)| (*at, by.clone()));
        let lost = Vec::from_iter(cut.chain(missed));
        let is_exact = told.len() == lost.len()
            && told.iter().zip(&lost).all(|(told, (at, by))| told.0 == *at && by.contains(&told.1));
        assert!(is_exact, "the gaps are {told:?}, not {lost:?}");
        let compacted = told.iter().filter(|(at, _)| *at >= self.low());
        self.events.extend(Vec::from_iter(compacted.map(|(_, by)| *by)));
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
            let is_past_replay = self.is_older(offset, config.min_age, now);
            let may_delete = is_free && is_past_replay && config.cleanup.delete;
            let is_allowed = match *reason {
                "retention.ms" => may_delete && self.is_older(offset, config.retention_age, now),
                "retention.bytes" => may_delete && config.retention_bytes.is_some(),
                "retention.consumers" => {
                    config.consumers == Consumers::Drain && is_read_by_all && is_past_replay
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
            let is_replaced = self.is_replaced(offset);
            let is_spent = is_tombstone && self.is_older(offset, config.tombstone_age, now);
            let rules = [
                ("cleanup.policy", is_replaced && is_free),
                ("max.compaction.lag.ms", is_replaced && config.max_compaction_lag.is_some()),
                ("delete.retention.ms", is_spent && is_free),
            ];
            let reasons = Vec::from_iter(rules.into_iter().filter(|it| it.1).map(|it| it.0));
            let event = if is_replaced { "a replaced value" } else { "a tombstone" };
            assert!(
                config.cleanup.compact && !reasons.is_empty(),
                "offset {offset} went as {event} under {config:?}"
            );
            self.events.insert(event);
            for reader in self.readers.values_mut().filter(|reader| reader.offset <= offset) {
                reader.missed.entry(offset).or_default().extend(&reasons);
            }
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
