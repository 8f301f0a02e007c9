//! Durations and sizes as people write them: `7d`, `1h30m`, `1.5 hours`, `512MiB`, `1GB`.
//!
//! - A bare number is milliseconds or bytes.
//! - Arithmetic is on integers. What is left below one millisecond or byte is dropped, but an
//!   amount that is not zero never becomes zero.
//! - Every result fits in an `i64`, as Kafka's settings do.

use std::time::Duration;

use crate::error::Quoted;

const SECOND: u64 = 1000;
const MINUTE: u64 = 60 * SECOND;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;

/// Text that is not a duration or a size.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnitError {
    /// The text is not a duration.
    #[error(
        "{} is not a duration; give whole milliseconds, or a number with ms, s, m, h, d or w, such as 90s or 1h30m",
        Quoted(.0)
    )]
    NotADuration(String),
    /// The text is not a size.
    #[error(
        "{} is not a size; give whole bytes, or a number with a unit, such as 512MiB or 1GB",
        Quoted(.0)
    )]
    NotASize(String),
    /// The amount does not fit in 63 bits.
    #[error("{} is too large; the most is {} milliseconds or bytes", Quoted(.0), i64::MAX)]
    TooLarge(String),
}

/// Reads a duration: milliseconds, or one or more numbers with units.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let malformed = || UnitError::NotADuration(text.to_owned());
    let mut rest = text.trim();
    let mut millis = 0u128;
    let mut is_first = true;
    loop {
        let (number, unit, after) = split_term(rest);
        let is_bare = unit.is_empty() && is_first && after.is_empty();
        let scale = if is_bare { Some(1) } else { millis_in(unit) };
        let term = scale.and_then(|scale| scaled(number, scale)).ok_or_else(malformed)?;
        millis = millis.saturating_add(term);
        if after.is_empty() {
            return within_i64(millis, text).map(Duration::from_millis);
        }
        (rest, is_first) = (after, false);
    }
}

/// Reads a size: bytes, or a number with a decimal (`GB`) or binary (`GiB`) unit.
pub fn parse_bytes(text: &str) -> Result<u64, UnitError> {
    let (number, unit, after) = split_term(text.trim());
    let bytes = bytes_in(unit).filter(|_| after.is_empty()).and_then(|scale| scaled(number, scale));
    within_i64(bytes.ok_or_else(|| UnitError::NotASize(text.to_owned()))?, text)
}

/// A duration for people, in its largest unit and the next: `7d`, `1h30m`, `250ms`.
pub fn format_duration(duration: Duration) -> String {
    const UNITS: [(&str, u64); 5] =
        [("d", DAY), ("h", HOUR), ("m", MINUTE), ("s", SECOND), ("ms", 1)];
    let mut left = duration.as_millis();
    let total = left;
    let mut text = String::new();
    for (unit, scale) in UNITS.iter().skip_while(|(_, scale)| total < (*scale).into()).take(2) {
        let count = left / u128::from(*scale);
        left %= u128::from(*scale);
        if count > 0 {
            text += &format!("{count}{unit}");
        }
    }
    if text.is_empty() { "0s".to_owned() } else { text }
}

/// A size for people, rounded down to one decimal: `900B`, `1.5KiB`, `1GiB`.
pub fn format_bytes(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.checked_ilog2().unwrap_or(0) / 10;
    let tenths = (u128::from(bytes) * 10) >> (10 * power);
    let unit = UNITS[power as usize];
    match (tenths / 10, tenths % 10) {
        (whole, 0) => format!("{whole}{unit}"),
        (whole, tenth) => format!("{whole}.{tenth}{unit}"),
    }
}

/// Splits off the leading number and its unit, and returns them with what follows.
fn split_term(text: &str) -> (&str, &str, &str) {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = &text[..text.len() - rest.len()];
    let rest = rest.trim_start();
    let after = rest.trim_start_matches(|c: char| c.is_ascii_alphabetic());
    (number, &rest[..rest.len() - after.len()], after.trim_start())
}

fn millis_in(unit: &str) -> Option<u64> {
    // Elsewhere `M` often means a month, and a minute in its place would delete data early.
    if unit == "M" {
        return None;
    }
    Some(match unit.to_ascii_lowercase().as_str() {
        "ms" | "msec" | "millis" | "millisecond" | "milliseconds" => 1,
        "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => MINUTE,
        "h" | "hr" | "hrs" | "hour" | "hours" => HOUR,
        "d" | "day" | "days" => DAY,
        "w" | "week" | "weeks" => 7 * DAY,
        _ => return None,
    })
}

/// A lone `K`, `M` or `G` is refused: it is decimal in some tools and binary in others.
fn bytes_in(unit: &str) -> Option<u64> {
    let unit = unit.to_ascii_lowercase();
    if matches!(unit.as_str(), "" | "b" | "byte" | "bytes") {
        return Some(1);
    }
    let (prefix, suffix) = unit.split_at_checked(1)?;
    let power = "kmgtp".find(prefix)? as u32 + 1;
    match suffix {
        "b" => Some(1000u64.pow(power)),
        "i" | "ib" => Some(1024u64.pow(power)),
        _ => None,
    }
}

/// `number`, a run of digits and points, times `scale`. Saturates when it is too large.
fn scaled(number: &str, scale: u64) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if (whole.is_empty() && fraction.is_empty()) || fraction.contains('.') {
        return None;
    }
    let scale = u128::from(scale);
    let digit = |byte: u8| u128::from(byte - b'0');
    let whole = whole.bytes().fold(0u128, |n, d| n.saturating_mul(10).saturating_add(digit(d)));
    let part = fraction.bytes().rev().fold(0, |carry, d| (digit(d) * scale + carry) / 10);
    let amount = whole.saturating_mul(scale).saturating_add(part);
    let has_fraction = fraction.bytes().any(|d| d != b'0');
    (!has_fraction || (scale > 1 && amount > 0)).then_some(amount)
}

fn within_i64(amount: u128, text: &str) -> Result<u64, UnitError> {
    i64::try_from(amount).map(i64::unsigned_abs).map_err(|_| UnitError::TooLarge(text.to_owned()))
}
