//! An imported topic's settings. The first of these that has a value gives it:
//!
//! 1. the topic in Kafka's metadata, then this broker there, then all brokers there;
//! 2. the import's defaults, which stand in for `server.properties`;
//! 3. for whatever could remove records, a value that does not.
//!
//! All become the topic's own, so that no default of a broker that opens it takes their place.

use lowwater_retention::{Overrides, Quoted, TopicConfig, canonical};

use crate::metadata::Metadata;

const KEEP_RECORDS: [(&str, &str); 7] = [
    ("cleanup.policy", "delete"),
    ("retention.ms", "-1"),
    ("retention.bytes", "-1"),
    ("retention.consumers", "protect"),
    ("retention.max.ms", "-1"),
    ("retention.max.bytes", "-1"),
    ("table", "false"),
];

/// Tombstones stay, and compaction comes no sooner than under Kafka's defaults.
const COMPACT_LATE: [(&str, &str); 4] = [
    ("delete.retention.ms", "-1"),
    ("max.compaction.lag.ms", "9223372036854775807"),
    ("min.cleanable.dirty.ratio", "0.5"),
    ("segment.ms", "604800000"),
];

/// A broker's name for each topic setting that has an effect here.
const SYNONYMS: [(&str, &str); 13] = [
    ("log.cleanup.policy", "cleanup.policy"),
    ("log.retention.ms", "retention.ms"),
    ("log.retention.bytes", "retention.bytes"),
    ("log.segment.bytes", "segment.bytes"),
    ("log.roll.ms", "segment.ms"),
    ("log.index.interval.bytes", "index.interval.bytes"),
    ("log.message.timestamp.type", "message.timestamp.type"),
    ("log.cleaner.delete.retention.ms", "delete.retention.ms"),
    ("log.cleaner.min.compaction.lag.ms", "min.compaction.lag.ms"),
    ("log.cleaner.max.compaction.lag.ms", "max.compaction.lag.ms"),
    ("log.cleaner.min.cleanable.ratio", "min.cleanable.dirty.ratio"),
    ("message.max.bytes", "max.message.bytes"),
    ("compression.type", "compression.type"),
];

pub(crate) struct Settings<'a> {
    metadata: &'a Metadata,
    /// What a topic has unless it says otherwise.
    inherited: Overrides,
}

impl<'a> Settings<'a> {
    pub fn new(metadata: &'a Metadata, node_id: Option<&str>, defaults: &Overrides) -> Self {
        let mut inherited = defaults.clone();
        for broker in [""].into_iter().chain(node_id).filter_map(|id| metadata.broker_settings(id))
        {
            let value =
                |(from, to): &(&str, &str)| Some(((*to).into(), broker.get(*from)?.clone()));
            inherited.extend(SYNONYMS.iter().filter_map(value));
        }
        Self { metadata, inherited }
    }

    /// A topic's own settings, and all that it runs under with them.
    pub fn of(
        &self,
        topic: &str,
        was_compacted: bool,
        notes: &mut Vec<String>,
    ) -> (Overrides, TopicConfig) {
        let mut given = self.inherited.clone();
        given.extend(self.metadata.topic_settings(topic).cloned().unwrap_or_default());
        let (mut overrides, mut config) = (Overrides::new(), TopicConfig::default());
        for (name, value) in &given {
            let setting = canonical(name, value).map(|value| [(name.clone(), value)].into());
            match setting.and_then(|setting| Ok((config.with(&setting)?, setting))) {
                Ok((changed, setting)) => {
                    config = changed;
                    overrides.extend(setting);
                }
                Err(error) => {
                    notes.push(format!("{topic}: {} is left out: {error}", Quoted(name)));
                }
            }
        }
        // Age and size remove nothing under Kafka's other policies.
        let had_other_policy = was_compacted || given.contains_key("cleanup.policy");
        if had_other_policy && !overrides.contains_key("cleanup.policy") {
            overrides.retain(|name, _| !matches!(&**name, "retention.ms" | "retention.bytes"));
            (config.retention_age, config.retention_bytes) = (None, None);
            notes.push(format!(
                "{topic} keeps every record, since its cleanup.policy is not known; if Kafka \
                 compacted it, run `lowwater topic set {topic} cleanup.policy=compact`"
            ));
        }
        let compaction = COMPACT_LATE.into_iter().filter(|_| config.cleanup.compact);
        for (name, value) in Vec::from_iter(KEEP_RECORDS.into_iter().chain(compaction)) {
            let value = overrides.entry(name.into()).or_insert_with(|| value.into());
            config.set(name, value).expect("it is a constant, or was accepted above");
        }
        (overrides, config)
    }
}
