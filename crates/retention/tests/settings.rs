//! Settings, units and patterns as users write them.

use std::time::Duration;

use lowwater_retention::units::{
    UnitError, format_bytes, format_duration, parse_bytes, parse_duration,
};
use lowwater_retention::{Overrides, Patterns, SettingError, TopicConfig, canonical, check_name};

fn overrides(pairs: &[(&str, &str)]) -> Overrides {
    pairs.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

#[test]
fn durations_are_read_exactly() {
    for (text, millis) in [
        ("0", 0),
        ("250", 250),
        ("1.5h", 5_400_000),
        ("1h30m", 5_400_000),
        (" 1h 30 min ", 5_400_000),
        ("7 days", 604_800_000),
        ("1W", 604_800_000),
        (".001s", 1),
        ("4.35s", 4350),
        ("9223372036854775807", i64::MAX as u64),
    ] {
        assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
    }
    for text in ["", "-1", "h", "1h30", "1 2", "1.5", "1..5s", "0.0001s", "1M", "1GB", "1é", "1e3"]
    {
        assert_eq!(parse_duration(text), Err(UnitError::NotADuration(text.into())));
    }
}

#[test]
fn sizes_are_read_exactly() {
    for (text, bytes) in [
        ("4096", 4096),
        ("1GB", 1_000_000_000),
        ("512MiB", 512 << 20),
        ("1.5 kib", 1536),
        ("2Gi", 2 << 30),
        ("1.1KiB", 1126),
    ] {
        assert_eq!(parse_bytes(text), Ok(bytes), "{text}");
    }
    for text in ["", "-1", "GB", "1.5", "5m", "7d", "1GB 1MB", "."] {
        assert_eq!(parse_bytes(text), Err(UnitError::NotASize(text.into())));
    }
}

#[test]
fn amounts_that_overflow_are_refused() {
    for text in ["9223372036854775808", "9223372036854775807ms1ms", &"9".repeat(500)] {
        assert!(matches!(parse_duration(text), Err(UnitError::TooLarge(_))), "{text}");
    }
    assert!(matches!(parse_bytes("8192PiB"), Err(UnitError::TooLarge(_))));
}

#[test]
fn amounts_print_for_people() {
    let durations = [0, 250, 5_400_000, 604_800_000, 86_400_001, 90_061_000];
    let printed = durations.map(|millis| format_duration(Duration::from_millis(millis)));
    assert_eq!(printed, ["0s", "250ms", "1h30m", "7d", "1d", "1d1h"]);
    let printed = [0, 1023, 1536, 1 << 30, u64::MAX].map(format_bytes);
    assert_eq!(printed, ["0B", "1023B", "1.5KiB", "1GiB", "15.9EiB"]);
}

#[test]
fn values_come_back_in_base_units() {
    for (name, value, printed) in [
        ("retention.ms", "7d", "604800000"),
        ("retention.ms", " -1 ", "-1"),
        ("segment.bytes", "1KiB", "1024"),
        ("cleanup.policy", "delete, compact", "compact,delete"),
        ("message.timestamp.type", "logappendtime", "LogAppendTime"),
        ("compression.type", "uncompressed", "uncompressed"),
        ("max.compaction.lag.ms", "-1", "9223372036854775807"),
        ("min.cleanable.dirty.ratio", "-0.0", "0"),
        ("retention.consumers.exclude", " a* , ,b", "a*,b"),
        ("table", "TRUE", "true"),
    ] {
        assert_eq!(canonical(name, value).as_deref(), Ok(printed), "{name}={value}");
    }
}

#[test]
fn a_bad_value_is_refused_and_changes_nothing() {
    let mut config = TopicConfig::default();
    for (name, value) in [
        ("segment.bytes", "13"),
        ("min.insync.replicas", "0"),
        ("preallocate", "maybe"),
        ("segment.bytes", "2GiB"),
        ("segment.ms", "0"),
        ("retention.ms", "-2"),
        ("flush.messages", "0"),
        ("durability", "always"),
        ("cleanup.policy", ""),
        ("min.cleanable.dirty.ratio", "NaN"),
        ("retention.consumers.exclude", "a\u{1b}b"),
    ] {
        let message = config.set(name, value).unwrap_err().to_string();
        assert!(
            message.starts_with(&format!("{name} cannot be {value:?}; it takes ")),
            "{message}"
        );
    }
    assert_eq!(config, TopicConfig::default());
}

#[test]
fn an_unknown_name_comes_with_the_nearest_one_if_that_is_close() {
    for (name, nearest) in [
        ("retension.ms", "retention.ms"),
        ("RETENTION_BYTES", "retention.bytes"),
        ("log.segment.bytes", "segment.bytes"),
        ("compression", "compression.type"),
        ("retention.consumer", "retention.consumers"),
    ] {
        let nearest = Some(nearest);
        assert_eq!(check_name(name), Err(SettingError::Unknown { name: name.into(), nearest }));
    }
    for name in ["confluent.value.schema.validation", "colour", "x", "", "segment.zzzzzzzz"] {
        let message = check_name(name).unwrap_err().to_string();
        assert!(message.ends_with("check the name, or leave it out"), "{message}");
    }
    assert!(check_name(&"é".repeat(1 << 20)).unwrap_err().to_string().len() < 300);
}

#[test]
fn settings_that_do_not_go_together_are_refused() {
    let with = |pairs| TopicConfig::default().with(&overrides(pairs));
    assert!(matches!(with(&[("table", "true")]), Err(SettingError::Conflict(_))));
    assert!(with(&[("table", "true"), ("cleanup.policy", "compact")]).unwrap().table);
    let lags = with(&[("min.compaction.lag.ms", "2h"), ("max.compaction.lag.ms", "1h")]);
    assert!(matches!(lags, Err(SettingError::Conflict(_))));
}

#[test]
fn every_printed_value_reads_back_the_same() {
    let defaults = TopicConfig::default();
    let all = defaults.entries().map(|(name, value)| (name.to_owned(), value)).collect();
    assert_eq!(defaults.with(&all), Ok(defaults));
}

#[test]
fn only_changed_settings_are_stored() {
    let changed = overrides(&[("retention.ms", "-1"), ("durability", "os"), ("flush.ms", "1s")]);
    let config = TopicConfig::default().with(&changed).unwrap();
    let stored = serde_json::to_string(&config).unwrap();
    assert_eq!(stored, r#"{"durability":"os","retention.ms":"-1"}"#);
    assert_eq!(serde_json::from_str::<TopicConfig>(&stored).unwrap(), config);
}

#[test]
fn a_setting_with_no_effect_is_kept_and_shown_once_given() {
    let shown = |config: &TopicConfig| config.entries().find(|it| it.0 == "min.insync.replicas");
    let config = TopicConfig::default().with(&overrides(&[("min.insync.replicas", "2")])).unwrap();
    assert_eq!(shown(&config).unwrap().1, "2");
    assert_eq!(shown(&TopicConfig::default()), None);
    let stored = serde_json::to_string(&config).unwrap();
    assert_eq!(serde_json::from_str::<TopicConfig>(&stored).unwrap(), config);
    for setting in lowwater_retention::inert_settings() {
        let default = TopicConfig::default().get(setting.name).unwrap();
        assert_eq!(canonical(setting.name, &default), Ok(default));
    }
}

#[test]
fn a_pattern_matches_whole_names() {
    for (patterns, name, matches) in [
        ("", "", false),
        ("*", "", true),
        ("a", "ab", false),
        ("x,a*", "ab", true),
        ("a*a", "a", false),
        ("a*b*c", "abxbc", true),
        ("a*b*b", "ab", false),
        ("*b*a*", "ab", false),
        ("**é", "café", true),
    ] {
        assert_eq!(Patterns::new(patterns).matches(name), matches, "{patterns} on {name}");
    }
    assert!(!Patterns::new(&format!("{}b*", "*a".repeat(500))).matches(&"a".repeat(5000)));
}
