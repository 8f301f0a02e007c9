//! One JSON value as a record. It is checked, but never rebuilt, so its digits and order stay.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;
use lowwater_command::{Error, Result, failure};
use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::batch::Sink;
use super::placement::Placer;
use super::{names, text};

/// What each JSON value of the input stands for.
pub enum Meaning<'a> {
    Value,
    /// A value, with its key in this field.
    Keyed(&'a str),
    Record(&'a mut Placer),
}

/// The fields of a whole record that bear on its partition. One that is not valid counts as absent,
/// and is left for the broker to refuse.
pub struct Address {
    pub topic: Option<String>,
    pub partition: Option<u32>,
    pub key: Option<Vec<u8>>,
}

impl Address {
    fn of(members: &Members) -> Self {
        let field = |name| members.0.iter().find(|it| it.0.0 == name).map(|it| it.1.get());
        let string = |name| serde_json::from_str(field(name)?).map(|Name(text)| text).ok();
        let number = || field("key").filter(|it| it.parse::<f64>().is_ok()).map(Cow::from);
        let key = string("key").or_else(number).map(|text| text.into_owned().into_bytes());
        Self {
            topic: string("topic").map(Cow::into_owned),
            partition: field("partition").and_then(|it| it.parse().ok()),
            key: key.or_else(|| STANDARD_PAD_INDIFFERENT.decode(&*string("key_base64")?).ok()),
        }
    }
}

pub enum Fault {
    Syntax(serde_json::Error),
    Other(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl Meaning<'_> {
    pub fn push_line(&mut self, sink: &mut Sink, number: u64, line: &[u8]) -> Result<()> {
        if line.trim_ascii().is_empty() {
            return Ok(());
        }
        self.push(sink, number..number + 1, text::utf8(line)?).map_err(|fault| match fault {
            Fault::Other(error) => error,
            Fault::Syntax(error) => {
                let remedy = match line.trim_ascii() {
                    b"[" | b"{" | b"[{" | [b'[', .., b','] => {
                        "--format json for values that span lines"
                    }
                    _ if number == 1 => "--format csv for a table, or --format lines for text",
                    _ => "--format lines to store text as it is",
                };
                let (cause, column) = (cause_of(&error), error.column());
                failure!("not JSON ({cause} at column {column}); correct it, or use {remedy}")
            }
        })
    }

    /// `json` must be on one line.
    pub fn push(&mut self, sink: &mut Sink, lines: Range<u64>, json: &str) -> Result<(), Fault> {
        let value = json.trim_matches([' ', '\t', '\r']);
        match self {
            Self::Value => {
                check(json).map_err(Fault::Syntax)?;
                sink.push_json(lines, None, value)?;
            }
            Self::Keyed(_) if value.starts_with('[') => {
                check(json).map_err(Fault::Syntax)?;
                let remedy = "to store each of its elements, give --format json";
                return Err(failure!("an array has no field to take the key from; {remedy}").into());
            }
            Self::Keyed(field) => {
                let key = key_of(&Members::checked(json)?, field)?;
                sink.push_json(lines, key.as_deref(), value)?;
            }
            Self::Record(placer) => {
                let members = Members::checked(json)?;
                // The broker judges the rest. It would take an array or a wrapper for many records.
                if !members.names().any(|name| name.starts_with("value")) {
                    return Err(Fault::Other(failure!(
                        "this is not a record, which has \"value\", \"value_text\" or \"value_base64\"; \
                         make the input with `consume --json`, or leave out --records"
                    )));
                }
                placer.push(sink, lines, value, Address::of(&members))?;
            }
        }
        Ok(())
    }
}

pub fn check(json: &str) -> serde_json::Result<()> {
    serde_json::from_str(json).map(|IgnoredAny| ())
}

/// The parser's words without its place, which is within one value and not within the input.
pub fn cause_of(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause).to_owned()
}

/// The record with another `partition` field, or with none.
pub fn with_partition(record: &str, partition: Option<u32>) -> Vec<u8> {
    let Ok(Members(members)) = serde_json::from_str(record) else { return record.into() };
    let mut out = partition.map_or("{".into(), |it| format!("{{\"partition\":{it},")).into_bytes();
    for (Name(name), value) in members.iter().filter(|(Name(name), _)| name != "partition") {
        write_string(name, &mut out);
        out.push(b':');
        out.extend_from_slice(value.get().as_bytes());
        out.push(b',');
    }
    out.pop();
    out.push(b'}');
    out
}

pub fn write_string(text: &str, out: &mut Vec<u8>) {
    serde_json::to_writer(out, text).expect("a string goes into a vector");
}

/// A string's text, or a number or boolean as it was written. `null` is no key.
fn key_of<'a>(members: &Members<'a>, field: &str) -> Result<Option<Cow<'a, str>>> {
    let missing = || {
        let fields = names::list(members.names());
        failure!("there is no field {field:?} to take the key from; check --key (fields: {fields})")
    };
    let key = members.find(field)?.ok_or_else(missing)?;
    match key.as_bytes().first() {
        Some(b'{' | b'[') => {
            Err(failure!("field {field:?} must be a string or number to be a key"))
        }
        Some(b'n') => Ok(None),
        Some(b'"') => serde_json::from_str(key)
            .map(|Name(text)| Some(text))
            .map_err(|_| failure!("field {field:?} contains half of a surrogate pair; correct it")),
        _ => Ok(Some(key.into())),
    }
}

/// A string, borrowed unless it has escapes.
#[derive(serde::Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's fields, in order, with their values as they were written.
#[derive(Default)]
struct Members<'a>(Vec<(Name<'a>, &'a RawValue)>);

impl<'a> Members<'a> {
    /// Checks and splits an object in one pass. Other JSON has no members.
    fn checked(json: &'a str) -> Result<Self, Fault> {
        serde_json::from_str(json)
            .or_else(|_| check(json).map(|()| Self::default()))
            .map_err(Fault::Syntax)
    }

    fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.0.iter().map(|(Name(name), _)| &**name)
    }

    /// The field of this name, or else the one that its dots lead to.
    fn find(&self, path: &str) -> Result<Option<&'a str>> {
        let named = |name| names::find(name, self.names()).map(|at| Some(self.0[at?].1.get()));
        match (named(path)?, path.split_once('.')) {
            (None, Some((outer, inner))) => named(outer)?
                .and_then(|outer| serde_json::from_str::<Self>(outer).ok())
                .map_or(Ok(None), |outer| outer.find(inner)),
            (found, _) => Ok(found),
        }
    }
}

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::with_capacity(16)))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
