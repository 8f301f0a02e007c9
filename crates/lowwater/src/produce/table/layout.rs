//! Works out a table's delimiter, and the line of its header, from its first lines.

use std::cmp::Reverse;

use super::Hints;
use super::row::Row;
use crate::error::{Error, Result, failure};
use crate::produce::text::tidy;

const DELIMITERS: [u8; 4] = *b",;\t|";

const MAX_TITLE_ROWS: usize = 5;

pub struct Layout {
    pub delimiter: u8,
    /// The line of the header, or of the first row if there is no header.
    pub first_line: u64,
    /// Whether that passes over text which may not be meant as a title.
    pub has_title: bool,
}

/// The shape of a row that is not blank.
struct Shape {
    line: u64,
    lines: u64,
    cells: usize,
    filled: usize,
    follows_blank: bool,
    is_comment: bool,
    has_number: bool,
    names_key: bool,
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
    fn new(lines: &[&[u8]], from_line: u64, delimiter: u8, key: Option<&str>) -> Self {
        let (mut row, mut rows) = (Row::new(delimiter), Vec::new());
        let (mut line, mut follows_blank) = (from_line, false);
        for (number, text) in (1..).zip(lines).skip_while(|(number, _)| *number < from_line) {
            row.add_line(text);
            if !row.is_whole() {
                continue;
            }
            if !row.is_blank() {
                rows.push(Shape {
                    line,
                    lines: number + 1 - line,
                    // Broken quoting is a sign of the wrong delimiter.
                    cells: if row.is_well_quoted() { row.len() } else { 1 },
                    filled: row.filled(),
                    follows_blank,
                    is_comment: row.source().starts_with(b"#"),
                    has_number: row.cells().any(is_number),
                    names_key: key.is_some_and(|key| {
                        row.cells().any(|it| it.trim_ascii().eq_ignore_ascii_case(key.as_bytes()))
                    }),
                });
            }
            (line, follows_blank) = (number + 1, row.is_blank());
        }
        let title_rows = rows.iter().take_while(|row| row.cells == 1).count();
        let body = &rows[title_rows..];
        let agreeing = |width| body.iter().filter(|row| row.cells == width).count();
        let widths = body.iter().map(|row| row.cells).filter(|width| *width > 1);
        let width = widths.min_by_key(|width| Reverse(agreeing(*width))).filter(|width| {
            title_rows == 0 || (agreeing(*width) > 1 && 2 * agreeing(*width) > body.len())
        });
        // The sample may end inside a row, whose lines still speak for this delimiter.
        let cut_lines = (lines.len() as u64 + 1).saturating_sub(line);
        let explained_lines = width.map_or(0, |width| {
            let agreeing = body.iter().filter(|row| row.cells == width);
            cut_lines + agreeing.map(|row| row.lines).sum::<u64>()
        });
        Self { delimiter, width: width.unwrap_or(1), explained_lines, rows }
    }

    /// Where the header is among the rows.
    fn header(&self) -> Result<usize> {
        let Self { rows, width, .. } = self;
        let mut first_rows = rows.iter().take(MAX_TITLE_ROWS + 1);
        if let Some(named) = first_rows
            .position(|row| row.names_key && row.cells == *width && *width > 1 && !row.has_number)
        {
            return Ok(named);
        }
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
        let fullest = rows.iter().filter(|row| row.cells == *width).map(|row| row.filled).max();
        let is_full = |row: &Shape| row.cells == *width && Some(row.filled) == fullest;
        let full = rows.iter().position(is_full).unwrap_or(0);
        let is_title = |at: &usize| {
            let is_set_apart = rows[at + 1..=full].iter().any(|row| row.follows_blank);
            rows[*at].filled == 1 || rows[*at].is_comment || is_set_apart
        };
        let header = (0..full).take_while(is_title).count();
        if header > 0 && rows[header].has_number {
            return Err(doubt(&rows[header - 1], &rows[header]));
        }
        // A title may fill several cells. Then the row of words that stands above numbers betrays it.
        if let [first, next, below @ ..] = &rows[header..]
            && is_full(next)
            && !next.has_number
            && !below.is_empty()
            && below.iter().all(|row| row.has_number)
        {
            if first.cells < *width {
                return Ok(header + 1);
            } else if first.filled < next.filled || next.follows_blank {
                return Err(doubt(first, next));
            }
        }
        Ok(header)
    }
}

fn is_number(cell: &[u8]) -> bool {
    cell.iter().any(u8::is_ascii_digit)
        && cell.iter().all(|byte| byte.is_ascii_digit() || b" +-.,".contains(byte))
}

fn doubt(one: &Shape, other: &Shape) -> Error {
    failure!(
        "the header may be line {} or, below a title, line {}; say which with --header-line",
        one.line,
        other.line
    )
}

/// Whether the lines begin as a table does, so that there is no need to wait for more of them.
pub fn is_plain(lines: &[&[u8]]) -> bool {
    DELIMITERS.iter().any(|delimiter| match &Reading::new(lines, 1, *delimiter, None).rows[..] {
        [header, row, ..] => header.filled > 1 && header.filled == row.cells && !row.follows_blank,
        _ => false,
    })
}

pub fn detect(lines: &[&[u8]], hints: &Hints) -> Result<Layout> {
    // Excel's own way to name the delimiter.
    let named = match lines.first().map(|line| tidy(line)) {
        Some([b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', byte]) => Some(*byte),
        _ => None,
    };
    let from_line = hints.header_line.unwrap_or(1 + u64::from(named.is_some()));
    let read = |delimiter| Reading::new(lines, from_line, delimiter, hints.key.as_deref());
    let reading = match hints.delimiter.or(named) {
        Some(delimiter) => read(delimiter),
        None => likeliest(DELIMITERS.map(read))?.unwrap_or_else(|| read(hints.usual)),
    };
    let is_given = hints.header_line.is_some() || !hints.columns.is_empty();
    let header = if is_given { 0 } else { reading.header()? };
    let first_line = if header == 0 { from_line } else { reading.rows[header].line };
    Ok(Layout { delimiter: reading.delimiter, first_line, has_title: header > 0 })
}

fn likeliest(mut readings: [Reading; 4]) -> Result<Option<Reading>> {
    // Text is full of commas and semicolons, but seldom has a tab on every line.
    let rank = |it: &Reading| (it.explained_lines, it.delimiter == b'\t', it.width);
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
