//! Settings as they are typed, and as they are shown to people.

use std::collections::BTreeMap;
use std::time::Duration;

use lowwater_api::requests::{Change, Setting};
use lowwater_retention::units::{format_bytes, format_duration};
use lowwater_retention::{Kind, setting};

/// A setting's name and value.
pub type Assignment = (String, String);

pub fn parse_assignment(text: &str) -> Result<Assignment, String> {
    match text.split_once('=') {
        Some((name, value)) if !name.trim().is_empty() => {
            Ok((name.trim().to_owned(), value.to_owned()))
        }
        _ => Err(format!("{text:?} is not NAME=VALUE, such as segment.bytes=64MiB")),
    }
}

/// A value in its base unit, followed by the same in a larger one: `604800000 (7d)`.
pub fn with_unit(name: &str, value: &str) -> String {
    let readable = match (setting(name).map(|setting| setting.kind), value.parse::<i64>()) {
        (Ok(Kind::Duration | Kind::Bytes | Kind::Count), Ok(-1 | i64::MAX)) => "no limit".into(),
        (Ok(Kind::Duration), Ok(millis @ 1000..)) => {
            format_duration(Duration::from_millis(millis.unsigned_abs()))
        }
        (Ok(Kind::Bytes), Ok(bytes @ 1024..)) => format_bytes(bytes.unsigned_abs()),
        _ => return value.to_owned(),
    };
    format!("{value} ({readable})")
}

/// Changes to a topic's settings, as a body gives them. Those to `reset` get their defaults.
pub fn changes(set: Vec<Assignment>, reset: Vec<String>) -> BTreeMap<String, Change> {
    let set = set.into_iter().map(|(name, value)| (name, Change::To(Setting::Text(value))));
    reset.into_iter().map(|name| (name, Change::Reset)).chain(set).collect()
}
