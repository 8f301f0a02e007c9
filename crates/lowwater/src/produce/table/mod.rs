//! CSV and TSV. A row becomes an object whose values are all strings, in the columns' order.

mod layout;
mod row;

use std::collections::HashSet;

use super::batch::{MAX_REQUEST_BYTES, Sink};
use super::json::write_string;
use super::text::{Text, utf8};
use super::{Stop, names};
use crate::error::{Result, failure};
use crate::output::{self, count};
use layout::Layout;
use row::Row;

/// How many lines, from the header's if that is given, the layout is judged by.
const SAMPLE_LINES: usize = 50;
/// A quote that is open for longer than this was never closed.
const MAX_ROW_BYTES: usize = MAX_REQUEST_BYTES / 4;

/// What the user has said about the table.
pub struct Hints {
    /// The delimiter that the format's name suggests.
    pub usual: u8,
    pub delimiter: Option<u8>,
    pub header_line: Option<u64>,
    pub columns: Vec<String>,
    /// A column that the header must have.
    pub key: Option<String>,
}

pub fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("give one ASCII character other than a quote, such as ';', or tab"),
    }
}

pub fn read(
    text: &mut Text,
    hints: Hints,
    key: Option<&str>,
    from_line: u64,
    sink: &mut Sink,
) -> Result<(), Stop> {
    let layout = sample(text, &hints, sink).map_err(|cause| Stop::at(1, cause))?;
    let mut row = Row::new(layout.delimiter);
    skip_to(layout.first_line, text, sink)?;
    let columns = if hints.columns.is_empty() {
        let Some(line) = next_row(text, &mut row, sink)? else {
            let missing =
                |line| Err(Stop::at(line, failure!("the input ends before --header-line")));
            return hints.header_line.map_or(Ok(()), missing);
        };
        if layout.has_title {
            output::note(&format!(
                "Taking line {line} as the header, below a title; if that is wrong, give --header-line."
            ));
        }
        let names = row.cells().map(utf8).collect::<Result<Vec<_>>>();
        names.and_then(|names| Columns::new(&names, key)).map_err(|cause| Stop::at(line, cause))?
    } else {
        let names: Vec<_> = hints.columns.iter().map(String::as_str).collect();
        Columns::new(&names, key).map_err(|cause| Stop::at(1, cause))?
    };
    skip_to(from_line, text, sink)?;
    let mut object = Vec::new();
    while sink.is_open()
        && let Some(line) = next_row(text, &mut row, sink)?
    {
        let key = columns.write(&row, &mut object);
        key.and_then(|key| sink.push_json(line, key, utf8(&object)?))
            .map_err(|cause| Stop::at(line, cause))?;
    }
    Ok(())
}

/// Looks at the first lines, and takes none of them.
fn sample(text: &mut Text, hints: &Hints, sink: &mut Sink) -> Result<Layout> {
    let wanted = SAMPLE_LINES.saturating_add(hints.header_line.unwrap_or(0) as usize);
    let mut is_ended = false;
    loop {
        let lines = text.window().split_inclusive(|byte| *byte == b'\n').take(wanted);
        let lines: Vec<_> = lines
            .filter_map(|line| line.strip_suffix(b"\n").or(is_ended.then_some(line)))
            .collect();
        let is_enough =
            lines.len() == wanted || (hints.header_line.is_none() && layout::is_plain(&lines));
        if is_ended || is_enough {
            return layout::detect(&lines, hints);
        }
        // A fault comes again when its line is reached.
        is_ended = !text.widen(sink).unwrap_or(false);
    }
}

fn skip_to(line: u64, text: &mut Text, sink: &mut Sink) -> Result<(), Stop> {
    while let number = text.line()
        && number < line
        && text.take_line(sink).map_err(|cause| Stop::at(number, cause))?.is_some()
    {}
    Ok(())
}

/// Reads the next row that is not blank, and returns the line that it starts on.
fn next_row(text: &mut Text, row: &mut Row, sink: &mut Sink) -> Result<Option<u64>, Stop> {
    let mut start = text.line();
    loop {
        let stop = move |cause| Stop::at(start, cause);
        match text.take_line(sink).map_err(stop)? {
            Some(line) if row.is_whole() || row.source().len() < MAX_ROW_BYTES => {
                row.add_line(line)
            }
            None if row.is_whole() => return Ok(None),
            _ => return Err(stop(failure!("a quote opens a cell and is never closed; close it"))),
        }
        if !row.is_whole() {
            continue;
        }
        if !row.is_well_quoted() {
            return Err(stop(failure!(
                "text follows a cell's closing quote; quote the whole cell, and double the quotes in it"
            )));
        }
        if !row.is_blank() {
            return utf8(row.source()).map(|_| Some(start)).map_err(stop);
        }
        start = text.line();
    }
}

struct Column {
    /// The name in JSON, and a colon.
    label: Vec<u8>,
    /// A column with no name is mostly a margin, and is left out where it is empty.
    is_named: bool,
}

struct Columns {
    all: Vec<Column>,
    /// How many cells a row must have.
    least: usize,
    key: Option<usize>,
    /// Whether the header has a space after each delimiter, which is then no part of a cell.
    is_spaced: bool,
}

impl Columns {
    fn new(header: &[&str], key: Option<&str>) -> Result<Self> {
        let names: Vec<_> = (1..)
            .zip(header)
            .map(|(number, name)| match name.trim() {
                "" => format!("column_{number}"),
                name => name.to_owned(),
            })
            .collect();
        let mut seen = HashSet::new();
        if let Some(name) = names.iter().find(|name| !seen.insert(*name)) {
            return Err(failure!(
                "two columns are called {name:?}; rename one. \
                 If this is not the header, give --header-line or --columns"
            ));
        }
        let listed = || names.iter().map(String::as_str);
        let key = key.map(|key| {
            names::find(key, listed())?.ok_or_else(|| {
                failure!(
                    "there is no column {key:?} to take the key from (columns: {}); \
                     check --key, or give --delimiter or --header-line",
                    names::list(listed())
                )
            })
        });
        let all = names.iter().zip(header).map(|(name, given)| {
            let mut label = Vec::new();
            write_string(name, &mut label);
            label.push(b':');
            Column { label, is_named: !given.trim().is_empty() }
        });
        let all: Vec<_> = all.collect();
        let least = all.iter().rposition(|column| column.is_named).map_or(0, |at| at + 1);
        let is_spaced = header.len() > 1 && header[1..].iter().all(|name| name.starts_with(' '));
        Ok(Self { all, least, key: key.transpose()?, is_spaced })
    }

    /// Puts the row's object in `out`, and returns its key.
    fn write<'a>(&self, row: &'a Row, out: &mut Vec<u8>) -> Result<Option<&'a str>> {
        if row.len() < self.least || (row.len() > self.all.len() && row.filled() > self.all.len()) {
            return Err(failure!(
                "the row has {}, but there are {}; correct it. \
                 If the table is misread, give --delimiter or --header-line",
                count(row.len() as u64, "cell"),
                count(self.least as u64, "column")
            ));
        }
        out.clear();
        out.push(b'{');
        let mut key = None;
        for (at, (column, cell)) in self.all.iter().zip(row.cells()).enumerate() {
            let cell = utf8(cell)?;
            let cell = match cell.strip_prefix(' ').filter(|_| self.is_spaced && at > 0) {
                Some(rest) if rest.starts_with('"') => {
                    return Err(failure!("a space comes before a cell's opening quote; remove it"));
                }
                rest => rest.unwrap_or(cell),
            };
            if self.key == Some(at) {
                key = Some(cell);
            }
            if column.is_named || !cell.is_empty() {
                if out.len() > 1 {
                    out.push(b',');
                }
                out.extend_from_slice(&column.label);
                write_string(cell, out);
            }
        }
        out.push(b'}');
        Ok(key)
    }
}
