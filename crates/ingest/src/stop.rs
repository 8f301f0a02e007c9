//! What to tell a user whose input was not stored to its end.

use lowwater_command::output::count;
use lowwater_command::{Error, failure};

/// Why the input was not stored to its end.
pub struct Stop {
    /// `None` after a signal.
    line: Option<u64>,
    /// The line to go on from, if records before the one at fault were buffered.
    resume_at: Option<u64>,
    cause: Error,
}

/// What the broker has acknowledged, and what it has not answered for.
#[derive(Clone, Copy, Default)]
pub struct Stored {
    pub records: u64,
    /// The line that follows them.
    pub next_line: u64,
    /// The last line of which it is not known whether it is stored.
    pub in_doubt_to: Option<u64>,
}

impl Stop {
    pub fn at(line: u64, cause: Error) -> Self {
        Self { line: Some(line), resume_at: None, cause }
    }

    pub fn by_signal(name: &str) -> Self {
        Self { line: None, resume_at: None, cause: failure!("stopped by {name}") }
    }

    pub fn resuming_at(self, resume_at: Option<u64>) -> Self {
        Self { resume_at, ..self }
    }

    /// `skipped` is for a format whose records may share a line, and are counted instead.
    pub fn explain(self, stored: Stored, skipped: Option<u64>) -> Error {
        let is_untouched = stored.records == 0 && stored.in_doubt_to.is_none();
        let (cause, remedy) = match self.line {
            _ if is_untouched && matches!(self.cause, Error::NoBroker { .. }) => return self.cause,
            Some(line) => (format!("line {line}: {}", self.cause), "put that right and "),
            None => (self.cause.to_string(), ""),
        };
        if is_untouched {
            return failure!("{cause}\nStored 0 records. To go on, {remedy}run the command again.");
        }
        let line = self.resume_at.or(self.line).unwrap_or(stored.next_line);
        let (place, option) = match skipped.map(|skipped| skipped + stored.records) {
            Some(done) => (format!("value {}", done + 1), format!("--skip {done}")),
            None => (format!("line {line}"), format!("--from-line {line}")),
        };
        let rest = match stored.in_doubt_to {
            Some(last) => format!(
                "Lines {line} to {last} may be stored too, and none after them.\n\
                 Look for those in the topic. If they are not there"
            ),
            None => "Nothing from there on was stored.\nTo go on".to_owned(),
        };
        failure!(
            "{cause}\nStored {} before {place}. {rest}, {remedy}send the same input with {option}.",
            count(stored.records, "record")
        )
    }
}
