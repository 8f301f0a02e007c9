//! Finds the records in a body and hands them on one by one, so that no list of them is ever built.
//! A refusal says which record and which line, both counted from 1.

use lowwater_api::requests::fields;
use lowwater_broker::NewRecord;

use super::parse;
use crate::problem::{Problem, Result};
use crate::request::json::{self, Field, Object, Value};
use crate::request::{line_end, without_byte_order_mark};

const FORMS: &str = "send a record such as {\"value\":1}, an array of records or a record a line, \
                     or post other data to the topic's /raw route";

/// Gives `sink` each record of a JSON body, and its `topic` field. The body is one or more of:
/// a record, an array of records, and `{"records":[...]}`.
pub fn each_record<'a>(
    body: &'a [u8],
    sink: impl FnMut(NewRecord<'_>, Field<'a>) -> Result<()>,
) -> Result<()> {
    let mut scanner = Scanner { text: json::text(body)?, position: 0, count: 0, sink };
    if scanner.peek().is_none() {
        return Err(Problem::invalid(format!("the body is empty; {FORMS}")));
    }
    while let Some(first) = scanner.peek() {
        if first == b'[' { scanner.array()? } else { scanner.record_or_envelope()? }
    }
    Ok(())
}

/// As [`each_record`], for an array of records that is part of `body`.
pub fn each_record_in<'a>(
    body: &'a [u8],
    records: Value<'a>,
    sink: impl FnMut(NewRecord<'_>, Field<'a>) -> Result<()>,
) -> Result<()> {
    Scanner { text: json::text(body)?, position: 0, count: 0, sink }.inner_array(records)
}

/// Gives `sink` each line that is not empty, without its line end or a byte-order mark.
pub fn each_line(body: &[u8], mut sink: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let (mut start, mut count) = (0, 0);
    for (index, end) in memchr::memchr_iter(line_end(body), body).chain([body.len()]).enumerate() {
        let line = without_byte_order_mark(&body[start..end]);
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        start = end + 1;
        if line.is_empty() {
            continue;
        }
        count += 1;
        sink(line).map_err(|problem| locate(problem, count, index + 1))?;
    }
    Ok(())
}

fn locate(problem: Problem, record: usize, line: usize) -> Problem {
    let problem = problem.within(format_args!("record {record} (line {line})"));
    problem.with(|it| it.record = Some(record as u64)).with(|it| it.line = Some(line as u64))
}

/// Walks the punctuation between records, and leaves each object to serde_json.
struct Scanner<'a, S> {
    text: &'a str,
    position: usize,
    count: usize,
    sink: S,
}

impl<'a, S: FnMut(NewRecord<'_>, Field<'a>) -> Result<()>> Scanner<'a, S> {
    /// Moves past white space, and returns the byte after it.
    fn peek(&mut self) -> Option<u8> {
        loop {
            match self.text.as_bytes().get(self.position) {
                Some(b' ' | b'\t' | b'\r' | b'\n') => self.position += 1,
                // Files that were joined have a byte-order mark each.
                Some(0xef) if self.text[self.position..].starts_with('\u{feff}') => {
                    self.position += '\u{feff}'.len_utf8();
                }
                next => return next.copied(),
            }
        }
    }

    fn take(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.position += usize::from(is_next);
        is_next
    }

    fn record_or_envelope(&mut self) -> Result<()> {
        let (start, object) = self.object()?;
        if !object.has("records") {
            return self.emit(start, &object);
        }
        let fields::RecordList { records } = object.read()?;
        self.inner_array(records.required()?)
    }

    fn inner_array(&mut self, records: Value<'a>) -> Result<()> {
        if !records.is_array() {
            return Err(records.refuse("an array of records"));
        }
        // The array is a slice of the body: go back to it, so that lines are still the body's own.
        let end = self.position;
        self.position = records.raw().as_ptr().addr() - self.text.as_ptr().addr();
        self.array()?;
        self.position = end;
        Ok(())
    }

    fn array(&mut self) -> Result<()> {
        self.take(b'[');
        if self.take(b']') {
            return Ok(());
        }
        loop {
            let (start, object) = self.object()?;
            self.emit(start, &object)?;
            if self.take(b']') {
                return Ok(());
            }
            if !self.take(b',') {
                return Err(
                    self.expected("`,` or `]`", "separate the records, and close the array")
                );
            }
        }
    }

    /// The next object, and where it starts.
    fn object(&mut self) -> Result<(usize, Object<'a>)> {
        if self.peek() != Some(b'{') {
            return Err(self.expected("a record, which is an object", FORMS));
        }
        let start = self.position;
        let mut objects = serde_json::Deserializer::from_str(&self.text[start..]).into_iter();
        let object = objects.next().expect("a brace is next").map_err(|error| {
            let (record, line) = (self.count + 1, json::line_at(self.text.as_bytes(), start));
            // A line that is cut short is noticed only on a later one, so name both.
            let problem =
                json::syntax(self.text, start, &error).with(|it| it.record = Some(record as u64));
            problem.within(format_args!("record {record} (line {line})"))
        })?;
        self.position += objects.byte_offset();
        Ok((start, object))
    }

    fn emit(&mut self, start: usize, object: &Object<'a>) -> Result<()> {
        self.count += 1;
        parse::record(object, &mut self.sink).map_err(|problem| {
            locate(problem, self.count, json::line_at(self.text.as_bytes(), start))
        })
    }

    fn expected(&self, what: &str, remedy: &str) -> Problem {
        json::malformed(self.text.as_bytes(), self.position, &format!("expected {what}"), remedy)
    }
}
