//! Tells a header from a row of data, by how its cells compare with those below them.

use std::ops::RangeInclusive;

const YEARS: RangeInclusive<u16> = 1800..=2200;
const MISSING: [&str; 9] = ["", "-", "?", "na", "n/a", "nan", "null", "none", "\\n"];

/// What a row looks like.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Looks {
    /// More cells are unlike their columns, as `price` is above numbers, than are like them.
    Header,
    /// Some cells are plainly like their columns, and no more are unlike them.
    Data,
    /// Words above words.
    Neutral,
}

#[derive(PartialEq, Eq)]
enum Kind {
    Number,
    Truth,
    /// An email address or a URL.
    Address,
    /// Text with digits, as in a date or a serial number. Each run of digits is one `9`. With
    /// several, each run of letters is one `a`, since it is likely to be a month or the like.
    Pattern(String),
    Word,
}

/// `None` for a missing value, which may stand in any column.
fn kind(cell: &str) -> Option<Kind> {
    let is_one_of = |words: &[&str]| words.iter().any(|it| it.eq_ignore_ascii_case(cell));
    let is_address =
        cell.contains("://") || cell.split_once('@').is_some_and(|it| it.1.contains('.'));
    Some(match cell {
        _ if is_one_of(&MISSING) => return None,
        _ if is_one_of(&["true", "false"]) => Kind::Truth,
        _ if is_address => Kind::Address,
        _ if !cell.contains(|it: char| it.is_ascii_digit()) => Kind::Word,
        _ if is_number(cell) => Kind::Number,
        _ => {
            let pattern = collapse(cell, |it| it.is_ascii_digit(), '9');
            Kind::Pattern(match pattern.matches('9').count() {
                1 => pattern,
                _ => collapse(&pattern, char::is_alphabetic, 'a'),
            })
        }
    })
}

/// Puts one `mark` in the place of each run of such characters.
fn collapse(text: &str, is_in_run: fn(char) -> bool, mark: char) -> String {
    let mut marked = Vec::from_iter(text.chars().map(|it| if is_in_run(it) { mark } else { it }));
    marked.dedup_by(|one, other| (*one, *other) == (mark, mark));
    String::from_iter(marked)
}

/// In any country's spelling, and with or without a unit of money.
pub fn is_number(cell: &str) -> bool {
    let bare = cell.replace(|it| " .,'%$€£¥()\u{a0}\u{202f}".contains(it), "");
    bare.contains(|it: char| it.is_ascii_digit()) && bare.parse::<f64>().is_ok()
}

/// Whether the row's numbers count up or down in years, as columns' names may.
fn is_series(row: &[String]) -> bool {
    let numbers = row.iter().filter(|cell| is_number(cell)).map(|cell| cell.parse().ok());
    let Some(numbers) = numbers.collect::<Option<Vec<u16>>>() else { return false };
    let is_ordered = numbers.is_sorted_by(|a, b| a < b) || numbers.is_sorted_by(|a, b| a > b);
    numbers.len() > 1 && is_ordered && numbers.iter().all(|it| YEARS.contains(it))
}

/// Cells are trimmed.
pub fn judge(row: &[String], below: &[&[String]]) -> Looks {
    // Files that were joined have their header more than once.
    let below = Vec::from_iter(below.iter().filter(|it| **it != row));
    let is_year = |cell: &str| cell.parse().is_ok_and(|it| YEARS.contains(&it));
    let (mut like, mut unlike, mut years, is_series) = (0, 0, 0, is_series(row));
    for (at, cell) in row.iter().enumerate() {
        let Some(own) = kind(cell) else { continue };
        let column = below.iter().filter_map(|it| it.get(at));
        let column = Vec::from_iter(column.filter_map(|it| Some((it, kind(it)?))));
        let is_like = match (&own, column.first()) {
            (_, None) => below.is_empty() && own == Kind::Number && !is_series,
            (_, Some((_, first)))
                if *first != own
                    && *first != Kind::Word
                    && column.iter().all(|it| it.1 == *first) =>
            {
                unlike += 1;
                continue;
            }
            (Kind::Number, _) if is_year(cell) && !column.iter().any(|it| is_year(it.0)) => {
                years += 1;
                continue;
            }
            (Kind::Word, _) => {
                column.iter().filter(|it| it.0 == cell).count() >= column.len().min(2)
            }
            _ => 2 * column.iter().filter(|it| it.1 == own).count() >= column.len(),
        };
        like += usize::from(is_like);
    }
    // Years above other numbers name their columns, if they are a series or stand beside a name.
    if is_series || unlike > 0 {
        unlike += years
    } else {
        like += years
    }
    match (like, unlike) {
        (0, 0) => Looks::Neutral,
        _ if unlike > like => Looks::Header,
        _ => Looks::Data,
    }
}
