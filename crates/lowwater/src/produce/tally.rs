//! How far the input is stored, and what to tell a user whose command ends early.

use std::sync::{Mutex, MutexGuard, PoisonError};

use super::batch::Batch;
use crate::error::{Error, failure};
use crate::output::count;

/// Why the input was not stored to its end.
pub struct Stop {
    /// `None` after a signal.
    line: Option<u64>,
    /// The line to go on from, if records before the one at fault were held back.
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

/// Kept by the sending thread, and true at every moment, since a signal does not wait for it.
#[derive(Default)]
pub struct Tally(Mutex<State>);

#[derive(Default)]
struct State {
    stored: Stored,
    sent_records: u64,
    is_stopping: bool,
}

impl Tally {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Counts a batch as in doubt, or returns false if no more may be sent.
    pub fn admit(&self, batch: &Batch) -> bool {
        let mut state = self.state();
        if state.is_stopping {
            return false;
        }
        if state.sent_records == 0 {
            state.stored.next_line = batch.lines(0).start;
        }
        state.sent_records += batch.len() as u64;
        state.stored.in_doubt_to = Some(batch.lines(batch.len() - 1).end - 1);
        true
    }

    pub fn note_stored(&self, records: usize, next_line: u64) {
        let State { stored, sent_records, .. } = &mut *self.state();
        (stored.records, stored.next_line) = (stored.records + records as u64, next_line);
        stored.in_doubt_to.take_if(|_| stored.records == *sent_records);
    }

    /// Sending has failed, and this is all that may be stored without an answer.
    pub fn note_failure(&self, in_doubt_to: Option<u64>) {
        self.state().stored.in_doubt_to = in_doubt_to;
    }

    /// Lets no more be sent.
    pub fn stop(&self) {
        self.state().is_stopping = true;
    }

    pub fn stored(&self) -> Stored {
        self.state().stored
    }
}
