//! What may name a topic, a group or a user.

use lowwater_retention::Quoted;

use crate::Error;

/// With `-` and a partition number, the longest name still fits a directory's 255 bytes.
const MAX_TOPIC_BYTES: usize = 249;
const MAX_GROUP_BYTES: usize = 255;
const MAX_USER_BYTES: usize = 64;
const MAX_TRANSACTIONAL_ID_BYTES: usize = 1024;

fn invalid(kind: &'static str, name: &str, rule: &'static str) -> Error {
    Error::InvalidName { kind, name: Quoted(name).to_string(), rule }
}

/// A topic's name becomes part of a path, so this is what keeps files inside the data directory.
pub fn check_topic(name: &str) -> Result<(), Error> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    let has_length = (1..=MAX_TOPIC_BYTES).contains(&name.len());
    if has_length && name.bytes().all(is_allowed) && name != "." && name != ".." {
        return Ok(());
    }
    Err(invalid(
        "topic",
        name,
        "1 to 249 of A-Z, a-z, 0-9, '.', '_' and '-', and not \".\" or \"..\"",
    ))
}

/// Kafka clients name groups freely, so this refuses little.
pub fn check_group(name: &str) -> Result<(), Error> {
    if (1..=MAX_GROUP_BYTES).contains(&name.len()) && !name.chars().any(char::is_control) {
        return Ok(());
    }
    Err(invalid("group", name, "1 to 255 bytes with no control characters"))
}

/// These need no escaping in a path, a log or a SASL message.
pub(crate) fn check_user(name: &str) -> Result<(), Error> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-@".contains(&byte);
    let starts_well = name.starts_with(|first: char| first.is_ascii_alphanumeric());
    if starts_well && name.len() <= MAX_USER_BYTES && name.bytes().all(is_allowed) {
        return Ok(());
    }
    Err(invalid("user", name, "a letter or a digit, then up to 63 of those, '.', '_', '-' and '@'"))
}

pub(crate) fn check_transactional_id(name: &str) -> Result<(), Error> {
    if (1..=MAX_TRANSACTIONAL_ID_BYTES).contains(&name.len()) {
        return Ok(());
    }
    Err(invalid("transaction", name, "1 to 1024 bytes"))
}
