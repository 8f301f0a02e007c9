//! Lists of name patterns, in which `*` stands for any run of characters.
//!
//! Matching never backtracks: it takes time linear in the name for each pattern.

use std::fmt;

/// Comma-separated patterns, such as `console-consumer-*,debug`. An empty list matches nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Patterns(Vec<String>);

impl Patterns {
    /// Reads a comma-separated list. White space around a pattern, and empty patterns, are dropped.
    pub fn new(list: &str) -> Self {
        let patterns = list.split(',').map(str::trim).filter(|pattern| !pattern.is_empty());
        Self(patterns.map(str::to_owned).collect())
    }

    /// Whether any pattern matches the whole of `name`.
    pub fn matches(&self, name: &str) -> bool {
        self.0.iter().any(|pattern| glob_matches(pattern, name))
    }
}

impl fmt::Display for Patterns {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join(","))
    }
}

fn glob_matches(pattern: &str, name: &str) -> bool {
    let Some((prefix, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, suffix) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = name.strip_prefix(prefix).and_then(|name| name.strip_suffix(suffix));
    // The earliest place for each piece leaves the most room for those after it.
    let find_pieces = |inner| {
        middle.split('*').try_fold(inner, |left: &str, piece| Some(left.split_once(piece)?.1))
    };
    inner.and_then(find_pieces).is_some()
}
