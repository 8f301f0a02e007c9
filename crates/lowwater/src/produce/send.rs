//! Sends batches, each once however often it must be tried, and works out which line of the input
//! a failure belongs to.

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use super::tally::Tally;
use lowwater_client::{Client, retry};
use lowwater_command::{Error, failure};
use lowwater_ingest::{Batch, Queue, Stop};

pub struct Sender {
    pub client: Client,
    pub path: String,
    pub retry_for: Duration,
    pub tally: Arc<Tally>,
}

/// The first try of a request, on a thread of the runtime's pool.
struct Flight {
    batch: Arc<Batch>,
    key: String,
    outcome: Receiver<Result<(), Error>>,
}

impl Flight {
    fn land(self) -> (Arc<Batch>, Tried) {
        let outcome =
            self.outcome.recv().unwrap_or_else(|_| Err(failure!("the request was cut short")));
        (self.batch, Tried { key: self.key, outcome })
    }
}

/// How a request's first try went.
struct Tried {
    key: String,
    outcome: Result<(), Error>,
}

/// Records of a batch that could not be stored.
struct Failed {
    records: Range<usize>,
    cause: Error,
    /// Whether they may have been stored all the same.
    is_in_doubt: bool,
}

fn fresh_key() -> String {
    format!("{:016x}{:016x}", RandomState::new().hash_one(0), RandomState::new().hash_one(1))
}

fn is_out_of_turn(error: &Error) -> bool {
    matches!(error, Error::Refused(problem) if problem.code == "predecessor_missing")
}

/// For a request that is safe to repeat.
pub fn may_pass(error: &Error) -> bool {
    matches!(error, Error::NoBroker { .. } | Error::NoReply { .. })
        || matches!(error.status(), Some(408 | 429 | 500..=504 | 520..=524))
}

impl Sender {
    fn post(
        &self,
        batch: &Batch,
        records: Range<usize>,
        tried: Option<Tried>,
    ) -> Result<(), Failed> {
        let (key, mut first) =
            tried.map_or_else(|| (fresh_key(), None), |it| (it.key, Some(it.outcome)));
        first.take_if(|outcome| outcome.as_ref().is_err_and(is_out_of_turn));
        let (headers, body) = ([("idempotency-key", &*key)], batch.body(records.clone()));
        let send = || self.client.post_lines(&self.path, &headers, body).map(drop);
        // Only a success ends a doubt: a refusal may come from a proxy, which knows no keys.
        let mut is_in_doubt = false;
        let outcome = retry(self.retry_for, may_pass, || {
            let outcome = first.take().unwrap_or_else(send);
            outcome.inspect_err(|error| is_in_doubt |= !error.changed_nothing())
        });
        outcome.map_err(|cause| Failed { records, cause, is_in_doubt })
    }

    pub fn send_all(&self, mut queue: Queue) -> Result<(), Stop> {
        let mut ahead = None;
        while let Some(flight) = ahead.or_else(|| self.launch(queue.next()?, None)) {
            ahead = queue.ready().and_then(|batch| self.launch(batch, Some(&flight.key)));
            let (batch, tried) = flight.land();
            let Err(failed) = self.send_part(&batch, 0..batch.len(), Some(tried)) else { continue };
            let mut last_sent = batch.lines(failed.records.end - 1);
            // It is stored only if its predecessor is, so it can only widen a doubt.
            if let Some((batch, tried)) = ahead.map(Flight::land)
                && !tried.outcome.is_err_and(|error| error.changed_nothing())
            {
                last_sent = batch.lines(batch.len() - 1);
            }
            self.tally.note_failure(failed.is_in_doubt.then_some(last_sent.end - 1));
            return Err(Stop::at(batch.lines(failed.records.start).start, explain(failed.cause)));
        }
        Ok(())
    }

    /// `None` after a signal.
    fn launch(&self, batch: Batch, after: Option<&str>) -> Option<Flight> {
        if !self.tally.admit(&batch) {
            return None;
        }
        let (batch, key) = (Arc::new(batch), fresh_key());
        let (client, path) = (self.client.clone(), self.path.clone());
        let (records, own, after) = (batch.clone(), key.clone(), after.map(str::to_owned));
        let (answer, outcome) = channel();
        tokio::task::spawn_blocking(move || {
            let mut headers = vec![("idempotency-key", &*own)];
            headers.extend(after.as_deref().map(|key| ("lowwater-after", key)));
            _ = answer
                .send(client.post_lines(&path, &headers, records.body(0..records.len())).map(drop));
        });
        Some(Flight { batch, key, outcome })
    }

    fn send_part(
        &self,
        batch: &Batch,
        records: Range<usize>,
        tried: Option<Tried>,
    ) -> Result<(), Failed> {
        match self.post(batch, records.clone(), tried) {
            Ok(()) => {
                self.tally.note_stored(records.len(), batch.lines(records.end - 1).end);
                Ok(())
            }
            // A refusal stores nothing, so halving stores all that precedes the record at fault.
            Err(Failed { cause, is_in_doubt: false, .. })
                if is_about_a_record(&cause) && records.len() > 1 =>
            {
                let middle = records.start.midpoint(records.end);
                self.send_part(batch, records.start..middle, None)?;
                self.send_part(batch, middle..records.end, None)
            }
            failed => failed,
        }
    }
}

fn is_about_a_record(error: &Error) -> bool {
    matches!(error, Error::Refused(it) if matches!(it.status, 400 | 413) || it.partitions.is_some())
}

fn explain(mut error: Error) -> Error {
    if let Error::Refused(problem) = &mut error {
        let lowwater_api::Problem { detail, partitions, .. } = &mut **problem;
        // The broker counts lines within a request, which would be taken for lines of the input.
        if let Some(rest) = detail.strip_prefix("record 1 (line 1): ") {
            *detail = rest.to_owned();
        }
        if partitions.is_some() {
            detail.push_str(
                "\nAdd partitions with `lowwater topic set`, or with --records let the keys \
                 choose with --repartition.",
            );
        }
    }
    error
}
