//! Why a partition keeps what it does. Partitions that are alike get the same sentence.

use super::words;
use lowwater_api::{Config, Explanation, PartitionExplanation};

/// The settings that decide what goes, as they would be typed.
pub fn policy(config: &Config) -> String {
    let word = |name| Some(format!("{name}={}", config.get(name)));
    let settings = [
        word("cleanup.policy"),
        words::limit(config, "retention.ms").filter(|_| config.deletes()),
        words::limit(config, "retention.bytes").filter(|_| config.deletes()),
        word("retention.consumers"),
    ];
    Vec::from_iter(settings.into_iter().flatten()).join(" ")
}

pub fn hard_caps(config: &Config) -> String {
    let action = match config.get("retention.max.action") {
        "reject" => "at which writes are refused",
        _ => "at which the oldest data goes",
    };
    let size = words::limit(config, "retention.max.bytes").map(|cap| format!("{cap}, {action}"));
    let caps = Vec::from_iter(words::limit(config, "retention.max.ms").into_iter().chain(size));
    if caps.is_empty() { "none".into() } else { caps.join("; ") }
}

pub fn of(partition: &PartitionExplanation, explanation: &Explanation) -> Vec<String> {
    let (config, check) = (&explanation.config, words::next_check(explanation));
    let mut reasons = Vec::new();
    let rule = partition.wanted.as_ref().map(|cut| match &*cut.by {
        "retention.consumers" => "retention.consumers=drain".to_owned(),
        by => words::limit(config, by).unwrap_or_else(|| by.to_owned()),
    });
    if partition.is_due() {
        reasons.push(match &rule {
            Some(rule) => format!("Due: {check} removes data under {rule}"),
            None => format!("Due: {check} frees segments below the low-water mark"),
        });
    }
    if let (Some(rule), Some(hold)) = (&rule, &partition.held_by) {
        let which = if hold.group().is_some() {
            "that a group has not read"
        } else {
            "of a transaction that is still open"
        };
        reasons.push(format!("Held: {rule} would remove records {which}"));
    } else if partition.low_water_mark == partition.high_water_mark {
        reasons.push("Empty: there are no records".into());
    } else if partition.next_low_water_mark < partition.high_water_mark {
        reasons.extend(draining(partition, config));
        reasons.extend(limits(partition, config));
    }
    reasons.extend(compaction(partition, config, check));
    reasons
}

fn draining(partition: &PartitionExplanation, config: &Config) -> Option<String> {
    let slowest = partition.counted_groups().map(|reader| reader.offset).min();
    config.drains().then(|| match (slowest, words::limit(config, "retention.min.ms")) {
        (None, _) => "No group: drain removes nothing until a group subscribes and reads".into(),
        (Some(offset), _) if offset <= partition.next_low_water_mark => {
            "Unread: drain keeps what any group has yet to read".into()
        }
        (_, Some(replay)) => format!("Replay: all groups have read it, and {replay} keeps it"),
        (_, None) => "Replay: all groups have read it, and retention.min.ms=-1 keeps it".into(),
    })
}

fn limits(partition: &PartitionExplanation, config: &Config) -> Vec<String> {
    if !config.deletes() {
        return vec!["By key: cleanup.policy=compact keeps each key's latest value".into()];
    }
    let window = config.get("retention.min.ms");
    let is_within =
        |at| window.parse().map_or(true, |window: u64| words::millis_since(at) < window);
    if config.drains() && partition.oldest_appended_at.is_some_and(is_within) {
        let window =
            words::limit(config, "retention.min.ms").unwrap_or("retention.min.ms=-1".into());
        return vec![format!("Too young: under drain, only a hard cap comes before {window}")];
    }
    let age = words::limit(config, "retention.ms");
    let age = age.map(|age| format!("Too young: the oldest segment has records within {age}"));
    let size = words::limit(config, "retention.bytes");
    let size = size.map(|size| format!("Within size: no whole segment lies beyond {size}"));
    if age.is_none() && size.is_none() {
        return vec!["No limit: retention.ms and retention.bytes are both -1".into()];
    }
    age.into_iter().chain(size).collect()
}

fn compaction(partition: &PartitionExplanation, config: &Config, check: &str) -> Option<String> {
    let status = partition.compaction.as_ref()?;
    let clean_until = status.clean_until.max(partition.low_water_mark);
    let is_held = partition.groups.iter().any(|it| it.is_holding() && it.offset <= clean_until);
    Some(match &status.error {
        Some(error) => format!("Compaction failed: {error:?}"),
        None if status.due => format!("Compaction is due at {check}"),
        None if clean_until >= partition.high_water_mark => "Compaction is up to date".into(),
        None if is_held => "Compaction waits for a group to read on".into(),
        None => format!(
            "Compaction waits for a segment to roll, for min.cleanable.dirty.ratio={} or for {}",
            config.get("min.cleanable.dirty.ratio"),
            words::limit(config, "min.compaction.lag.ms").unwrap_or("min.compaction.lag.ms".into()),
        ),
    })
}
