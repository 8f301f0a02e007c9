//! `If-Match`, `If-None-Match`, and the entity tags in them. Only a table's values have tags.
//!
//! A tag is `"OFFSET@HISTORY"`. A client may also give a plain offset, as it has from a record.

use axum::extract::Request;
use axum::http::header::{HeaderName, IF_MATCH, IF_NONE_MATCH};
use axum::http::{HeaderMap, HeaderValue};
use lowwater_broker::{Offset, Precondition, Version};
use lowwater_retention::Quoted;

use crate::problem::{Problem, Result};

pub fn entity_tag(Version { offset, history }: Version) -> HeaderValue {
    let history = history.map(|history| format!("@{history}")).unwrap_or_default();
    HeaderValue::try_from(format!("\"{offset}{history}\"")).expect("a tag is ASCII")
}

/// `None` for a tag that we never gave, which matches nothing.
fn version_in(tag: &str) -> Option<Version> {
    let (offset, history) = match tag.split_once('@') {
        Some((offset, history)) => (offset, Some(history.parse().ok()?)),
        None => (tag, None),
    };
    Some(Version { offset: Offset(offset.parse().ok()?), history })
}

/// What a key must be like to match the list in a header, if the request has that header.
fn matching(headers: &HeaderMap, name: HeaderName) -> Result<Option<Precondition>> {
    if !headers.contains_key(&name) {
        return Ok(None);
    }
    let values =
        headers.get_all(&name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
    let list = Vec::from_iter(values).join(",");
    if list.trim() == "*" {
        return Ok(Some(Precondition::Present));
    }
    let mut versions = Vec::new();
    for tag in list.split(',').map(str::trim) {
        let inside =
            tag.trim_start_matches("W/").strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        let inside = inside.ok_or_else(|| {
            Problem::invalid(format!(
                "{name} cannot be {}; give an ETag as it came, with its quotes, or *",
                Quoted(tag)
            ))
        })?;
        versions.extend(version_in(inside));
    }
    Ok(Some(Precondition::At(versions)))
}

/// The conditions of a request for a key.
pub struct Conditions {
    pub if_match: Option<Precondition>,
    /// The request's condition is that this is false.
    pub if_none_match: Option<Precondition>,
}

impl Conditions {
    pub fn of(headers: &HeaderMap) -> Result<Self> {
        Ok(Self {
            if_match: matching(headers, IF_MATCH)?,
            if_none_match: matching(headers, IF_NONE_MATCH)?,
        })
    }

    pub fn for_write(self) -> Result<Option<Precondition>> {
        match (self.if_match, self.if_none_match) {
            (wanted, None) => Ok(wanted),
            (None, Some(Precondition::Present)) => Ok(Some(Precondition::Absent)),
            _ => Err(Problem::invalid(
                "a write takes either If-Match or If-None-Match: *; give one of them",
            )),
        }
    }
}

/// For a route that has no tags: a condition that was ignored would look as if it were met.
pub fn refuse_conditions(request: &Request) -> Result<()> {
    let headers = request.headers();
    // A cache may add tags of its own to a read. None is ours, so that condition is met.
    let is_kept = |list: &HeaderValue| request.method().is_safe() && list != "*";
    let name = if headers.contains_key(IF_MATCH) {
        "If-Match"
    } else if !headers.get_all(IF_NONE_MATCH).iter().all(is_kept) {
        "If-None-Match"
    } else {
        return Ok(());
    };
    Err(Problem::invalid(format!(
        "only a table's keys take {name}, so nothing was done; drop the header, or make an \
         append conditional with expected_offset, or with a transaction's \"expect\""
    )))
}
