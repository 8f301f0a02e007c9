//! Why a setting was refused. Users' text is quoted, escaped and shortened in every message.

use std::fmt;

/// How much of a user's text an error repeats, and how much of a name is compared.
pub const SHOWN_CHARS: usize = 80;

/// A setting that was refused. Nothing was changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SettingError {
    /// No setting has this name.
    #[error("there is no setting {}; did you mean \"{nearest}\"?", Quoted(.name))]
    Unknown {
        /// The name that was given.
        name: String,
        /// The known name that is most like it.
        nearest: &'static str,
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
    /// The error for a `name` that is not among `known`, with the nearest one that is.
    pub fn unknown(name: &str, known: impl Iterator<Item = &'static str>) -> Self {
        let typed = name.chars().take(SHOWN_CHARS).collect::<String>().to_lowercase();
        let typed = typed.replace(['_', '-'], ".");
        // A name that was cut short, or has Kafka's `log.` before it, is nearer than a typo.
        let distance = |known: &&str| {
            let related = known.starts_with(&typed) || typed.ends_with(known);
            let edits = strsim::osa_distance(&typed, known);
            (!related && edits > 1, edits)
        };
        let nearest = known.min_by_key(distance).unwrap_or_default();
        Self::Unknown { name: name.to_owned(), nearest }
    }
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
