//! A topic's settings as typed values.
//!
//! - `None` in a limit means that there is no limit, which users write as -1.
//! - The stored form is a map of names to text holding only what differs from the defaults, so
//!   adding a setting changes no format.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use lowwater_record::{Compression, Timestamp};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::value::MOST;
use crate::{Patterns, SettingError, setting, settings};

/// The settings that differ from some base: their names, and values that the settings take.
pub type Overrides = BTreeMap<String, String>;

/// Those of the broker's defaults that apply to a topic with these overrides.
///
/// A compact-only topic is a table, whose live keys go only by a setting of its own. So it takes no
/// default that would remove them.
pub fn inherited(defaults: &Overrides, overrides: &Overrides) -> Overrides {
    let resolved = TopicConfig::default().overlaid(defaults).and_then(|it| it.overlaid(overrides));
    let mut defaults = defaults.clone();
    if let Some(config) = resolved.ok().filter(|config| !config.cleanup.delete) {
        defaults.retain(|name, _| match name.as_str() {
            "retention.consumers" => config.consumers != Consumers::Drain,
            "retention.max.bytes" => config.max_action != MaxAction::Drop,
            name => name != "retention.max.ms",
        });
    }
    defaults
}

/// How safe a record is when its producer gets the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Durability {
    /// It is on disk.
    Fsync,
    /// The kernel has it, and it is synced within `flush.ms` or `flush.messages`.
    Interval,
    /// The kernel has it.
    Os,
}

/// `cleanup.policy`. At least one of the two is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cleanup {
    /// Old data may go by age and size.
    pub delete: bool,
    /// Only the latest record of each key need be kept.
    pub compact: bool,
}

/// How consumer groups bear on retention.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consumers {
    /// Nothing goes that a group has not read.
    Protect,
    /// As `Protect`, and what every group has read goes at the next check.
    Drain,
    /// Groups hold nothing.
    Ignore,
}

/// What happens to a partition that reaches `retention.max.bytes`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MaxAction {
    /// The oldest data goes.
    Drop,
    /// Writes are refused.
    Reject,
}

/// Every setting of one topic.
#[derive(Clone, Debug, PartialEq)]
pub struct TopicConfig {
    /// `durability`.
    pub durability: Durability,
    /// `flush.ms`.
    pub flush_interval: Option<Duration>,
    /// `flush.messages`.
    pub flush_messages: Option<u64>,
    /// `segment.bytes`, from 14 to `i32::MAX`.
    pub segment_bytes: u64,
    /// `segment.ms`.
    pub segment_age: Option<Duration>,
    /// `index.interval.bytes`, at most `i32::MAX`.
    pub index_interval_bytes: u64,
    /// `max.message.bytes`, at most `i32::MAX`.
    pub max_message_bytes: u64,
    /// `compression.type`. `None` keeps the producer's choice.
    pub compression: Option<Compression>,
    /// Whether `message.timestamp.type` is `LogAppendTime`.
    pub log_append_time: bool,
    /// `message.timestamp.before.max.ms`.
    pub max_timestamp_before: Option<Duration>,
    /// `message.timestamp.after.max.ms`.
    pub max_timestamp_after: Option<Duration>,
    /// `message.timestamp.difference.max.ms`.
    pub max_timestamp_difference: Option<Duration>,
    /// `cleanup.policy`.
    pub cleanup: Cleanup,
    /// `retention.ms`.
    pub retention_age: Option<Duration>,
    /// `retention.bytes`.
    pub retention_bytes: Option<u64>,
    /// `retention.consumers`.
    pub consumers: Consumers,
    /// `retention.min.ms`. `None` keeps read data for ever.
    pub min_age: Option<Duration>,
    /// `retention.consumer.idle.ms`.
    pub consumer_idle: Option<Duration>,
    /// `retention.consumers.exclude`.
    pub excluded_groups: Patterns,
    /// `retention.max.ms`.
    pub max_age: Option<Duration>,
    /// `retention.max.bytes`.
    pub max_bytes: Option<u64>,
    /// `retention.max.action`.
    pub max_action: MaxAction,
    /// `delete.retention.ms`.
    pub tombstone_age: Option<Duration>,
    /// `min.compaction.lag.ms`.
    pub min_compaction_lag: Duration,
    /// `max.compaction.lag.ms`.
    pub max_compaction_lag: Option<Duration>,
    /// `min.cleanable.dirty.ratio`, from 0 to 1.
    pub min_dirty_ratio: f64,
    /// `table`.
    pub table: bool,
    /// Those of the [`crate::inert_settings`] that were given.
    pub inert: BTreeMap<&'static str, String>,
}

impl Default for TopicConfig {
    fn default() -> Self {
        const DAY: Duration = Duration::from_secs(24 * 60 * 60);
        Self {
            durability: Durability::Fsync,
            flush_interval: Some(Duration::from_secs(1)),
            flush_messages: None,
            segment_bytes: 1 << 30,
            segment_age: Some(7 * DAY),
            index_interval_bytes: 4096,
            max_message_bytes: 1_048_588,
            compression: None,
            log_append_time: false,
            max_timestamp_before: None,
            max_timestamp_after: None,
            max_timestamp_difference: None,
            cleanup: Cleanup { delete: true, compact: false },
            retention_age: Some(7 * DAY),
            retention_bytes: None,
            consumers: Consumers::Protect,
            min_age: Some(Duration::ZERO),
            consumer_idle: Some(14 * DAY),
            excluded_groups: Patterns::new("console-consumer-*"),
            max_age: None,
            max_bytes: None,
            max_action: MaxAction::Drop,
            tombstone_age: Some(DAY),
            min_compaction_lag: Duration::ZERO,
            max_compaction_lag: None,
            min_dirty_ratio: 0.5,
            table: false,
            inert: BTreeMap::new(),
        }
    }
}

impl TopicConfig {
    /// `retention.max.bytes`, if data is dropped to keep to it.
    pub fn dropping_cap(&self) -> Option<u64> {
        self.max_bytes.filter(|_| self.max_action == MaxAction::Drop)
    }

    /// `retention.max.bytes`, if writes are refused to keep to it.
    pub fn rejecting_cap(&self) -> Option<u64> {
        self.max_bytes.filter(|_| self.max_action == MaxAction::Reject)
    }

    /// The timestamps that a producer may give a record at `now`.
    pub fn allowed_timestamps(&self, now: Timestamp) -> RangeInclusive<Timestamp> {
        let limit = |side: Option<Duration>| {
            side.or(self.max_timestamp_difference).filter(|_| !self.log_append_time)
        };
        let earliest = limit(self.max_timestamp_before).map_or(Timestamp(i64::MIN), |it| now - it);
        earliest..=limit(self.max_timestamp_after).map_or(Timestamp(i64::MAX), |it| now + it)
    }

    /// Refuses any setting that is `given`, and was not so `before`, if it asks for a safety that a
    /// topic with so many replicas would not get.
    pub fn check_effect(
        &self,
        given: &Overrides,
        before: &Overrides,
        replicas: usize,
    ) -> Result<(), SettingError> {
        let majority = replicas / 2 + 1;
        let inherits_os = self.durability == Durability::Os && !given.contains_key("durability");
        for (name, _) in given.iter().filter(|(name, value)| before.get(*name) != Some(value)) {
            let limit = self.get(name).and_then(|it| it.parse::<u64>().ok());
            let Some(limit) = limit.filter(|it| *it < MOST) else { continue };
            let fault = match name.as_str() {
                "flush.ms" | "flush.messages" if inherits_os => format!(
                    "{name} has no effect under the default of durability=os; set durability=interval too"
                ),
                // As in Kafka, it never asks for more replicas than there are.
                "min.insync.replicas" if limit.min(replicas as u64) > majority as u64 => format!(
                    "min.insync.replicas cannot be {limit}: a write is acknowledged once {majority} \
                     of its {replicas} replicas have synced it; use {majority} or less"
                ),
                _ => continue,
            };
            return Err(SettingError::Conflict(fault));
        }
        Ok(())
    }

    /// Changes one setting. Rules across settings are left to [`TopicConfig::with`].
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), SettingError> {
        setting(name)?.write(self, value)
    }

    /// One setting in its base unit, or `None` if there is no such setting.
    pub fn get(&self, name: &str) -> Option<String> {
        setting(name).ok().map(|setting| setting.read(self))
    }

    /// Every setting that has an effect or was given, in its base unit.
    pub fn entries(&self) -> impl Iterator<Item = (&'static str, String)> {
        let inert = self.inert.iter().map(|(name, value)| (*name, value.clone()));
        settings().map(|setting| (setting.name, setting.read(self))).chain(inert)
    }

    /// These settings with `overrides` on top, if the result keeps the rules across settings.
    pub fn with(&self, overrides: &Overrides) -> Result<TopicConfig, SettingError> {
        let config = self.overlaid(overrides)?;
        config.check_together()?;
        Ok(config)
    }

    fn overlaid(&self, overrides: &Overrides) -> Result<TopicConfig, SettingError> {
        let mut config = self.clone();
        overrides.iter().try_for_each(|(name, value)| config.set(name, value))?;
        Ok(config)
    }

    fn check_together(&self) -> Result<(), SettingError> {
        if self.table && self.cleanup != (Cleanup { delete: false, compact: true }) {
            return Err(SettingError::Conflict(
                "table=true needs cleanup.policy=compact; set both, or set table=false".to_owned(),
            ));
        }
        match self.max_compaction_lag {
            Some(max) if max < self.min_compaction_lag => Err(SettingError::Conflict(format!(
                "min.compaction.lag.ms ({}) is above max.compaction.lag.ms ({}); \
                 lower the first or raise the second",
                self.min_compaction_lag.as_millis(),
                max.as_millis(),
            ))),
            _ => Ok(()),
        }
    }
}

impl Serialize for TopicConfig {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let defaults = Vec::from_iter(Self::default().entries());
        let changed = self.entries().filter(|entry| !defaults.contains(entry));
        changed.collect::<BTreeMap<_, _>>().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for TopicConfig {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let changed = Overrides::deserialize(deserializer)?;
        Self::default().overlaid(&changed).map_err(serde::de::Error::custom)
    }
}
