//! Phrases that stay short however many partitions there are.

use std::time::Duration;

use jiff::Timestamp;
use lowwater_api::{Config, Explanation};
use lowwater_retention::units::{format_bytes, format_duration};
use lowwater_retention::{Kind, setting};

const MAX_RANGES: usize = 6;

/// `partition 3`, or `7 partitions (0-5, 9)`. The numbers rise.
pub fn partitions(numbers: &[u32]) -> String {
    if let [only] = numbers {
        return format!("partition {only}");
    }
    let runs = numbers.chunk_by(|a, b| a.checked_add(1) == Some(*b));
    let mut ranges = Vec::from_iter(runs.take(MAX_RANGES + 1).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    }));
    if let Some(last) = ranges.get_mut(MAX_RANGES) {
        *last = "...".into();
    }
    format!("{} partitions ({})", numbers.len(), ranges.join(", "))
}

/// A duration to the second, unless it is shorter.
pub fn span(millis: u64) -> String {
    let rounded = if millis < 1000 { millis } else { millis - millis % 1000 };
    format_duration(Duration::from_millis(rounded))
}

pub fn millis_since(time: i64) -> u64 {
    Timestamp::now().as_millisecond().saturating_sub(time).max(0).unsigned_abs()
}

/// `2026-01-31T09:00:00Z (3d2h ago)`.
pub fn moment(millis: i64) -> String {
    let ago = millis_since(millis);
    match Timestamp::from_second(millis / 1000) {
        Ok(time) => format!("{time} ({} ago)", span(ago)),
        Err(_) => format!("{millis} ms after 1970"),
    }
}

/// When what is due goes.
pub fn next_check(explanation: &Explanation) -> &'static str {
    if explanation.paused { "the first check after the pause" } else { "the next check" }
}

/// A duration or a size as `name=7d`, or `None` if it sets no limit.
pub fn limit(config: &Config, name: &str) -> Option<String> {
    let amount = config.get(name).parse().ok().filter(|it| *it < i64::MAX.unsigned_abs())?;
    Some(match setting(name).ok()?.kind {
        Kind::Bytes => format!("{name}={}", format_bytes(amount)),
        _ => format!("{name}={}", format_duration(Duration::from_millis(amount))),
    })
}

#[cfg(test)]
mod tests {
    use super::partitions;

    #[test]
    fn a_list_of_partitions_stays_short() {
        assert_eq!(partitions(&[3]), "partition 3");
        assert_eq!(partitions(&[0, 1, 2, 9]), "4 partitions (0-2, 9)");
        let even = Vec::from_iter((0..1000).step_by(2));
        assert_eq!(partitions(&even), "500 partitions (0, 2, 4, 6, 8, 10, ...)");
    }
}
