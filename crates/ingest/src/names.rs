//! Finds the field or column that `--key` means.

use lowwater_command::{Result, failure};

const MOST_LISTED: usize = 12;

/// The place of this very name, or else of the only one that differs just in letter case.
pub fn find<'a>(
    wanted: &str,
    names: impl Iterator<Item = &'a str> + Clone,
) -> Result<Option<usize>> {
    // Of a repeated JSON field, most parsers keep the last.
    if let Some((at, _)) = names.clone().enumerate().filter(|it| it.1 == wanted).last() {
        return Ok(Some(at));
    }
    let mut alike = names.enumerate().filter(|it| folded(it.1).eq(folded(wanted)));
    match (alike.next(), alike.next()) {
        (Some((_, one)), Some((_, other))) => {
            Err(failure!("--key {wanted:?} may mean {one:?} or {other:?}; spell it as one of them"))
        }
        (only, _) => Ok(only.map(|(at, _)| at)),
    }
}

fn folded(name: &str) -> impl Iterator<Item = char> {
    name.trim().chars().flat_map(char::to_lowercase)
}

pub fn list<'a>(mut names: impl Iterator<Item = &'a str>) -> String {
    let mut listed: Vec<_> = names
        .by_ref()
        .take(MOST_LISTED)
        .map(|it| format!("{it:.40}"))
        .map(|it| format!("{it:?}"))
        .collect();
    listed.extend(names.next().map(|_| "…".to_owned()));
    if listed.is_empty() { "none".to_owned() } else { listed.join(", ") }
}
