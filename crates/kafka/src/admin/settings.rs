//! Which topic settings are Kafka's too, and what a Kafka broker calls their defaults.

use lowwater_retention::inert_settings;

/// Kafka's topic settings that have an effect here, and their names on a Kafka broker.
const BROKER_NAMES: &[(&str, &str)] = &[
    ("cleanup.policy", "log.cleanup.policy"),
    ("compression.type", "compression.type"),
    ("delete.retention.ms", "log.cleaner.delete.retention.ms"),
    ("flush.messages", "log.flush.interval.messages"),
    ("flush.ms", "log.flush.interval.ms"),
    ("index.interval.bytes", "log.index.interval.bytes"),
    ("max.compaction.lag.ms", "log.cleaner.max.compaction.lag.ms"),
    ("max.message.bytes", "message.max.bytes"),
    ("message.timestamp.after.max.ms", "log.message.timestamp.after.max.ms"),
    ("message.timestamp.before.max.ms", "log.message.timestamp.before.max.ms"),
    ("message.timestamp.difference.max.ms", "log.message.timestamp.difference.max.ms"),
    ("message.timestamp.type", "log.message.timestamp.type"),
    ("min.cleanable.dirty.ratio", "log.cleaner.min.cleanable.ratio"),
    ("min.compaction.lag.ms", "log.cleaner.min.compaction.lag.ms"),
    ("retention.bytes", "log.retention.bytes"),
    ("retention.ms", "log.retention.ms"),
    ("segment.bytes", "log.segment.bytes"),
    ("segment.ms", "log.roll.ms"),
];

/// Kafka 3 has these, and Kafka 4 refuses them.
const GONE_FROM_KAFKA_4: [&str; 3] = [
    "message.downconversion.enable",
    "message.format.version",
    "message.timestamp.difference.max.ms",
];

/// Kafka refuses -1 for these, where it means no limit here.
const NEVER_NEGATIVE_IN_KAFKA: [&str; 4] =
    ["delete.retention.ms", "flush.messages", "flush.ms", "segment.ms"];

pub(super) fn broker_name(name: &'static str) -> &'static str {
    BROKER_NAMES.iter().find(|(topic, _)| *topic == name).map_or(name, |(_, broker)| broker)
}

/// The topic settings that a Kafka tool may know of.
pub(super) fn kafka_names() -> impl Iterator<Item = &'static str> {
    BROKER_NAMES.iter().map(|(name, _)| *name).chain(inert_settings().map(|it| it.name))
}

/// Whether Kafka would refuse a topic's setting, whose value is `given` if the topic has its own.
///
/// Such a setting is described as read-only, which is what makes MirrorMaker leave it out. Otherwise
/// the copy would refuse the whole change, and so lose its retention too.
pub(super) fn is_refused_by_kafka(name: &str, given: Option<&str>) -> bool {
    kafka_names().all(|it| it != name)
        || GONE_FROM_KAFKA_4.contains(&name)
        || (NEVER_NEGATIVE_IN_KAFKA.contains(&name) && given == Some("-1"))
}
