//! Splits lines into rows of cells. The parser takes any quoting, so each cell is checked after it.
//!
//! Most programs that write tabs know no quoting, while spreadsheets quote there as in CSV. So a row
//! with tabs is read in whichever way gives it the table's width.

use std::ops::RangeInclusive;

use csv_core::{ReadFieldResult, Reader, ReaderBuilder, Terminator};

use crate::batch::MAX_REQUEST_BYTES;
use crate::text::tidy;
use lowwater_command::{Error, Result, failure};

/// What DOS put at the end of a file.
const END_MARK: &[u8] = b"\x1a";
/// A quote that is open for longer than this was never closed.
const MAX_ROW_BYTES: usize = MAX_REQUEST_BYTES / 4;

/// What `--quotes` says.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Quotes {
    /// A quote that starts a cell encloses it, as in CSV
    Enclose,
    /// A quote is a character like any other
    Text,
}

/// Input that can be read ahead in.
pub trait Lines {
    /// The line that starts at this byte, with its line feed if it has one.
    fn at(&mut self, position: usize) -> Result<Option<&[u8]>>;
}

/// What is wrong with a row's quotes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Unclosed,
    TextAfterClose,
    /// Its lines are one row if the quotes enclose a cell, and a row each if they are text.
    Doubtful,
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        let cause = match fault {
            Fault::Unclosed => "a quote opens a cell and is never closed; close it, or give",
            Fault::TextAfterClose => {
                "text follows a cell's closing quote; quote the whole cell and double the quotes \
                 in it, or give"
            }
            Fault::Doubtful => {
                "a quote may open a cell of several lines, or be text; say which with \
                 --quotes enclose or"
            }
        };
        failure!("{cause} --quotes text")
    }
}

pub struct Row {
    parser: Reader,
    delimiter: u8,
    quotes: Option<Quotes>,
    /// How many cells a row of this table has, once that is known.
    width: Option<RangeInclusive<usize>>,
    /// Whether a space follows each delimiter, and so is no part of a cell.
    drops_space: bool,
    /// The lines, each with a plain line feed.
    source: Vec<u8>,
    /// How much of the input they took.
    input_bytes: usize,
    lines: u64,
    /// Where in `source` the cell that is being read starts.
    cell_start: usize,
    cells: Vec<u8>,
    cell_bytes: usize,
    ends: Vec<usize>,
    spaced_cells: usize,
    fault: Option<Fault>,
}

/// One way to read a row's quotes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Quoting {
    /// Spaces may stand around a quoted cell.
    Padded,
    Exact,
    None,
}

impl Row {
    pub fn new(delimiter: u8, quotes: Option<Quotes>) -> Self {
        let parser =
            ReaderBuilder::new().delimiter(delimiter).terminator(Terminator::Any(b'\n')).build();
        Self {
            parser,
            delimiter,
            quotes,
            width: None,
            drops_space: false,
            source: Vec::new(),
            input_bytes: 0,
            lines: 0,
            cell_start: 0,
            cells: Vec::new(),
            cell_bytes: 0,
            ends: Vec::new(),
            spaced_cells: 0,
            fault: None,
        }
    }

    /// Has later rows read as those of a table this wide, with the spacing of the last row read.
    pub fn begin_body(&mut self, width: RangeInclusive<usize>) {
        self.width = Some(width);
        self.drops_space = self.len() > 1 && self.spaced_cells == self.len() - 1;
    }

    /// Reads the row that starts at this byte, and takes nothing. Returns false at the end.
    pub fn read(&mut self, input: &mut impl Lines, start: usize) -> Result<bool> {
        let quoting = match (self.quotes, self.delimiter) {
            (Some(Quotes::Text), _) => Quoting::None,
            (_, b'\t' | b' ') => Quoting::Exact,
            _ => Quoting::Padded,
        };
        self.split(input, start, quoting)?;
        let is_sound = self.fault.is_none();
        if self.quotes.is_some() || !self.source.contains(&b'"') {
            // There is only one reading.
        } else if self.delimiter != b'\t' {
            if !is_sound && !self.drops_space {
                // In `1, "Hi" she said`, the space shows that the quotes are within the cell.
                self.split(input, start, Quoting::Exact)?;
            }
        } else if is_sound && self.fits() {
            self.fault = self.may_be_several_rows().then_some(Fault::Doubtful);
        } else if self.fits_as_text(self.source_lines().next().unwrap_or_default()) {
            self.split(input, start, Quoting::None)?;
        }
        Ok(self.lines > 0)
    }

    fn split(&mut self, input: &mut impl Lines, start: usize, quoting: Quoting) -> Result<()> {
        self.parser.reset();
        self.source.clear();
        self.ends.clear();
        (self.input_bytes, self.lines, self.fault) = (0, 0, None);
        (self.cell_start, self.cell_bytes, self.spaced_cells) = (0, 0, 0);
        while self.source.len() < MAX_ROW_BYTES
            && let Some(line) = input.at(start + self.input_bytes)?
        {
            self.input_bytes += line.len();
            self.lines += 1;
            let line = tidy(line.strip_suffix(b"\n").unwrap_or(line));
            let is_empty = self.lines == 1 && (line.is_empty() || line == END_MARK);
            if is_empty || self.add_line(line, quoting) {
                return Ok(());
            }
        }
        self.fault = self.fault.or((self.lines > 0).then_some(Fault::Unclosed));
        Ok(())
    }

    /// Returns whether the line ends the row.
    fn add_line(&mut self, line: &[u8], quoting: Quoting) -> bool {
        let mut position = self.source.len();
        self.source.extend_from_slice(line);
        self.source.push(b'\n');
        // Cells are never longer than their source.
        self.cells.resize(self.cells.len().max(self.source.len()), 0);
        while position < self.source.len() {
            if position == self.cell_start {
                position += self.skip_padding(quoting);
                self.cell_start = position;
            }
            let (rest, out) = (&self.source[position..], &mut self.cells[self.cell_bytes..]);
            let is_parsed =
                position > self.cell_start || (quoting != Quoting::None && rest[0] == b'"');
            let (read, written) = if is_parsed {
                let (result, read, written) = self.parser.read_field(rest, out);
                if !matches!(result, ReadFieldResult::Field { .. }) {
                    self.cell_bytes += written;
                    return false;
                }
                (read, written)
            } else {
                let length = memchr::memchr2(self.delimiter, b'\n', rest).unwrap_or_default();
                out[..length].copy_from_slice(&rest[..length]);
                (length + 1, length)
            };
            position += read;
            self.cell_bytes += written;
            if is_parsed {
                self.check_quoted_cell(position - 1, quoting);
            }
            self.ends.push(self.cell_bytes);
            self.cell_start = position;
        }
        true
    }

    /// How many of the spaces at the start of the next cell are no part of it.
    fn skip_padding(&mut self, quoting: Quoting) -> usize {
        let rest = &self.source[self.cell_start..];
        let spaces = rest.iter().take_while(|it| **it == b' ' && **it != self.delimiter).count();
        let is_spaced = spaces > 0 && !self.ends.is_empty();
        self.spaced_cells += usize::from(is_spaced);
        if quoting == Quoting::Padded && rest[spaces] == b'"' {
            return spaces;
        }
        usize::from(is_spaced && self.drops_space)
    }

    /// The parser adds to a cell whatever follows its closing quote.
    fn check_quoted_cell(&mut self, end: usize, quoting: Quoting) {
        let mut source = &self.source[self.cell_start + 1..end];
        while let ([rest @ .., b' '], Quoting::Padded) = (source, quoting) {
            (source, self.cell_bytes) = (rest, self.cell_bytes - 1);
        }
        let are_doubled = |inside: &[u8]| {
            inside.split(|byte| *byte != b'"').all(|quotes| quotes.len().is_multiple_of(2))
        };
        if !source.strip_suffix(b"\"").is_some_and(are_doubled) {
            self.fault = Some(Fault::TextAfterClose);
        }
    }

    fn source_lines(&self) -> impl Iterator<Item = &[u8]> {
        self.source.split(|byte| *byte == b'\n').filter(|line| !line.trim_ascii().is_empty())
    }

    /// Another quote, doubled or around a cell, would show that the file has quoting.
    fn may_be_several_rows(&self) -> bool {
        self.lines > 1
            && self.width.is_some()
            && memchr::memchr_iter(b'"', &self.source).count() == 2
            && self.source_lines().all(|line| self.fits_as_text(line))
    }

    fn fits_as_text(&self, line: &[u8]) -> bool {
        let cells = |text| 1 + memchr::memchr_iter(b'\t', text).count();
        self.has_room_for(cells(line), cells(line.trim_ascii_end()))
    }

    /// Whether it has the table's width. Empty cells past the last column do not count.
    pub fn fits(&self) -> bool {
        let is_exact = self.width.as_ref().is_some_and(|width| width.contains(&self.len()));
        is_exact || self.has_room_for(self.len(), self.filled())
    }

    fn has_room_for(&self, cells: usize, filled: usize) -> bool {
        self.width.as_ref().is_none_or(|width| cells >= *width.start() && filled <= *width.end())
    }

    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    pub fn source(&self) -> &[u8] {
        &self.source
    }

    pub fn input_bytes(&self) -> usize {
        self.input_bytes
    }

    pub fn lines(&self) -> u64 {
        self.lines
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn cells(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        self.ends.iter().map(move |&end| &self.cells[std::mem::replace(&mut start, end)..end])
    }

    /// How many cells there are up to the last that has something.
    pub fn filled(&self) -> usize {
        let filled = self.cells().enumerate().filter(|(_, cell)| !cell.trim_ascii().is_empty());
        filled.last().map_or(0, |(at, _)| at + 1)
    }

    /// In a table of one column, `""` is the way to write an empty cell.
    pub fn is_blank(&self) -> bool {
        self.fault.is_none()
            && self.cells[..self.cell_bytes].trim_ascii().is_empty()
            && self.source != b"\"\"\n"
    }
}
