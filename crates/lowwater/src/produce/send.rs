//! Sends batches, each once however often it must be tried, and works out which line of the input
//! a failure belongs to.

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Stop;
use super::batch::{Batch, Queue};
use crate::client::{Client, topic_path};
use crate::error::{Error, Problem, failure};
use crate::output;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub struct Sender<'a> {
    client: &'a Client,
    topic: &'a str,
    path: String,
    placement: Placement,
    retry_for: Duration,
    stored: u64,
}

/// What becomes of the partitions that the input's records name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// They name none.
    Unnamed,
    Kept,
    Dropped,
}

impl Placement {
    fn body(self, batch: &Batch, records: Range<usize>) -> Cow<'_, [u8]> {
        match self {
            Self::Dropped => batch.unplaced_body(records).into(),
            _ => batch.body(records).into(),
        }
    }
}

/// The first try of a request, on a thread of its own.
struct Flight {
    batch: Arc<Batch>,
    key: String,
    thread: JoinHandle<Result<(), Error>>,
}

impl Flight {
    fn land(self) -> (Arc<Batch>, Tried) {
        let outcome = self.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        (self.batch, Tried { key: self.key, outcome })
    }
}

/// How a request's first try went.
struct Tried {
    key: String,
    outcome: Result<(), Error>,
}

fn fresh_key() -> String {
    format!("{:016x}{:016x}", RandomState::new().hash_one(0), RandomState::new().hash_one(1))
}

fn is_out_of_turn(error: &Error) -> bool {
    matches!(error, Error::Refused(problem) if problem.code == "predecessor_missing")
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
    pub fn new(
        client: &'a Client,
        topic: &'a str,
        route: &str,
        placement: Placement,
        retry_for: Duration,
    ) -> Self {
        let path = format!("{}/{route}", topic_path(topic));
        Self { client, topic, path, placement, retry_for, stored: 0 }
    }

    /// With an error, says whether the records may have been stored all the same.
    fn post(&self, body: &[u8], tried: Option<Tried>) -> Result<(), (Error, bool)> {
        let (key, mut first) =
            tried.map_or_else(|| (fresh_key(), None), |it| (it.key, Some(it.outcome)));
        first.take_if(|outcome| outcome.as_ref().is_err_and(is_out_of_turn));
        let send =
            || self.client.post_lines(&self.path, &[("idempotency-key", &key)], body).map(drop);
        let (mut failing_since, mut pause, mut is_in_doubt) = (None, FIRST_PAUSE, false);
        loop {
            let Err(error) = first.take().unwrap_or_else(send) else {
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

    pub fn send_all(&mut self, mut queue: Queue) -> Result<(), Stop> {
        let mut ahead = None;
        while let Some(flight) = ahead.or_else(|| queue.next().map(|it| self.launch(it, None))) {
            ahead = queue.ready().map(|batch| self.launch(batch, Some(&flight.key)));
            let (batch, tried) = flight.land();
            if let Err(mut stop) = self.send_part(&batch, 0..batch.len(), Some(tried)) {
                // It is stored only if its predecessor is, so it can only widen a doubt.
                if let Some((batch, tried)) = ahead.map(Flight::land)
                    && !tried.outcome.is_err_and(|error| error.changed_nothing())
                {
                    stop.in_doubt_to = stop.in_doubt_to.map(|_| batch.line(batch.len() - 1));
                }
                return Err(stop);
            }
        }
        Ok(())
    }

    fn launch(&self, batch: Batch, after: Option<&str>) -> Flight {
        let (batch, key) = (Arc::new(batch), fresh_key());
        let (client, path, placement) = (self.client.clone(), self.path.clone(), self.placement);
        let (records, own, after) = (batch.clone(), key.clone(), after.map(str::to_owned));
        let thread = thread::spawn(move || {
            let mut headers = vec![("idempotency-key", &*own)];
            headers.extend(after.as_deref().map(|key| ("lowwater-after", key)));
            client
                .post_lines(&path, &headers, &placement.body(&records, 0..records.len()))
                .map(drop)
        });
        Flight { batch, key, thread }
    }

    /// Whether the topic may have several partitions, between which a key must not be split.
    fn has_chosen_partitions(&self) -> bool {
        match self.client.topic(self.topic) {
            Ok(topic) => topic.partitions.len() > 1,
            Err(error) => !matches!(error, Error::Refused(Problem { status: 404, .. })),
        }
    }

    fn send_part(
        &mut self,
        batch: &Batch,
        records: Range<usize>,
        tried: Option<Tried>,
    ) -> Result<(), Stop> {
        let outcome = self.post(&self.placement.body(batch, records.clone()), tried);
        let lacks_partition = self.placement == Placement::Kept
            && matches!(&outcome, Err((Error::Refused(it), _)) if it.code == "partition_not_found");
        if lacks_partition && !self.has_chosen_partitions() {
            output::note(&format!(
                "Topic {} has fewer partitions than the input, so the records do not keep theirs. \
                 To keep them, create the topic first with --partitions.",
                self.topic
            ));
            self.placement = Placement::Dropped;
            return self.send_part(batch, records, None);
        }
        let is_about_a_record = lacks_partition
            || matches!(outcome, Err((Error::Refused(Problem { status: 400 | 413, .. }), _)));
        match outcome {
            Ok(()) => {
                self.stored += records.len() as u64;
                Ok(())
            }
            // A refusal stores nothing, so halving stores all that precedes the record at fault.
            Err(_) if is_about_a_record && records.len() > 1 => {
                let middle = records.start.midpoint(records.end);
                self.send_part(batch, records.start..middle, None)?;
                self.send_part(batch, middle..records.end, None)
            }
            Err((cause, _)) if lacks_partition => Err(Stop::at(
                batch.line(records.start),
                failure!(
                    "{}\nAdd partitions with `lowwater topic set`, or let the keys choose with --repartition.",
                    without_place(cause)
                ),
            )),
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
