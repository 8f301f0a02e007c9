//! One JSON object as a record. Bytes are borrowed from the body unless they must be unescaped.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use lowwater_api::requests::{Fields, fields};
use lowwater_api::{MAX_DEPTH, is_too_deep};
use lowwater_broker::{Header, NewRecord, Timestamp};

use crate::problem::{Problem, Result};
use crate::request::json::{Field, Object, Value};

type Blob<'a> = Cow<'a, [u8]>;

/// Hands `sink` the record that `object` describes, and its `topic` field, unread.
pub fn record<'a>(
    object: &Object<'a>,
    sink: &mut impl FnMut(NewRecord<'_>, Field<'a>) -> Result<()>,
) -> Result<()> {
    let fields::NewRecord {
        value: json,
        value_text: text,
        value_base64: base64,
        key,
        key_base64,
        headers,
        timestamp,
        partition,
        topic,
        offset,
    } = object.read().map_err(|problem| hint_at_wrapping(object, problem))?;
    let value = match (json.given(), text.given(), base64.given()) {
        (Some(json), None, None) if is_too_deep(json.raw()) => {
            return Err(Problem::invalid(format!(
                "\"value\" nests more than {MAX_DEPTH} levels deep; flatten it, or send it as \"value_text\""
            )));
        }
        (Some(json), None, None) => (!json.is_null()).then(|| json.raw().as_bytes().into()),
        (None, Some(text), None) => Some(utf8(text.string()?)),
        (None, None, Some(base64)) => Some(decode(base64)?),
        (None, None, None) => {
            return Err(Problem::invalid(
                "there is no value; give \"value\", \"value_text\" or \"value_base64\", \
                 or \"value\":null for a tombstone",
            ));
        }
        _ => return Err(only_one("\"value\", \"value_text\" and \"value_base64\"")),
    };
    let key = read_key(key, key_base64)?;
    let headers = headers.read(read_headers)?.unwrap_or_default();
    let headers: Vec<_> =
        headers.iter().map(|(key, value)| Header { key, value: value.as_deref() }).collect();
    let is_copy = offset.optional().is_some();
    let timestamp = match timestamp.given() {
        Some(null) if null.is_null() && is_copy => Some(Timestamp::NONE),
        _ => timestamp.read(|timestamp| timestamp.input()?.time())?,
    };
    let record = NewRecord {
        partition: partition.read(|partition| partition.number()?.partition())?,
        timestamp,
        key: key.as_deref(),
        value: value.as_deref(),
        headers: &headers,
        is_copy,
    };
    sink(record, topic)
}

/// The commonest first mistake is to send the data itself, with no record around it.
fn hint_at_wrapping(object: &Object<'_>, problem: Problem) -> Problem {
    if fields::NewRecord::<Field>::NAMES
        .iter()
        .any(|name| name.starts_with("value") && object.has(name))
    {
        return problem;
    }
    problem.also("Your own data goes inside \"value\", as in {\"value\":{...}}")
}

fn read_key<'a>(text: Field<'a>, base64: Field<'a>) -> Result<Option<Blob<'a>>> {
    match (text.optional(), base64.optional()) {
        (None, None) => Ok(None),
        (Some(text), None) => Ok(Some(utf8(text.string_or_number()?))),
        (None, Some(base64)) => decode(base64).map(Some),
        (Some(_), Some(_)) => Err(only_one("\"key\" and \"key_base64\"")),
    }
}

fn read_headers(headers: Value<'_>) -> Result<Vec<(Blob<'_>, Option<Blob<'_>>)>> {
    if headers.is_object() {
        headers.each_member(|key, value| Ok((utf8(key), header_text(value)?)))
    } else if headers.is_array() {
        headers.each_element(read_header)
    } else {
        Err(headers.refuse("an array of {\"key\",\"value\"} objects, or an object of strings"))
    }
}

fn read_header(header: Value<'_>) -> Result<(Blob<'_>, Option<Blob<'_>>)> {
    let fields::NewHeader { key, key_base64, value: text, value_base64: base64 } =
        header.object()?.read()?;
    let key = read_key(key, key_base64)?;
    let key = key.ok_or_else(|| Problem::invalid("the field \"key\" is missing; add it"))?;
    let value = match (text.given(), base64.given()) {
        (_, None) => header_text(text.required()?)?,
        (None, Some(base64)) => Some(decode(base64)?),
        (Some(_), Some(_)) => return Err(only_one("\"value\" and \"value_base64\"")),
    };
    Ok((key, value))
}

fn header_text(value: Value<'_>) -> Result<Option<Blob<'_>>> {
    (!value.is_null()).then(|| value.string().map(utf8)).transpose()
}

fn utf8(text: Cow<'_, str>) -> Blob<'_> {
    match text {
        Cow::Borrowed(text) => text.as_bytes().into(),
        Cow::Owned(text) => text.into_bytes().into(),
    }
}

fn decode(value: Value<'_>) -> Result<Blob<'static>> {
    STANDARD_PAD_INDIFFERENT.decode(&*value.string()?).map(Cow::Owned).map_err(|error| {
        Problem::invalid(format!(
            "\"{}\" is not base64 ({error}); use A-Z, a-z, 0-9, + and /, with no line breaks",
            value.name()
        ))
    })
}

fn only_one(names: &str) -> Problem {
    Problem::invalid(format!("more than one of {names} is given; keep one"))
}
