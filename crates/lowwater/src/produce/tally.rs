//! How far the input is stored.

use std::sync::{Mutex, MutexGuard, PoisonError};

use lowwater_ingest::{Batch, Stored};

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
