//! Works out a table's delimiter, and the line of its header, from its first lines. Where those
//! leave two readings likely, the error names the option that chooses.

use std::cmp::Reverse;

use lowwater_command::{Error, Result, failure};

use super::Hints;
use super::contrast::{self, Looks};
use super::row::{Lines, Quotes, Row};
use crate::text::tidy;

const DELIMITERS: [u8; 4] = *b",;\t|";

const MAX_TITLE_ROWS: usize = 5;

pub struct Layout {
    pub delimiter: u8,
    /// The line of the header, or of the first row if there is no header.
    pub first_line: u64,
    pub has_title: bool,
}

/// The first whole lines of the input.
#[derive(Clone, Copy)]
pub struct Sample<'a> {
    text: &'a [u8],
    is_all: bool,
}

impl<'a> Sample<'a> {
    pub fn new(start: &'a [u8], most_lines: usize, is_ended: bool) -> Self {
        let lines = start.split_inclusive(|byte| *byte == b'\n').take(most_lines);
        let bytes = lines.filter(|line| is_ended || line.ends_with(b"\n")).map(<[u8]>::len).sum();
        Self { text: &start[..bytes], is_all: is_ended && bytes == start.len() }
    }

    fn each_line(self) -> impl Iterator<Item = &'a [u8]> {
        self.text.split_inclusive(|byte| *byte == b'\n')
    }

    pub fn lines(self) -> u64 {
        self.each_line().count() as u64
    }
}

impl Lines for Sample<'_> {
    fn at(&mut self, position: usize) -> Result<Option<&[u8]>> {
        match (Self { text: &self.text[position..], ..*self }).each_line().next() {
            None if !self.is_all => Err(failure!("the sample ends here, and the input goes on")),
            line => Ok(line),
        }
    }
}

/// A row that is not blank.
struct Shape {
    line: u64,
    lines: u64,
    /// Trimmed. Broken quoting is a sign of the wrong delimiter, and makes the row one cell.
    cells: Vec<String>,
    filled: usize,
    follows_blank: bool,
    is_comment: bool,
    has_number: bool,
}

impl Shape {
    fn of(row: &Row, line: u64, follows_blank: bool) -> Self {
        let cells = row.cells().map(|cell| String::from_utf8_lossy(cell).trim().to_owned());
        let cells = if row.fault().is_none() { cells.collect() } else { vec![String::new()] };
        Self {
            line,
            lines: row.lines(),
            filled: row.filled(),
            follows_blank,
            is_comment: row.source().starts_with(b"#"),
            has_number: cells.iter().any(|cell| contrast::is_number(cell)),
            cells,
        }
    }

    fn width(&self) -> usize {
        self.cells.len()
    }

    fn looks_above(&self, rows: &[Self]) -> Looks {
        contrast::judge(&self.cells, &Vec::from_iter(rows.iter().map(|row| &row.cells[..])))
    }
}

/// The first rows, as one delimiter splits them.
struct Reading {
    delimiter: u8,
    rows: Vec<Shape>,
    /// The commonest number of cells, or 1 if this delimiter does not make a table.
    width: usize,
    /// How many lines the rows of that width take. The right delimiter explains the most.
    explained_lines: u64,
}

impl Reading {
    fn new(mut sample: Sample, from_line: u64, delimiter: u8, quotes: Option<Quotes>) -> Self {
        let (mut row, mut rows) = (Row::new(delimiter, quotes), Vec::new());
        let mut position = sample.each_line().take(from_line as usize - 1).map(<[u8]>::len).sum();
        let (mut line, mut follows_blank) = (from_line, false);
        while row.read(&mut sample, position).unwrap_or(false) {
            if !row.is_blank() {
                rows.push(Shape::of(&row, line, follows_blank));
            }
            (position, line) = (position + row.input_bytes(), line + row.lines());
            follows_blank = row.is_blank();
        }
        let title_rows = rows.iter().take_while(|row| row.width() == 1).count();
        let body = &rows[title_rows..];
        let agreeing = |width| body.iter().filter(move |row| row.width() == width);
        let widths = body.iter().map(Shape::width).filter(|width| *width > 1);
        let width = widths.min_by_key(|width| Reverse(agreeing(*width).count())).filter(|width| {
            let count = agreeing(*width).count();
            title_rows == 0 || (count > 1 && 2 * count > body.len())
        });
        // The sample may end inside a row, whose lines still speak for this delimiter.
        let cut_lines = (sample.lines() + 1).saturating_sub(line);
        let explained_lines =
            width.map_or(0, |width| cut_lines + agreeing(width).map(|row| row.lines).sum::<u64>());
        Self { delimiter, width: width.unwrap_or(1), explained_lines, rows }
    }

    /// Where the header is among the rows.
    fn header(&self, key: Option<&str>) -> Result<usize> {
        let Self { rows, width, .. } = self;
        let is_key = |cell: &String| key.is_some_and(|key| cell.eq_ignore_ascii_case(key));
        let names_key = |(at, row): (usize, &Shape)| {
            // Further down, a value that is spelled like the key must not make a title of the rest.
            let may_be_header = at == 0 || (*width > 1 && !row.has_number);
            may_be_header && row.width() == *width && row.cells.iter().any(is_key)
        };
        if let Some(named) = rows.iter().enumerate().take(MAX_TITLE_ROWS + 1).position(names_key) {
            return Ok(named);
        }
        let header = self.below_title()?;
        let (title, [first, below @ ..]) = rows.split_at(header) else { return Ok(0) };
        // With only words above words to go by, a title must show itself in some other way.
        let is_set_apart = first.follows_blank && !below.first().is_some_and(|it| it.follows_blank);
        let are_comments = title.iter().all(|row| row.is_comment && row.width() != *width);
        match first.looks_above(below) {
            Looks::Header => Ok(header),
            Looks::Neutral if is_set_apart || are_comments => Ok(header),
            _ if header > 0 => Err(doubt(&rows[header - 1], first)),
            _ => Err(failure!(
                "the first row looks like data, and may not be a header; name the columns \
                 with --columns, or give --header-line {} if it does name them",
                first.line
            )),
        }
    }

    /// The first row that does not have the shape of a title.
    fn below_title(&self) -> Result<usize> {
        let Self { rows, width, .. } = self;
        if *width == 1 {
            // Every row has the shape of a title. Only one gap near the top hints at one.
            let gaps: Vec<_> = rows.iter().skip(1).filter(|row| row.follows_blank).collect();
            return match gaps[..] {
                [below] if rows[1].line == below.line && rows.len() > 2 => {
                    Err(doubt(&rows[0], below))
                }
                _ => Ok(0),
            };
        }
        // A spreadsheet pads a title with empty cells, so go by those that are filled.
        let fullest = rows.iter().filter(|row| row.width() == *width).map(|row| row.filled).max();
        let is_full = |row: &Shape| row.width() == *width && Some(row.filled) == fullest;
        let full = rows.iter().position(is_full).unwrap_or(0);
        let is_title = |at: &usize| {
            let is_set_apart = rows[at + 1..=full].iter().any(|row| row.follows_blank);
            rows[*at].filled == 1 || rows[*at].is_comment || is_set_apart
        };
        let header = (0..full).take_while(is_title).count();
        // A title may fill several cells. Then the row of words that stands above numbers betrays it.
        if let [first, next, below @ ..] = &rows[header..]
            && is_full(next)
            && !next.has_number
            && !below.is_empty()
            && below.iter().all(|row| row.has_number)
        {
            if first.width() < *width {
                return Ok(header + 1);
            }
            // A row of headings that each span several columns has gaps.
            let has_gap =
                first.cells.iter().zip(&next.cells).any(|it| it.0.is_empty() && !it.1.is_empty());
            let is_above_header = has_gap && next.looks_above(below) == Looks::Header;
            if first.filled < next.filled || next.follows_blank || is_above_header {
                return Err(doubt(first, next));
            }
        }
        Ok(header)
    }
}

fn doubt(one: &Shape, other: &Shape) -> Error {
    failure!(
        "the header may be line {} or, below a title, line {}; say which with --header-line, \
         or name the columns with --columns",
        one.line,
        other.line
    )
}

/// Whether the lines begin as a table does, so that there is no need to wait for more of them.
pub fn is_plain(sample: Sample, quotes: Option<Quotes>) -> bool {
    DELIMITERS.iter().any(|delimiter| match &Reading::new(sample, 1, *delimiter, quotes).rows[..] {
        [header, row, ..] => {
            header.filled > 1 && header.filled == row.width() && !row.follows_blank
        }
        _ => false,
    })
}

pub fn detect(sample: Sample, hints: &Hints) -> Result<Layout> {
    // Excel's own way to name the delimiter.
    let first = sample.each_line().next().map(|line| line.strip_suffix(b"\n").unwrap_or(line));
    let named = match first.map(tidy) {
        Some([b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', byte]) => Some(*byte),
        _ => None,
    };
    let from_line = hints.header_line.unwrap_or(1 + u64::from(named.is_some()));
    let read = |delimiter| Reading::new(sample, from_line, delimiter, hints.quotes);
    let reading = match hints.delimiter.or(named) {
        Some(delimiter) => read(delimiter),
        None => {
            let likeliest = likeliest(DELIMITERS.map(read), hints.columns.len())?;
            likeliest.unwrap_or_else(|| read(hints.usual))
        }
    };
    let is_given = hints.header_line.is_some() || !hints.columns.is_empty();
    let header = if is_given { 0 } else { reading.header(hints.key.as_deref())? };
    let first_line = if header == 0 { from_line } else { reading.rows[header].line };
    Ok(Layout { delimiter: reading.delimiter, first_line, has_title: header > 0 })
}

/// `named_columns` is how many `--columns` has.
fn likeliest(mut readings: [Reading; 4], named_columns: usize) -> Result<Option<Reading>> {
    // Text is full of commas and semicolons, but seldom has a tab on every line.
    let rank =
        |it: &Reading| (it.width == named_columns, it.explained_lines, it.delimiter == b'\t');
    readings.sort_by_key(|it| Reverse(rank(it)));
    let [best, second, ..] = readings;
    if best.width == 1 {
        return Ok(None);
    }
    if rank(&best) == rank(&second) {
        let [one, other] = [best, second].map(|it| char::from(it.delimiter));
        return Err(failure!(
            "the cells may be separated by {one:?} or by {other:?}; say which with --delimiter"
        ));
    }
    Ok(Some(best))
}
