//! What a partition remembers of each idempotent producer, so that a retry stores nothing.
//!
//! This is kept beside the log, not read from it, so retention and compaction do not touch it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use lowwater_record::{BatchHeader, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{AppendError, Appended};

/// Kafka's clients keep at most this many requests in flight.
const REMEMBERED_BATCHES: usize = 5;
const FORGET_AFTER: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// Past this many, those that have been silent longest are forgotten.
const MAX_PRODUCERS: usize = 10_000;
/// Forgetting looks at every producer, so it waits for this many new ones.
const SWEEP_EVERY: usize = 64;

/// Sequence numbers wrap from `i32::MAX` to 0.
pub fn sequence_after(sequence: i32, count: u32) -> i32 {
    sequence.wrapping_add_unsigned(count) & i32::MAX
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Sent {
    first_sequence: i32,
    last_sequence: i32,
    appended: Appended,
}

impl Sent {
    fn sequences(batch: &BatchHeader) -> (i32, i32) {
        (batch.base_sequence, sequence_after(batch.base_sequence, batch.last_offset_delta))
    }
}

/// One producer, as a partition knows it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Producer {
    pub epoch: i16,
    pub last_appended_at: Timestamp,
    recent: VecDeque<Sent>,
}

impl Producer {
    /// The sequence number of its last record.
    pub fn last_sequence(&self) -> i32 {
        self.recent.back().map_or(-1, |sent| sent.last_sequence)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Producers(pub(crate) BTreeMap<i64, Producer>);

impl Producers {
    /// Where this very batch landed before, if it did.
    pub(crate) fn duplicate(&self, batch: &BatchHeader) -> Option<Appended> {
        let producer = self
            .0
            .get(&batch.producer_id)
            .filter(|it| it.epoch == batch.producer_epoch && !batch.is_control)?;
        let is_same =
            |sent: &&Sent| (sent.first_sequence, sent.last_sequence) == Sent::sequences(batch);
        producer.recent.iter().find(is_same).map(|sent| sent.appended)
    }

    /// Whether a batch that is no duplicate comes next. A stranger may have been forgotten, and so
    /// may start anywhere, unless the batch `must_follow` an earlier one.
    pub(crate) fn check(&self, batch: &BatchHeader, must_follow: bool) -> Result<(), AppendError> {
        let found = batch.base_sequence;
        let expected = match self.0.get(&batch.producer_id) {
            // Even at 0, which sequence numbers also reach when they wrap.
            None if must_follow => return Err(AppendError::OutOfOrder { expected: 0, found }),
            None => return Ok(()),
            Some(it) if batch.producer_epoch < it.epoch => return Err(AppendError::StaleEpoch),
            Some(it) if batch.producer_epoch > it.epoch => 0,
            Some(it) => sequence_after(it.last_sequence(), 1),
        };
        if found == expected { Ok(()) } else { Err(AppendError::OutOfOrder { expected, found }) }
    }

    pub(crate) fn record(&mut self, batch: &BatchHeader, appended: Appended, now: Timestamp) {
        if batch.producer_id < 0 || batch.is_control {
            return;
        }
        if self.0.len() % SWEEP_EVERY == SWEEP_EVERY - 1 && !self.0.contains_key(&batch.producer_id)
        {
            self.sweep(now);
        }
        let fresh = || Producer {
            epoch: batch.producer_epoch,
            last_appended_at: now,
            recent: VecDeque::new(),
        };
        let producer = self.0.entry(batch.producer_id).or_insert_with(fresh);
        if producer.epoch != batch.producer_epoch {
            *producer = fresh();
        }
        if producer.recent.len() == REMEMBERED_BATCHES {
            producer.recent.pop_front();
        }
        let (first_sequence, last_sequence) = Sent::sequences(batch);
        producer.recent.push_back(Sent { first_sequence, last_sequence, appended });
        producer.last_appended_at = now;
    }

    fn sweep(&mut self, now: Timestamp) {
        let mut by_age = Vec::from_iter(self.0.iter().map(|(id, it)| (it.last_appended_at, *id)));
        by_age.sort_unstable();
        let expired = by_age.partition_point(|(at, _)| now.since(*at) >= FORGET_AFTER);
        let forgotten = expired.max(by_age.len().saturating_sub(MAX_PRODUCERS));
        by_age[..forgotten].iter().for_each(|(_, id)| _ = self.0.remove(id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sequence_numbers_wrap_to_zero() {
        assert_eq!([0, 1, 3].map(|count| sequence_after(i32::MAX, count)), [i32::MAX, 0, 2]);
    }
}
