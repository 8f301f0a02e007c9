//! Sends batches, each once however often it must be tried, and works out which line of the input
//! a failure belongs to.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::Stop;
use super::batch::Batch;
use crate::client::Client;
use crate::error::{Error, Problem};
use crate::output;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub struct Sender<'a> {
    client: &'a Client,
    path: String,
    retry_for: Duration,
    stored: u64,
}

fn may_pass(error: &Error) -> bool {
    matches!(
        error,
        Error::NoBroker { .. }
            | Error::NoReply { .. }
            | Error::Refused(Problem { status: 408 | 500..=504, .. })
    )
}

impl<'a> Sender<'a> {
    pub fn new(client: &'a Client, path: String, retry_for: Duration) -> Self {
        Self { client, path, retry_for, stored: 0 }
    }

    /// With an error, says whether the records may have been stored all the same.
    fn post(&self, body: &[u8]) -> Result<(), (Error, bool)> {
        let key = format!(
            "{:016x}{:016x}",
            RandomState::new().hash_one(0),
            RandomState::new().hash_one(1)
        );
        let (mut failing_since, mut pause, mut is_in_doubt) = (None, FIRST_PAUSE, false);
        loop {
            let Err(error) = self.client.post_lines(&self.path, Some(&key), body) else {
                return Ok(());
            };
            if !may_pass(&error) {
                // Had an earlier try been stored, this one would have been given its reply.
                return Err((error, false));
            }
            is_in_doubt |= !error.changed_nothing();
            if failing_since.get_or_insert_with(Instant::now).elapsed() >= self.retry_for {
                return Err((error, is_in_doubt));
            }
            if pause == FIRST_PAUSE {
                output::note(&format!("Trying again: {error}"));
            }
            std::thread::sleep(pause);
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    /// How many records the broker has acknowledged.
    pub fn stored(&self) -> u64 {
        self.stored
    }

    pub fn send(&mut self, batch: &Batch) -> Result<(), Stop> {
        self.send_part(batch, 0..batch.len())
    }

    fn send_part(&mut self, batch: &Batch, records: Range<usize>) -> Result<(), Stop> {
        match self.post(batch.body(records.clone())) {
            Ok(()) => {
                self.stored += records.len() as u64;
                Ok(())
            }
            // A refusal stores nothing, so halving stores all that precedes the record at fault.
            Err((Error::Refused(Problem { status: 400 | 413, .. }), _)) if records.len() > 1 => {
                let middle = records.start.midpoint(records.end);
                self.send_part(batch, records.start..middle)?;
                self.send_part(batch, middle..records.end)
            }
            Err((cause, is_in_doubt)) => Err(Stop {
                line: batch.line(records.start),
                in_doubt_to: is_in_doubt.then(|| batch.line(records.end - 1)),
                cause: without_place(cause),
            }),
        }
    }
}

/// The broker counts lines within a request, which would be taken for lines of the input.
fn without_place(mut error: Error) -> Error {
    if let Error::Refused(Problem { detail, .. }) = &mut error
        && let Some(rest) = detail.strip_prefix("record 1 (line 1): ")
    {
        *detail = rest.to_owned();
    }
    error
}
