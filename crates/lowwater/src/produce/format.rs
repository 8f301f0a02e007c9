//! The input formats. Each reads a stream and pushes records into a [`Sink`].

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use serde_json::value::RawValue;

use super::Stop;
use super::batch::{MAX_REQUEST_BYTES, Sink, too_long};
use crate::error::{Result, failure};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const UTF16_MARKS: [&[u8]; 2] = [b"\xff\xfe", b"\xfe\xff"];

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Each non-empty line is one value, byte for byte
    Lines,
    /// Each non-blank line is one JSON value, checked and stored as written
    #[value(alias = "ndjson")]
    Jsonl,
}

impl Format {
    pub fn choose(asked: Option<Self>, file: Option<&Path>, has_key: bool) -> Result<Self> {
        let extension = file.and_then(Path::extension).map(|it| it.to_ascii_lowercase());
        match (asked, extension.as_ref().and_then(|it| it.to_str())) {
            (Some(Self::Lines), _) if has_key => {
                Err(failure!("plain lines have no fields for --key; use --format jsonl"))
            }
            (Some(format), _) => Ok(format),
            (None, Some("jsonl" | "ndjson")) => Ok(Self::Jsonl),
            (None, Some(extension @ ("json" | "csv"))) => Err(failure!(
                "a .{extension} file may not hold one record a line; \
                 if this one does, say so with --format lines or --format jsonl"
            )),
            (None, _) => Ok(if has_key { Self::Jsonl } else { Self::Lines }),
        }
    }

    pub fn read(
        self,
        input: impl Read,
        key_field: Option<&str>,
        from_line: u64,
        sink: &mut Sink,
    ) -> Result<(), Stop> {
        each_line(input, from_line, sink, |sink, number, line| match self {
            // Cut at each byte 0x0a, UTF-16 would give records that are text in no encoding.
            _ if number == 1 && is_utf16(line) => Err(failure!(
                "the input is UTF-16; convert it to UTF-8, as with iconv -f UTF-16 -t UTF-8"
            )),
            Self::Lines if line.is_empty() => Ok(()),
            Self::Lines => sink.push(number, None, line),
            Self::Jsonl => push_json(sink, number, line, key_field),
        })
    }
}

/// The mark alone may be chance in binary lines, so a zero byte must bear it out.
fn is_utf16(first_line: &[u8]) -> bool {
    UTF16_MARKS.iter().any(|mark| first_line.starts_with(mark)) && first_line.contains(&0)
}

/// Calls `take` with each line's number and its bytes, less the line feed.
fn each_line(
    input: impl Read,
    from_line: u64,
    sink: &mut Sink,
    take: impl Fn(&mut Sink, u64, &[u8]) -> Result<()>,
) -> Result<(), Stop> {
    let mut input = BufReader::with_capacity(1 << 20, input);
    let mut line = Vec::new();
    let mut number = 0;
    while sink.is_open() {
        number += 1;
        if memchr::memchr(b'\n', input.buffer()).is_none() {
            sink.flush();
        }
        line.clear();
        let read = if number < from_line {
            input.skip_until(b'\n')
        } else {
            (&mut input).take(MAX_REQUEST_BYTES as u64).read_until(b'\n', &mut line)
        };
        match read {
            Ok(0) => break,
            Ok(_) if number < from_line => Ok(()),
            Ok(MAX_REQUEST_BYTES) => Err(too_long()),
            Ok(_) => take(sink, number, line.strip_suffix(b"\n").unwrap_or(&line)),
            Err(error) => Err(failure!("cannot read the input: {error}")),
        }
        .map_err(|cause| Stop::at(number.max(from_line), cause))?;
    }
    Ok(())
}

fn push_json(sink: &mut Sink, number: u64, line: &[u8], key_field: Option<&str>) -> Result<()> {
    let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
    if line.trim_ascii().is_empty() {
        return Ok(());
    }
    let line = str::from_utf8(line).map_err(|error| {
        failure!("byte {} is not UTF-8; convert the input to UTF-8", error.valid_up_to() + 1)
    })?;
    let value: &RawValue = serde_json::from_str(line).map_err(|error| {
        // The parser saw one line, so its own line number would mislead.
        let cause = error.to_string().replace(" at line 1 column ", " at column ");
        failure!("not JSON ({cause}); correct it, or use --format lines to store text as it is")
    })?;
    let key = key_field.map(|field| key_of(value, field)).transpose()?.flatten();
    sink.push(number, key.as_deref(), value.get().as_bytes())
}

/// A string's text, or a number or boolean as it was written. `null` is no key.
fn key_of(value: &RawValue, field: &str) -> Result<Option<String>> {
    let key = find(value, field)
        .ok_or_else(|| failure!("there is no field {field:?} to take the key from; check --key"))?
        .get();
    match key.as_bytes().first() {
        Some(b'{' | b'[') => {
            Err(failure!("field {field:?} must be a string or number to be a key"))
        }
        Some(b'"' | b'n') => serde_json::from_str(key)
            .map_err(|_| failure!("field {field:?} holds half of a surrogate pair; correct it")),
        _ => Ok(Some(key.to_owned())),
    }
}

/// The field of this very name, or else the one that its dots lead to.
fn find<'a>(value: &'a RawValue, path: &str) -> Option<&'a RawValue> {
    let fields: HashMap<String, &RawValue> = serde_json::from_str(value.get()).ok()?;
    fields.get(path).copied().or_else(|| {
        let (outer, inner) = path.split_once('.')?;
        find(fields.get(outer)?, inner)
    })
}
