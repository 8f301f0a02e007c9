//! A table's columns: their names, and how a row becomes an object under them.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;

use lowwater_command::output::count;
use lowwater_command::{Result, failure};

use super::row::Row;
use crate::json::write_string;
use crate::names;
use crate::text::utf8;

struct Column {
    /// The name in JSON, and a colon.
    label: Vec<u8>,
    /// A column with no name is mostly a margin, and is left out where it is empty.
    is_named: bool,
}

pub struct Columns {
    all: Vec<Column>,
    /// How many cells a row must have.
    least: usize,
    key: Option<usize>,
}

/// A name for each column, all different: `why`, `why_2`. One that is made up never takes the
/// place of one in the header.
fn distinct_names(header: &[&str]) -> Vec<String> {
    let mut taken = HashSet::<String>::from_iter(header.iter().map(|name| name.trim().to_owned()));
    let (mut seen, mut last_numbers) = (HashSet::new(), HashMap::new());
    let name = |(place, given): (usize, &&str)| {
        let stem = match given.trim() {
            "" => format!("column_{place}"),
            given if seen.insert(given.to_owned()) => return given.to_owned(),
            given => given.to_owned(),
        };
        let (number, mut name) = (last_numbers.entry(stem.clone()).or_insert(1), stem.clone());
        while !taken.insert(name.clone()) {
            *number += 1;
            name = format!("{stem}_{number}");
        }
        name
    };
    (1..).zip(header).map(name).collect()
}

impl Columns {
    pub fn new(header: &[&str], key: Option<&str>) -> Result<Self> {
        let names = distinct_names(header);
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
        Ok(Self { all, least, key: key.transpose()? })
    }

    /// How many cells a row may have.
    pub fn width(&self) -> RangeInclusive<usize> {
        self.least..=self.all.len()
    }

    /// Puts the row's object in `out`, and returns its key.
    pub fn write<'a>(&self, row: &'a Row, out: &mut Vec<u8>) -> Result<Option<&'a str>> {
        if !row.fits() {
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
