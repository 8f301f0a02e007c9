//! CSV and TSV. A row becomes an object whose values are all strings, in the columns' order.

mod columns;
mod contrast;
mod layout;
mod row;

use lowwater_command::{Result, failure, output};

use super::Stop;
use super::batch::Sink;
use super::text::{Text, utf8};
use columns::Columns;
use layout::{Layout, Sample};
pub use row::Quotes;
use row::{Fault, Lines, Row};

/// How many lines, from the header's if that is given, the layout is judged by.
const SAMPLE_LINES: usize = 50;

/// What the user has said about the table.
pub struct Hints {
    /// The delimiter that the format's name suggests.
    pub usual: u8,
    pub delimiter: Option<u8>,
    pub quotes: Option<Quotes>,
    pub header_line: Option<u64>,
    pub columns: Vec<String>,
    /// The column that contains each record's key.
    pub key: Option<String>,
}

pub fn parse_delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("give one ASCII character other than a quote, such as ';', or tab"),
    }
}

pub fn read(text: &mut Text, hints: Hints, from_line: u64, sink: &mut Sink) -> Result<(), Stop> {
    let layout = sample(text, &hints, sink).map_err(|cause| Stop::at(1, cause))?;
    let (mut row, key) = (Row::new(layout.delimiter, hints.quotes), hints.key.as_deref());
    skip_to(layout.first_line, text, sink)?;
    let columns = if hints.columns.is_empty() {
        let Some(line) = next_row(text, &mut row, sink)? else {
            let missing =
                |line| Err(Stop::at(line, failure!("the input ends before --header-line")));
            return hints.header_line.map_or(Ok(()), missing);
        };
        if layout.has_title {
            output::note(&format!("Passing over the title above line {line}."));
        }
        let names = row.cells().map(utf8).collect::<Result<Vec<_>>>();
        names.and_then(|names| Columns::new(&names, key)).map_err(|cause| Stop::at(line, cause))?
    } else {
        let names: Vec<_> = hints.columns.iter().map(String::as_str).collect();
        Columns::new(&names, key).map_err(|cause| Stop::at(1, cause))?
    };
    row.begin_body(columns.width());
    skip_to(from_line, text, sink)?;
    check_for_doubts(text, &mut row)?;
    let mut object = Vec::new();
    while sink.is_open()
        && let Some(line) = next_row(text, &mut row, sink)?
    {
        let key = columns.write(&row, &mut object);
        key.and_then(|key| sink.push_json(line..line + row.lines(), key, utf8(&object)?))
            .map_err(|cause| Stop::at(line, cause))?;
    }
    Ok(())
}

/// Looks at the first lines, and takes none of them.
fn sample(text: &mut Text, hints: &Hints, sink: &mut Sink) -> Result<Layout> {
    let wanted = SAMPLE_LINES.saturating_add(hints.header_line.unwrap_or(0) as usize);
    let mut is_ended = false;
    loop {
        let sample = Sample::new(text.window(), wanted, is_ended);
        let is_enough = sample.lines() == wanted as u64
            || (hints.header_line.is_none() && layout::is_plain(sample, hints.quotes));
        if is_ended || is_enough {
            return layout::detect(sample, hints);
        }
        // A fault comes again when its line is reached.
        is_ended = !text.widen(sink).unwrap_or(false);
    }
}

/// Finds a row with two readings in what has been read so far, while nothing is stored yet.
fn check_for_doubts(text: &Text, row: &mut Row) -> Result<(), Stop> {
    let mut sample = Sample::new(text.window(), usize::MAX, true);
    let (mut position, mut line) = (0, text.line());
    while row.read(&mut sample, position).unwrap_or(false) {
        match row.fault() {
            Some(Fault::Doubtful) => return Err(Stop::at(line, Fault::Doubtful.into())),
            Some(_) => break,
            None => (position, line) = (position + row.input_bytes(), line + row.lines()),
        }
    }
    Ok(())
}

fn skip_to(line: u64, text: &mut Text, sink: &mut Sink) -> Result<(), Stop> {
    while let number = text.line()
        && number < line
        && text.take_line(sink).map_err(|cause| Stop::at(number, cause))?.is_some()
    {}
    Ok(())
}

impl Lines for (&mut Text, &mut Sink) {
    fn at(&mut self, position: usize) -> Result<Option<&[u8]>> {
        self.0.line_at(position, self.1)
    }
}

/// Reads the next row that is not blank, and returns the line that it starts on.
fn next_row(text: &mut Text, row: &mut Row, sink: &mut Sink) -> Result<Option<u64>, Stop> {
    loop {
        let start = text.line();
        let stop = |cause| Stop::at(start, cause);
        if !row.read(&mut (&mut *text, &mut *sink), 0).map_err(stop)? {
            return Ok(None);
        }
        text.take(row.input_bytes());
        if !row.is_blank() {
            utf8(row.source()).map_err(stop)?;
            return row.fault().map_or(Ok(Some(start)), |fault| Err(stop(fault.into())));
        }
    }
}
