//! Settings of the broker as a whole, and the defaults that it gives to topics.

use std::collections::BTreeMap;
use std::time::Duration;

use lowwater_retention::units::{parse_bytes, parse_duration};
use lowwater_retention::{SettingError, canonical, check_name, setting_names};
use lowwater_state::{ClusterSettings, SettingsRequest};
use lowwater_store::Options;

use crate::OpenError;
use crate::access::AdminSecret;
use crate::topics::{Defaults, MAX_PARTITIONS};

/// How a broker runs.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Set when the journal is shipped to an archive. Up to this much of it is then kept from reuse
    /// until a [`JournalPin`](lowwater_store::JournalPin) lets it go, also across a crash or a restart.
    pub archive_cap_bytes: Option<u64>,
    pub(crate) default_partitions: u32,
    pub(crate) creates_topics: bool,
    pub(crate) retention_check_interval: Duration,
    pub(crate) compaction_memory_bytes: usize,
    pub(crate) max_request_keys: usize,
    pub(crate) max_groups: usize,
    pub(crate) max_transactional_ids: usize,
    pub(crate) max_transaction_timeout: Duration,
    max_connections: Option<usize>,
    pub(crate) memory_budget_bytes: usize,
    pub(crate) scrub_bytes_per_second: u64,
    pub(crate) scrub_interval: Duration,
    pub(crate) checkpoint_bytes: u64,
    pub(crate) checkpoint_interval: Duration,
    pub(crate) journal_cap_bytes: u64,
    pub(crate) groups: lowwater_coordinator::Config,
    /// `None` asks for the built-in default.
    topic_defaults: BTreeMap<String, Option<String>>,
    pub(crate) admin_secret: Option<AdminSecret>,
    requires_sign_in: Option<bool>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            archive_cap_bytes: None,
            default_partitions: 1,
            creates_topics: true,
            retention_check_interval: Duration::from_secs(10),
            compaction_memory_bytes: 128 << 20,
            max_request_keys: 4_000_000,
            max_groups: 10_000,
            max_transactional_ids: 100_000,
            // Flink's exactly-once sink asks for this much.
            max_transaction_timeout: Duration::from_secs(60 * 60),
            max_connections: None,
            memory_budget_bytes: 256 << 20,
            scrub_bytes_per_second: 8 << 20,
            scrub_interval: Duration::from_secs(7 * 24 * 60 * 60),
            checkpoint_bytes: 256 << 20,
            checkpoint_interval: Duration::from_secs(60),
            journal_cap_bytes: 1 << 30,
            groups: lowwater_coordinator::Config::default(),
            topic_defaults: BTreeMap::new(),
            admin_secret: None,
            requires_sign_in: None,
        }
    }
}

struct Row {
    name: &'static str,
    takes: &'static str,
    parse: fn(&mut Settings, &str) -> Option<()>,
    print: fn(&Settings) -> String,
}

const INTERVAL: &str = "a duration above zero, such as 500ms or 10s";

fn interval(text: &str) -> Option<Duration> {
    parse_duration(text).ok().filter(|interval| !interval.is_zero())
}

const COUNT: &str = "a whole number above zero";

fn count(text: &str) -> Option<usize> {
    text.parse().ok().filter(|count| *count > 0)
}

const GROUP_TIME: &str = "a duration of at most 24d, such as 3s";

/// Kafka's clients give their timeouts as 31 bits of milliseconds.
fn group_time(text: &str) -> Option<Duration> {
    parse_duration(text).ok().filter(|time| i32::try_from(time.as_millis()).is_ok())
}

const ROWS: &[Row] = &[
    Row {
        name: "num.partitions",
        takes: "a whole number from 1 to 10000",
        parse: |settings, text| {
            let count = text.parse().ok().filter(|count| (1..=MAX_PARTITIONS).contains(count));
            count.map(|count| settings.default_partitions = count)
        },
        print: |settings| settings.default_partitions.to_string(),
    },
    Row {
        name: "auto.create.topics.enable",
        takes: "true or false",
        parse: |settings, text| text.parse().ok().map(|it| settings.creates_topics = it),
        print: |settings| settings.creates_topics.to_string(),
    },
    Row {
        name: "log.retention.check.interval.ms",
        takes: INTERVAL,
        parse: |settings, text| interval(text).map(|it| settings.retention_check_interval = it),
        print: |settings| settings.retention_check_interval.as_millis().to_string(),
    },
    Row {
        name: "log.cleaner.dedupe.buffer.size",
        takes: "a size from 1KiB to 2GiB, such as 128MiB",
        parse: |settings, text| {
            let bytes = parse_bytes(text).ok().filter(|bytes| (1 << 10..=2 << 30).contains(bytes));
            bytes.map(|bytes| settings.compaction_memory_bytes = bytes as usize)
        },
        print: |settings| settings.compaction_memory_bytes.to_string(),
    },
    Row {
        name: "group.initial.rebalance.delay.ms",
        takes: GROUP_TIME,
        parse: |settings, text| group_time(text).map(|it| settings.groups.initial_delay = it),
        print: |settings| settings.groups.initial_delay.as_millis().to_string(),
    },
    Row {
        name: "group.min.session.timeout.ms",
        takes: GROUP_TIME,
        parse: |settings, text| group_time(text).map(|it| settings.groups.min_session_timeout = it),
        print: |settings| settings.groups.min_session_timeout.as_millis().to_string(),
    },
    Row {
        name: "group.max.session.timeout.ms",
        takes: GROUP_TIME,
        parse: |settings, text| group_time(text).map(|it| settings.groups.max_session_timeout = it),
        print: |settings| settings.groups.max_session_timeout.as_millis().to_string(),
    },
    Row {
        name: "idempotency.max.keys",
        takes: COUNT,
        parse: |settings, text| count(text).map(|it| settings.max_request_keys = it),
        print: |settings| settings.max_request_keys.to_string(),
    },
    Row {
        name: "max.groups",
        takes: COUNT,
        parse: |settings, text| count(text).map(|it| settings.max_groups = it),
        print: |settings| settings.max_groups.to_string(),
    },
    Row {
        name: "max.transactional.ids",
        takes: COUNT,
        parse: |settings, text| count(text).map(|it| settings.max_transactional_ids = it),
        print: |settings| settings.max_transactional_ids.to_string(),
    },
    Row {
        name: "transaction.max.timeout.ms",
        takes: INTERVAL,
        parse: |settings, text| interval(text).map(|it| settings.max_transaction_timeout = it),
        print: |settings| settings.max_transaction_timeout.as_millis().to_string(),
    },
    Row {
        name: "max.connections",
        takes: "auto, or a whole number above zero",
        parse: |settings, text| {
            let limit = if text == "auto" { Some(None) } else { count(text).map(Some) };
            limit.map(|it| settings.max_connections = it)
        },
        print: |settings| settings.max_connections.map_or("auto".into(), |it| it.to_string()),
    },
    Row {
        name: "memory.budget.bytes",
        takes: "a size, such as 256MiB",
        parse: |settings, text| {
            let bytes = parse_bytes(text).ok().and_then(|bytes| bytes.try_into().ok());
            bytes.map(|bytes| settings.memory_budget_bytes = bytes)
        },
        print: |settings| settings.memory_budget_bytes.to_string(),
    },
    Row {
        name: "scrub.bytes.per.second",
        takes: "a size such as 8MiB, or 0 for no scrub",
        parse: |settings, text| {
            parse_bytes(text).ok().map(|it| settings.scrub_bytes_per_second = it)
        },
        print: |settings| settings.scrub_bytes_per_second.to_string(),
    },
    Row {
        name: "scrub.interval.ms",
        takes: INTERVAL,
        parse: |settings, text| interval(text).map(|it| settings.scrub_interval = it),
        print: |settings| settings.scrub_interval.as_millis().to_string(),
    },
    Row {
        name: "checkpoint.bytes",
        takes: "a size of 1KiB or more, such as 256MiB",
        parse: |settings, text| {
            let bytes = parse_bytes(text).ok().filter(|bytes| *bytes >= 1024);
            bytes.map(|bytes| settings.checkpoint_bytes = bytes)
        },
        print: |settings| settings.checkpoint_bytes.to_string(),
    },
    Row {
        name: "checkpoint.interval.ms",
        takes: INTERVAL,
        parse: |settings, text| interval(text).map(|it| settings.checkpoint_interval = it),
        print: |settings| settings.checkpoint_interval.as_millis().to_string(),
    },
    Row {
        name: "cluster.journal.cap.bytes",
        takes: "a size of 64KiB or more, such as 1GiB",
        parse: |settings, text| {
            let bytes = parse_bytes(text).ok().filter(|bytes| *bytes >= 64 << 10);
            bytes.map(|bytes| settings.journal_cap_bytes = bytes)
        },
        print: |settings| settings.journal_cap_bytes.to_string(),
    },
];

impl Settings {
    /// What they ask of the settings that are stored with the data.
    pub(crate) fn request(&self) -> SettingsRequest {
        let Self { topic_defaults, requires_sign_in, .. } = self;
        SettingsRequest {
            topic_defaults: topic_defaults.clone(),
            requires_sign_in: *requires_sign_in,
        }
    }

    /// Refuses defaults that do not go with each other, before a directory is made for them.
    pub(crate) fn check_topic_defaults(&self, replicas: usize) -> Result<(), OpenError> {
        let given = ClusterSettings::default().with(&self.request()).topic_defaults;
        let config = Defaults(given.clone()).config(&BTreeMap::new());
        config
            .and_then(|it| it.check_effect(&given, &BTreeMap::new(), replicas))
            .map_err(OpenError::Defaults)
    }

    pub(crate) fn store_options(&self) -> Options {
        Options {
            checkpoint_bytes: self.checkpoint_bytes,
            checkpoint_interval: self.checkpoint_interval,
            memory_bytes: self.memory_limits().unwritten_bytes as u64,
            archive_cap_bytes: self.archive_cap_bytes,
        }
    }

    /// Changes a broker setting for this run, or the default of a topic setting. A default is stored
    /// with the data, and stays until it is set again or [reset](Self::reset).
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), SettingError> {
        if let Some(row) = ROWS.iter().find(|row| row.name == name) {
            return (row.parse)(self, value.trim()).ok_or_else(|| SettingError::Invalid {
                name: name.to_owned(),
                value: value.to_owned(),
                expected: row.takes.to_owned(),
            });
        }
        let known = || ROWS.iter().map(|row| row.name).chain(setting_names());
        check_name(name).map_err(|_| SettingError::unknown(name, known()))?;
        self.topic_defaults.insert(name.to_owned(), Some(canonical(name, value)?));
        Ok(())
    }

    /// Puts a topic setting's default back to the built-in one.
    pub fn reset(&mut self, name: &str) -> Result<(), SettingError> {
        if ROWS.iter().any(|row| row.name == name) {
            let fault = format!("{name} is not stored, so it needs no reset; leave it out");
            return Err(SettingError::Conflict(fault));
        }
        check_name(name)?;
        self.topic_defaults.insert(name.to_owned(), None);
        Ok(())
    }

    /// Turns authentication on, with this secret for the user `admin`. Only hashes of it are kept,
    /// and only in memory. The data needs sign-in from then on, with or without this call.
    pub fn set_admin_token(&mut self, token: &str) {
        (self.admin_secret, self.requires_sign_in) = (Some(AdminSecret::new(token)), Some(true));
    }

    /// Turns authentication off for data that has needed it. Its users are kept.
    pub fn disable_sign_in(&mut self) {
        (self.admin_secret, self.requires_sign_in) = (None, Some(false));
    }

    /// How many connections the protocols may have together. `None` leaves it to the program.
    pub fn max_connections(&self) -> Option<usize> {
        self.max_connections
    }

    /// Every broker setting, in its base unit.
    pub fn entries(&self) -> impl Iterator<Item = (&'static str, String)> {
        ROWS.iter().map(|row| (row.name, (row.print)(self)))
    }
}

impl Settings {
    /// The parts of `memory.budget.bytes`.
    pub fn memory_limits(&self) -> MemoryLimits {
        let eighth = self.memory_budget_bytes / 8;
        MemoryLimits {
            in_transit_bytes: 2 * eighth,
            unwritten_bytes: eighth,
            allocator_bytes: eighth,
        }
    }
}

/// How `memory.budget.bytes` is divided. What is left over covers the batches that are made from
/// a request while it is still kept, and the gaps between blocks.
#[derive(Clone, Copy, Debug)]
pub struct MemoryLimits {
    /// Requests and pages of records, as they travel. The other pools are fractions of this.
    pub in_transit_bytes: usize,
    /// Records on their way to the journal and the segments.
    pub unwritten_bytes: usize,
    /// Freed memory that the allocator may keep for reuse.
    pub allocator_bytes: usize,
}
