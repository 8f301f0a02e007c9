//! Splits lines into rows of cells. The parser takes any quoting, so a row is checked after it.

use csv_core::{ReadRecordResult, Reader, ReaderBuilder, Terminator};

use crate::produce::text::tidy;

/// What DOS put at the end of a file.
const END_MARK: &[u8] = b"\x1a";

pub struct Row {
    parser: Reader,
    delimiter: u8,
    /// The lines as they came, each with a line feed.
    source: Vec<u8>,
    cells: Vec<u8>,
    cell_bytes: usize,
    ends: Vec<usize>,
    cell_count: usize,
    is_whole: bool,
    is_well_quoted: bool,
}

impl Row {
    pub fn new(delimiter: u8) -> Self {
        let parser =
            ReaderBuilder::new().delimiter(delimiter).terminator(Terminator::Any(b'\n')).build();
        Self {
            parser,
            delimiter,
            source: Vec::new(),
            cells: vec![0; 256],
            cell_bytes: 0,
            ends: vec![0; 16],
            cell_count: 0,
            is_whole: true,
            is_well_quoted: true,
        }
    }

    /// Starts a row, or goes on with one that a quote has left open.
    pub fn add_line(&mut self, line: &[u8]) {
        let line = tidy(line);
        if self.is_whole {
            self.source.clear();
            (self.cell_bytes, self.cell_count, self.is_well_quoted) = (0, 0, true);
            if line.is_empty() || line == END_MARK {
                return;
            }
        }
        let mut position = self.source.len();
        self.source.extend_from_slice(line);
        self.source.push(b'\n');
        self.is_whole = loop {
            let (result, read, written, ended) = self.parser.read_record(
                &self.source[position..],
                &mut self.cells[self.cell_bytes..],
                &mut self.ends[self.cell_count..],
            );
            position += read;
            self.cell_bytes += written;
            self.cell_count += ended;
            match result {
                ReadRecordResult::Record | ReadRecordResult::End => break true,
                // To the parser, no input would mean the end of the file.
                _ if position == self.source.len() => break false,
                ReadRecordResult::OutputEndsFull => self.ends.resize(2 * self.ends.len(), 0),
                _ => self.cells.resize(2 * self.cells.len(), 0),
            }
        };
        if self.is_whole && self.source.contains(&b'"') {
            self.is_well_quoted = self.spells_its_source();
            if !self.is_well_quoted
                && self.delimiter == b'\t'
                && line.len() + 1 == self.source.len()
            {
                self.split_without_quoting(line);
            }
        }
    }

    /// False if text follows a cell's closing quote, which the parser would silently drop.
    fn spells_its_source(&self) -> bool {
        let mut source = self.source.iter().copied().peekable();
        self.cells().all(|cell| {
            let is_quoted = source.next_if_eq(&b'"').is_some();
            let mut expect = |byte| source.next() == Some(byte);
            cell.iter().all(|&byte| expect(byte) && (!is_quoted || byte != b'"' || expect(byte)))
                && (!is_quoted || expect(b'"'))
                && source.next().is_some()
        })
    }

    /// Most programs that write tabs know no quoting, so their quotes are text.
    fn split_without_quoting(&mut self, line: &[u8]) {
        self.cells.resize(self.cells.len().max(line.len()), 0);
        self.ends.clear();
        self.cell_bytes = 0;
        for cell in line.split(|byte| *byte == self.delimiter) {
            self.cells[self.cell_bytes..][..cell.len()].copy_from_slice(cell);
            self.cell_bytes += cell.len();
            self.ends.push(self.cell_bytes);
        }
        (self.cell_count, self.is_well_quoted) = (self.ends.len(), true);
    }

    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    pub fn is_well_quoted(&self) -> bool {
        self.is_well_quoted
    }

    pub fn source(&self) -> &[u8] {
        &self.source
    }

    pub fn len(&self) -> usize {
        self.cell_count
    }

    pub fn cells(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        let ends = self.ends[..self.cell_count].iter();
        ends.map(move |&end| &self.cells[std::mem::replace(&mut start, end)..end])
    }

    /// How many cells there are up to the last that holds something.
    pub fn filled(&self) -> usize {
        let filled = self.cells().enumerate().filter(|(_, cell)| !cell.trim_ascii().is_empty());
        filled.last().map_or(0, |(at, _)| at + 1)
    }

    /// In a table of one column, `""` is the way to write an empty cell.
    pub fn is_blank(&self) -> bool {
        self.cells[..self.cell_bytes].trim_ascii().is_empty() && self.source != b"\"\"\n"
    }
}
