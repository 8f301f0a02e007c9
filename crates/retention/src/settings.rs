//! The table of topic settings. Each has one row, which gives its name, its field in
//! [`TopicConfig`], the form of its value and its meaning.

use lowwater_record::Compression;

use crate::value::{Count, Form, Globs, Limit, MOST, Millis, Policy, Ratio, Size, Switch, Words};
use crate::{Consumers, Durability, MaxAction, SettingError, TopicConfig, inert_settings};

/// What sort of value a setting takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Milliseconds.
    Duration,
    /// Bytes.
    Bytes,
    /// A whole number.
    Count,
    /// A number from 0 to 1.
    Ratio,
    /// `true` or `false`.
    Boolean,
    /// One of a few words.
    Word,
    /// A comma-separated list.
    List,
}

/// The definition of one topic setting.
#[derive(Debug)]
pub struct Setting {
    /// The name that users type.
    pub name: &'static str,
    /// Its meaning, in one line.
    pub description: &'static str,
    /// What sort of value it takes.
    pub kind: Kind,
    pub(crate) parse: fn(&mut TopicConfig, &str) -> Result<(), String>,
    pub(crate) print: fn(&TopicConfig) -> String,
}

impl Setting {
    pub(crate) fn read(&self, config: &TopicConfig) -> String {
        (self.print)(config)
    }

    pub(crate) fn write(&self, config: &mut TopicConfig, value: &str) -> Result<(), SettingError> {
        (self.parse)(config, value.trim()).map_err(|expected| SettingError::Invalid {
            name: self.name.to_owned(),
            value: value.to_owned(),
            expected,
        })
    }
}

/// Every topic setting that has an effect, related ones together.
pub fn settings() -> impl Iterator<Item = &'static Setting> {
    SETTINGS.iter()
}

/// The name of every topic setting.
pub fn setting_names() -> impl Iterator<Item = &'static str> {
    settings().chain(inert_settings()).map(|setting| setting.name)
}

/// The setting of this name.
pub fn setting(name: &str) -> Result<&'static Setting, SettingError> {
    settings()
        .chain(inert_settings())
        .find(|setting| setting.name == name)
        .ok_or_else(|| SettingError::unknown(name, setting_names()))
}

/// Refuses a name that no topic setting has.
pub fn check_name(name: &str) -> Result<(), SettingError> {
    setting(name).map(drop)
}

/// `value` as the setting prints it: `7d` becomes `604800000`.
pub fn canonical(name: &str, value: &str) -> Result<String, SettingError> {
    let setting = setting(name)?;
    let mut config = TopicConfig::default();
    setting.write(&mut config, value)?;
    Ok(setting.read(&config))
}

/// `value` as a topic keeps it: as it was written if Kafka takes it so, and else [`canonical`].
/// Tools such as Terraform compare what they read back with what they wrote.
pub fn as_stored(name: &str, value: &str) -> Result<String, SettingError> {
    const LONGEST: usize = 64;
    let canonical = canonical(name, value)?;
    let is_kafkas = match setting(name)?.kind {
        Kind::Duration | Kind::Bytes | Kind::Count => value.parse::<u64>().is_ok(),
        Kind::Ratio | Kind::Boolean => true,
        Kind::List => !value.contains(char::is_uppercase),
        Kind::Word => false,
    };
    let is_plain = value.len() <= LONGEST && !value.contains(char::is_control);
    Ok(if is_kafkas && is_plain { value.to_owned() } else { canonical })
}

pub(crate) const fn kind_of<F: Form>(_: &F) -> Kind {
    F::KIND
}

macro_rules! table {
    ($($name:literal, $field:ident, $form:expr, $description:literal;)*) => {
        &[$(Setting {
            name: $name,
            description: $description,
            kind: kind_of(&$form),
            parse: |config, text| {
                config.$field = $form.parse(text).ok_or_else(|| $form.expected())?;
                Ok(())
            },
            print: |config| $form.print(&config.$field),
        }),*]
    };
}

/// Index entries and batch lengths hold positions as 32-bit signed numbers.
const MAX_POSITION: u64 = i32::MAX as u64;
/// The least that Kafka 3 takes. It gives each batch a segment of its own.
const MIN_SEGMENT_BYTES: u64 = 14;
const AGE_LIMIT: Limit<Millis> = Limit::new(Millis(0));
const TIME_LIMIT: Limit<Millis> = Limit::printed_as_max(Millis(0));
const SIZE_LIMIT: Limit<Size> = Limit::new(Size(0..=MOST));

const DURABILITIES: Words<Durability> = Words(&[
    ("fsync", Durability::Fsync),
    ("interval", Durability::Interval),
    ("os", Durability::Os),
]);
const CODECS: Words<Option<Compression>> = Words(&[
    ("producer", None),
    ("uncompressed", Some(Compression::None)),
    ("gzip", Some(Compression::Gzip)),
    ("snappy", Some(Compression::Snappy)),
    ("lz4", Some(Compression::Lz4)),
    ("zstd", Some(Compression::Zstd)),
]);
const TIMESTAMP_TYPES: Words<bool> = Words(&[("CreateTime", false), ("LogAppendTime", true)]);
const CONSUMER_MODES: Words<Consumers> = Words(&[
    ("protect", Consumers::Protect),
    ("drain", Consumers::Drain),
    ("ignore", Consumers::Ignore),
]);
const MAX_ACTIONS: Words<MaxAction> =
    Words(&[("drop", MaxAction::Drop), ("reject", MaxAction::Reject)]);

static SETTINGS: &[Setting] = table! {
    "durability", durability, DURABILITIES,
        "How safe a record is when its producer gets the reply.";
    "flush.ms", flush_interval, AGE_LIMIT,
        "With durability=interval, the longest that a record stays unsynced.";
    "flush.messages", flush_messages, Limit::new(Count),
        "With durability=interval, how many unsynced records start a sync.";
    "segment.bytes", segment_bytes, Size(MIN_SEGMENT_BYTES..=MAX_POSITION),
        "The size at which a segment rolls.";
    "segment.ms", segment_age, Limit::new(Millis(1)),
        "The age at which a segment rolls.";
    "index.interval.bytes", index_interval_bytes, Size(0..=MAX_POSITION),
        "How many bytes of log lie between index entries.";
    "max.message.bytes", max_message_bytes, Size(1..=MAX_POSITION),
        "The largest batch, and so the largest record.";
    "compression.type", compression, CODECS,
        "The codec that batches are stored in; producer keeps what was sent.";
    "message.timestamp.type", log_append_time, TIMESTAMP_TYPES,
        "Whether a record carries its producer's time or the broker's.";
    "message.timestamp.before.max.ms", max_timestamp_before, TIME_LIMIT,
        "With CreateTime, how far a record's timestamp may lie before the broker's time.";
    "message.timestamp.after.max.ms", max_timestamp_after, TIME_LIMIT,
        "With CreateTime, how far a record's timestamp may lie after the broker's time.";
    "message.timestamp.difference.max.ms", max_timestamp_difference, TIME_LIMIT,
        "The limit for whichever of those two has none.";
    "cleanup.policy", cleanup, Policy,
        "Whether old data is deleted, compacted by key, or both.";
    "retention.ms", retention_age, AGE_LIMIT,
        "The age past which data may go.";
    "retention.bytes", retention_bytes, SIZE_LIMIT,
        "The size of a partition past which its oldest data may go.";
    "retention.consumers", consumers, CONSUMER_MODES,
        "Whether groups hold what they have not read, and whether what all have read goes.";
    "retention.min.ms", min_age, AGE_LIMIT,
        "How long a record is kept for replay, unless a hard cap or compaction removes it.";
    "retention.consumer.idle.ms", consumer_idle, AGE_LIMIT,
        "How long a group may have unread records without moving before it stops holding data.";
    "retention.consumers.exclude", excluded_groups, Globs,
        "Patterns of groups that hold nothing.";
    "retention.max.ms", max_age, AGE_LIMIT,
        "The age at which data goes, whoever holds it.";
    "retention.max.bytes", max_bytes, SIZE_LIMIT,
        "The size that a partition may not pass, whoever holds its data.";
    "retention.max.action", max_action, MAX_ACTIONS,
        "At retention.max.bytes, whether to drop the oldest data or reject writes.";
    "delete.retention.ms", tombstone_age, AGE_LIMIT,
        "How long compaction keeps a tombstone.";
    "min.compaction.lag.ms", min_compaction_lag, Millis(0),
        "How long a record is safe from compaction.";
    "max.compaction.lag.ms", max_compaction_lag, Limit::printed_as_max(Millis(1)),
        "The longest that a record waits for compaction, whoever holds it.";
    "min.cleanable.dirty.ratio", min_dirty_ratio, Ratio,
        "The share of a partition that must be uncompacted before compaction starts.";
    "table", table, Switch,
        "Whether to keep an index of keys. Needs cleanup.policy=compact.";
};
