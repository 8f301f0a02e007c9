//! Why a setting was refused. Users' text is quoted, escaped and shortened in every message.

use std::fmt;

/// How much of a user's text an error repeats, and how much of a name is compared.
const SHOWN_CHARS: usize = 80;

/// A setting that was refused. Nothing was changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SettingError {
    /// No setting has this name.
    #[error(
        "there is no setting {}; {}",
        Quoted(.name),
        nearest.map_or("check the name, or leave it out".into(), |it| format!("did you mean \"{it}\"?"))
    )]
    Unknown {
        /// The name that was given.
        name: String,
        /// The known name that is most like it, if any is close.
        nearest: Option<&'static str>,
    },
    /// The setting does not take this value.
    #[error("{name} cannot be {}; it takes {expected}", Quoted(.value))]
    Invalid {
        /// The setting.
        name: String,
        /// The value that was given.
        value: String,
        /// What the setting takes, as a noun phrase.
        expected: String,
    },
    /// Two settings, each valid alone, do not go together.
    #[error("{0}")]
    Conflict(String),
}

impl SettingError {
    /// The error for a `name` that is not among `known`.
    pub fn unknown(name: &str, known: impl Iterator<Item = &'static str>) -> Self {
        Self::Unknown { name: name.to_owned(), nearest: nearest(name, known) }
    }
}

/// The known name that `name` is likely to stand for: a typo of it, its beginning, or it under a
/// prefix such as Kafka's `log.`. `None` if none is close.
pub fn nearest<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    const SHORTEST_BEGINNING: usize = 3;
    let plain = |name: &str| {
        name.chars().take(SHOWN_CHARS).collect::<String>().to_lowercase().replace(['_', '-'], ".")
    };
    let typed = plain(name);
    let rank = |name: &'a str| {
        let known = plain(name);
        let is_related = (typed.len() >= SHORTEST_BEGINNING && known.starts_with(&typed))
            || typed.strip_suffix(&known).is_some_and(|prefix| prefix.ends_with('.'));
        let edits = strsim::osa_distance(&typed, &known);
        (is_related || edits <= known.len().div_ceil(4))
            .then_some(((!is_related && edits > 1, edits), name))
    };
    known.filter_map(rank).min_by_key(|(rank, _)| *rank).map(|(_, name)| name)
}

/// Prints a user's text in quotes, escaped and cut to a readable length.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.char_indices().nth(SHOWN_CHARS) {
            Some((end, _)) => write!(f, "{:?}...", &self.0[..end]),
            None => write!(f, "{:?}", self.0),
        }
    }
}
