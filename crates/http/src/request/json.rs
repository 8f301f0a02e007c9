//! Strict JSON, read one level at a time.
//!
//! - A member's value stays the text that was sent. serde_json checks such text in a loop, not by
//!   recursion, so no depth of nesting can overflow the stack.
//! - An unknown or repeated field is refused by name.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;

use lowwater_api::requests::Fields;
use lowwater_retention::Quoted;
use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::{Input, names, without_byte_order_mark};
use crate::problem::{Problem, Result};

/// The most members or elements that are read into memory. Records stream, and are not counted.
const MAX_ITEMS: usize = 100_000;

/// A body as text.
pub fn text(body: &[u8]) -> Result<&str> {
    let body = without_byte_order_mark(body);
    str::from_utf8(body).map_err(|error| {
        let remedy = match body {
            [0x1f, 0x8b, ..] => "this looks like gzip, so add Content-Encoding: gzip",
            [0x28, 0xb5, 0x2f, 0xfd, ..] => "this looks like zstd, so add Content-Encoding: zstd",
            _ => "name the text's charset in Content-Type, and send other bytes as value_base64",
        };
        malformed(body, error.valid_up_to(), "the bytes are not UTF-8", remedy)
    })
}

/// A body that is one object. An empty body is an object with no fields.
pub fn document(body: &[u8]) -> Result<Object<'_>> {
    let text = text(body)?;
    if text.trim_ascii().is_empty() {
        return Ok(Object(Vec::new()));
    }
    let raw: &RawValue = serde_json::from_str(text).map_err(|error| syntax(text, 0, &error))?;
    Value { name: "body", raw: raw.get() }.object()
}

/// The line, counted from 1, that the byte at `position` is on.
pub fn line_at(text: &[u8], position: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..position]).count()
}

/// The refusal of `text`, which stops being JSON at `position`.
pub fn malformed(text: &[u8], position: usize, cause: &str, remedy: &str) -> Problem {
    let line = line_at(text, position);
    let column = position - memchr::memrchr(b'\n', &text[..position]).map_or(0, |at| at + 1) + 1;
    let detail = format!("invalid JSON at line {line}, column {column}: {cause}; {remedy}");
    Problem::bad_request("invalid_json", detail).with(|it| it.line = Some(line as u64))
}

/// The refusal for an `error` that serde_json met in `text[start..]`.
pub fn syntax(text: &str, start: usize, error: &serde_json::Error) -> Problem {
    let lines_before = text[start..].split_inclusive('\n').take(error.line().saturating_sub(1));
    let line_start = start + lines_before.map(str::len).sum::<usize>();
    let position = (line_start + error.column()).saturating_sub(1).clamp(start, text.len());
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    let remedy = match text.contains('\0') {
        true => "if this is UTF-16, name that charset in Content-Type",
        false => "correct it, and check the shell's quoting",
    };
    malformed(text.as_bytes(), position, cause, remedy)
}

/// An object's members, in order.
pub struct Object<'a>(Vec<(Cow<'a, str>, &'a str)>);

impl<'a> Object<'a> {
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(given, _)| given == name)
    }

    /// The fields called `known`, in that order. Any other is refused, and so is a repeat.
    pub fn fields<const N: usize>(&self, known: [&'static str; N]) -> Result<[Field<'a>; N]> {
        let values = names::FIELD.sort(&known, self.0.iter().map(|(name, raw)| (name, *raw)))?;
        Ok(std::array::from_fn(|at| Field { name: known[at], raw: values[at] }))
    }

    /// As [`Self::fields`], for those of a body in `lowwater_api`.
    pub fn read<T: Fields<Field<'a>, N>, const N: usize>(&self) -> Result<T> {
        self.fields(T::NAMES).map(T::from_values)
    }
}

/// A field that an object may have, given or not.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    name: &'static str,
    raw: Option<&'a str>,
}

impl<'a> Field<'a> {
    /// The value, even if it is `null`.
    pub fn given(self) -> Option<Value<'a>> {
        self.raw.map(|raw| Value { name: self.name, raw })
    }

    /// The value, where `null` is the same as none.
    pub fn optional(self) -> Option<Value<'a>> {
        self.given().filter(|value| !value.is_null())
    }

    pub fn required(self) -> Result<Value<'a>> {
        let missing =
            || Problem::invalid(format!("the field \"{}\" is missing; add it", self.name));
        self.given().ok_or_else(missing)
    }

    /// The optional value as `read` understands it.
    pub fn read<T>(self, read: impl FnOnce(Value<'a>) -> Result<T>) -> Result<Option<T>> {
        self.optional().map(read).transpose()
    }
}

/// Text that is known to be one JSON value, and the name that it was given under.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    name: &'static str,
    raw: &'a str,
}

impl<'a> Value<'a> {
    /// The very text that was sent.
    pub fn raw(self) -> &'a str {
        self.raw
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    pub fn is_null(self) -> bool {
        self.raw == "null"
    }

    pub fn is_object(self) -> bool {
        self.raw.starts_with('{')
    }

    pub fn is_array(self) -> bool {
        self.raw.starts_with('[')
    }

    fn is_number(self) -> bool {
        matches!(self.raw.as_bytes(), [b'-' | b'0'..=b'9', ..])
    }

    /// The refusal of a value of the wrong type. `expected` is a noun phrase.
    pub fn refuse(self, expected: &str) -> Problem {
        let found = match self.raw.as_bytes() {
            [b'{', ..] => "an object",
            [b'[', ..] => "an array",
            [b'"', ..] => "a string",
            _ if self.is_number() => "a number",
            _ => self.raw,
        };
        Problem::invalid(format!("\"{}\" cannot be {found}; it takes {expected}", self.name))
    }

    pub fn string(self) -> Result<Cow<'a, str>> {
        let inside = self.raw.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        let inside = inside.ok_or_else(|| self.refuse("a string"))?;
        if memchr::memchr(b'\\', inside.as_bytes()).is_none() {
            return Ok(Cow::Borrowed(inside));
        }
        serde_json::from_str(self.raw).map(Cow::Owned).map_err(|_| self.not_unicode())
    }

    /// A string's content, or a number's digits.
    pub fn string_or_number(self) -> Result<Cow<'a, str>> {
        match self.raw.as_bytes() {
            [b'"', ..] => self.string(),
            _ if self.is_number() => Ok(Cow::Borrowed(self.raw)),
            _ => Err(self.refuse("a string or a number")),
        }
    }

    pub fn boolean(self) -> Result<bool> {
        self.raw.parse().map_err(|_| self.refuse("true or false"))
    }

    pub fn number(self) -> Result<Input<'a>> {
        let input = self.is_number().then(|| Input::new(self.name, self.raw));
        input.ok_or_else(|| self.refuse("a number"))
    }

    /// A string or a number, to be read as a time, a duration or the like.
    pub fn input(self) -> Result<Input<'a>> {
        Ok(Input::new(self.name, self.string_or_number()?))
    }

    pub fn object(self) -> Result<Object<'a>> {
        if !self.is_object() {
            return Err(self.refuse("an object"));
        }
        serde_json::from_str(self.raw).map_err(|_| self.not_unicode())
    }

    /// Reads each member of an object whose names the client chooses.
    pub fn each_member<T>(
        self,
        mut read: impl FnMut(Cow<'a, str>, Value<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let Object(members) = self.object()?;
        self.check_count(members.len())?;
        let mut seen = HashSet::new();
        if let Some((name, _)) = members.iter().find(|(name, _)| !seen.insert(name)) {
            return Err(names::FIELD.repeated(name).within(self.name));
        }
        let read = |(name, raw): &(Cow<'a, str>, &'a str)| {
            read(name.clone(), Value { name: "value", raw })
                .map_err(|problem| problem.within(format_args!("{}[{}]", self.name, Quoted(name))))
        };
        members.iter().map(read).collect()
    }

    /// Reads each element of an array.
    pub fn each_element<T>(self, mut read: impl FnMut(Value<'a>) -> Result<T>) -> Result<Vec<T>> {
        let Elements(elements) =
            serde_json::from_str(self.raw).map_err(|_| self.refuse("an array"))?;
        self.check_count(elements.len())?;
        let read = |(index, raw)| {
            read(Value { name: "element", raw })
                .map_err(|problem| problem.within(format_args!("{}[{index}]", self.name)))
        };
        elements.into_iter().enumerate().map(read).collect()
    }

    fn check_count(self, count: usize) -> Result<()> {
        if count > MAX_ITEMS {
            let name = self.name;
            return Err(Problem::too_large(format!(
                "\"{name}\" has over {MAX_ITEMS} items; send fewer"
            )));
        }
        Ok(())
    }

    fn not_unicode(self) -> Problem {
        Problem::invalid(format!(
            "\"{}\" has half of a surrogate pair, which UTF-8 cannot encode; complete it or remove it",
            self.name
        ))
    }
}

/// A member's name, borrowed unless it has escapes.
#[derive(serde::Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

// Both readers keep one item more than is allowed, which is enough to refuse by, and skip the rest.

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Name(name), value)) = map.next_entry::<_, &RawValue>()? {
            self.0.push((name, value.get()));
            if self.0.len() > MAX_ITEMS {
                return IgnoredAny.visit_map(map).map(|_| self);
            }
        }
        Ok(self)
    }
}

struct Elements<'a>(Vec<&'a str>);

impl<'de> Deserialize<'de> for Elements<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Elements(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Elements<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut elements: A) -> Result<Self, A::Error> {
        while let Some(value) = elements.next_element::<&RawValue>()? {
            self.0.push(value.get());
            if self.0.len() > MAX_ITEMS {
                return IgnoredAny.visit_seq(elements).map(|_| self);
            }
        }
        Ok(self)
    }
}
