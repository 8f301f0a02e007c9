//! Keeps an idempotent producer's batch from overtaking an earlier one that was refused.
//!
//! A partition checks the sequence of the producers that it knows. One that it does not know is
//! new, and starts at 0, or was forgotten, and goes on from wherever it was. The partition cannot
//! tell a forgotten producer from a new one whose first batch was refused. If it took the second
//! batch, clients would count the first as stored too.
//!
//! So the node remembers the earliest batch that has arrived and is not known to be stored. Only
//! that one may be the first that the partition takes. Clients send the earliest again first, so
//! nothing here needs to outlive a restart.
//!
//! An earlier batch may have gone to another node, or have been dropped from this record. Where
//! that is possible, an earliest batch above 0 is first refused with an error that clients retry.
//! They retry in order, so one that is still the earliest when it comes again has none before it.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;
use std::time::Duration;

use lowwater_partition::sequence_after;
use lowwater_record::BatchHeader;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Error, ProduceError};

/// How many pairs of a producer and a partition may have batches under way or refused.
const MAX_RUNS: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
/// Well over the time for which clients go on trying a batch: 2 minutes in Java, 5 in librdkafka.
const RETRIES_END_WITHIN: Duration = Duration::from_secs(15 * 60);

/// Sequence numbers wrap from `i32::MAX` to 0.
fn is_before(a: i32, b: i32) -> bool {
    (1..1 << 30).contains(&(b.wrapping_sub(a) & i32::MAX))
}

/// A batch's place in its producer's sequence for one partition.
#[derive(Clone, Copy)]
pub(super) struct Place {
    /// The producer's id, the partition, and a hash of the topic's name and the user.
    stream: (i64, u32, u64),
    epoch: i16,
    first: i32,
    next: i32,
}

/// The sequence numbers that have arrived and are not known to be stored.
struct Run {
    epoch: i16,
    first: i32,
    next: i32,
    /// When the batch at `first` last arrived, or became the earliest.
    first_seen_at: Instant,
    /// Whether that batch has been told to come again.
    is_repeat_due: bool,
}

impl Run {
    fn new(Place { epoch, first, next, .. }: Place, now: Instant) -> Self {
        Self { epoch, first, next, first_seen_at: now, is_repeat_due: false }
    }

    fn begins_at(&self, place: Place) -> bool {
        (self.epoch, self.first) == (place.epoch, place.first)
    }
}

struct State {
    runs: LruCache<(i64, u32, u64), Run>,
    /// When a batch last went unrecorded.
    lost_track_at: Option<Instant>,
}

/// The batches that have reached one node.
pub(crate) struct Arrivals {
    /// Whether other nodes take batches too.
    has_peers: bool,
    hasher: RandomState,
    state: Mutex<State>,
}

impl Arrivals {
    pub(crate) fn new(has_peers: bool) -> Self {
        // `unbounded` allocates as it fills, where `new` would allocate for the limit at once.
        let mut runs = LruCache::unbounded();
        runs.resize(MAX_RUNS);
        let state = Mutex::new(State { runs, lost_track_at: None });
        Self { has_peers, hasher: RandomState::new(), state }
    }

    /// Says of a batch's error what other nodes may yet change. They may take the batches that are
    /// missing before it, and they may store what this node had sent before it stopped.
    pub(super) fn qualify(&self, error: Error) -> Error {
        match error {
            Error::Produce(ProduceError::OutOfOrderSequence { expected, found, .. }) => {
                let may_be_early = self.has_peers && found > expected;
                Error::Produce(ProduceError::OutOfOrderSequence { expected, found, may_be_early })
            }
            Error::Stopped(cause) if self.has_peers => Error::Unavailable(cause),
            error => error,
        }
    }

    /// `None` for a batch with no sequence. The topic need not exist. Users are kept apart, so that
    /// one who may not write cannot delay one who may.
    pub(super) fn place(
        &self,
        user: u128,
        topic: &str,
        partition: u32,
        batch: &BatchHeader,
    ) -> Option<Place> {
        (batch.producer_id >= 0 && batch.base_sequence >= 0).then(|| Place {
            stream: (batch.producer_id, partition, self.hasher.hash_one((user, topic))),
            epoch: batch.producer_epoch,
            first: batch.base_sequence,
            next: sequence_after(batch.base_sequence, batch.record_count),
        })
    }

    /// Records a batch, and says whether it may be the first of its producer that the partition
    /// takes. To do so twice is harmless.
    pub(super) fn arrive(&self, place: Place) -> bool {
        let (now, state) = (Instant::now(), &mut *self.state.lock());
        let is_recent = |at: Instant| now.duration_since(at) < RETRIES_END_WITHIN;
        if state.runs.len() == MAX_RUNS.get() && !state.runs.contains(&place.stream) {
            state.lost_track_at = Some(now);
        }
        let run = state.runs.get_or_insert_mut(place.stream, || Run::new(place, now));
        // What this node refused, another may have stored.
        let is_stale = self.has_peers && !is_recent(run.first_seen_at);
        if place.epoch > run.epoch || is_stale {
            *run = Run::new(place, now);
        } else if place.epoch < run.epoch {
            return false;
        }
        if is_before(place.first, run.first) {
            *run = Run { next: run.next, ..Run::new(place, now) };
        }
        if is_before(run.next, place.next) {
            run.next = place.next;
        }
        if !run.begins_at(place) {
            return false;
        }
        run.first_seen_at = now;
        let has_seen_all = !self.has_peers && !state.lost_track_at.is_some_and(is_recent);
        place.first == 0 || has_seen_all || run.is_repeat_due
    }

    /// Records a batch whose header cannot be read, and so could be anyone's.
    pub(super) fn arrive_unread(&self) {
        self.state.lock().lost_track_at = Some(Instant::now());
    }

    /// The partition has this batch, and so all that its producer sent before it.
    pub(super) fn stored(&self, place: Place) {
        let runs = &mut self.state.lock().runs;
        let Some(run) = runs.peek_mut(&place.stream).filter(|it| it.epoch == place.epoch) else {
            return;
        };
        if !is_before(place.next, run.next) {
            runs.pop(&place.stream);
        } else if is_before(run.first, place.next) {
            *run = Run::new(Place { first: place.next, next: run.next, ..place }, Instant::now());
        }
    }

    /// For a batch that was refused because the partition does not know its producer: whether it
    /// should just come again, since no earlier one is known to be missing. It is then taken.
    pub(super) fn ask_to_repeat(&self, place: Place) -> bool {
        let runs = &mut self.state.lock().runs;
        let Some(run) = runs.peek_mut(&place.stream) else { return true };
        run.is_repeat_due |= run.begins_at(place);
        run.begins_at(place)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A batch of one record.
    fn batch(producer: i64, first: i32) -> Place {
        Place { stream: (producer, 0, 0), epoch: 0, first, next: first.wrapping_add(1) & i32::MAX }
    }

    #[test]
    fn only_the_earliest_unstored_batch_may_start_anywhere_even_as_numbers_wrap() {
        let arrivals = Arrivals::new(false);
        let batches = [i32::MAX - 1, i32::MAX, 0, 1].map(|first| batch(7, first));
        for earliest in 0..4 {
            let verdicts =
                Vec::from_iter(batches[earliest..].iter().map(|it| arrivals.arrive(*it)));
            assert_eq!(verdicts, [true, false, false, false][..4 - earliest]);
            arrivals.stored(batches[earliest]);
        }
        assert!(arrivals.state.lock().runs.is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn once_a_refusal_is_crowded_out_a_batch_must_come_twice_to_start_anywhere() {
        let arrivals = Arrivals::new(false);
        (0..=MAX_RUNS.get() as i64).for_each(|producer| _ = arrivals.arrive(batch(producer, 5)));
        assert_eq!(arrivals.state.lock().runs.len(), MAX_RUNS.get());

        let [refused, second] = [5, 6].map(|first| batch(0, first));
        assert!(!arrivals.arrive(second) && arrivals.ask_to_repeat(second));
        assert!(!arrivals.arrive(refused) && arrivals.ask_to_repeat(refused));
        assert!(!arrivals.arrive(second) && !arrivals.ask_to_repeat(second));
        assert!(arrivals.arrive(refused));
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_node_of_a_cluster_stops_waiting_for_a_batch_that_never_comes_again() {
        for has_peers in [false, true] {
            let (arrivals, later) = (Arrivals::new(has_peers), batch(7, 90));
            arrivals.arrive(batch(7, 5));
            assert!(!arrivals.arrive(later) && !arrivals.ask_to_repeat(later));
            tokio::time::sleep(RETRIES_END_WITHIN).await;
            assert!(!arrivals.arrive(later));
            assert_eq!(arrivals.ask_to_repeat(later), has_peers);
            assert_eq!(arrivals.arrive(later), has_peers);
        }
    }
}
