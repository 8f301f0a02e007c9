//! Idempotent producers, one after another, each with several batches in flight. Some batches are
//! refused, by a cap or because they arrive damaged, and some are large.
//!
//! A batch has one record, and none is ever given up. So all is stored once and in order exactly
//! if the nth batch is at offset n.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use lowwater_broker::{Error, Offset, ProduceError};
use lowwater_record::{BatchBuilder, Compression};

use crate::Node;
use crate::verdict::{Verdict, ensure};

pub(super) const TOPIC: &str = "pipeline";
/// Kafka's clients allow as many.
const MAX_IN_FLIGHT: usize = 5;
/// Across the sizes from which the journal, and then a segment, shares a batch and does not copy it.
const LARGE_BYTES: std::ops::Range<usize> = 4096..10_000;

#[derive(Clone, Default)]
pub(crate) struct Pipeline {
    pub(super) is_made: bool,
    producer: i64,
    next_sequence: i32,
    /// By the offset that each must get, from the low-water mark on.
    values: BTreeMap<u64, String>,
    /// How many batches are known to be stored.
    acknowledged: u64,
    /// Those after them.
    unacknowledged: VecDeque<Vec<u8>>,
    /// The furthest that a trim has allowed the mark to go.
    may_go: u64,
}

impl Pipeline {
    fn sent(&self) -> u64 {
        self.acknowledged + self.unacknowledged.len() as u64
    }

    fn add_batches(&mut self, node: &Node, rng: &mut Rng) {
        if self.unacknowledged.is_empty() && rng.bool() {
            // One that starts above 0 is like one that the partition has forgotten.
            self.producer += 1;
            self.next_sequence = [0, 0, 70, i32::MAX - 1][rng.usize(..4)];
        }
        for _ in self.unacknowledged.len()..rng.usize(2..=MAX_IN_FLIGHT) {
            // Random, so that compression leaves it large.
            let bytes = if rng.u8(..4) == 0 { rng.usize(LARGE_BYTES) } else { rng.usize(8..100) };
            let value = String::from_iter((0..bytes).map(|_| rng.alphanumeric()));
            let mut batch = BatchBuilder::with_capacity(0);
            batch.producer(self.producer, 0, self.next_sequence, false);
            batch.push(node.now(), None, Some(value.as_bytes()), &[]);
            self.next_sequence = self.next_sequence.wrapping_add(1) & i32::MAX;
            self.values.insert(self.sent(), value);
            self.unacknowledged.push_back(batch.finish(Compression::None).into());
        }
    }

    /// Adds batches, and sends all that is unacknowledged before it looks at any reply. Says whether
    /// the cap refused one.
    pub(super) async fn append(&mut self, node: &Node, rng: &mut Rng) -> Verdict<bool> {
        self.add_batches(node, rng);
        let (topic, mut replies) = (node.topics().get(TOPIC)?, Vec::new());
        for mut batch in self.unacknowledged.clone() {
            if let Some(last) = batch.last_mut().filter(|_| rng.u8(..8) == 0) {
                *last ^= 1;
            }
            node.producer().note_batch(TOPIC, 0, &batch);
            replies.push(match node.producer().check_batch(topic.clone(), 0, &batch) {
                Ok(batch) => Ok(node.producer().append_batches(vec![batch]).await),
                Err(error) => Err(error),
            });
        }
        let (mut is_full, mut fault) = (false, None);
        for (nth, reply) in (self.acknowledged..).zip(replies) {
            match async { reply?.await.remove(0) }.await {
                Ok(stored) => {
                    let offset = stored.base_offset.0;
                    ensure!(offset == nth, "batch {nth} of {TOPIC} was stored at offset {offset}");
                    // As Kafka's clients do, it takes this to vouch for the earlier ones too.
                    self.unacknowledged.drain(..=(nth - self.acknowledged) as usize);
                    self.acknowledged = nth + 1;
                }
                Err(Error::Produce(ProduceError::OutOfOrderSequence { .. })) => {
                    ensure!(nth > self.acknowledged, "batch {nth} of {TOPIC} is next, but refused");
                }
                Err(Error::Produce(ProduceError::RetentionFull { .. })) => is_full = true,
                Err(Error::Produce(ProduceError::CorruptBatch(_))) => {}
                // A node cannot know that no earlier batch went to another, and first asks for a retry.
                Err(error @ Error::Unavailable(_)) if error.to_string().contains("on its way") => {}
                Err(error) => fault = Some(error),
            }
        }
        fault.map_or(Ok(is_full), |error| Err(error.into()))
    }

    pub(super) async fn step(&mut self, node: &Node, rng: &mut Rng) -> Verdict {
        if !self.is_made {
            let cap = [("retention.max.bytes", "12KiB"), ("retention.max.action", "reject")];
            node.create(TOPIC, 1, &cap).await?;
            self.is_made = true;
        }
        if self.append(node, rng).await? {
            self.observe(node).await?;
            self.may_go = self.acknowledged;
            node.retention().trim(TOPIC, 0, Offset(self.may_go), true).await?;
            node.retention().run(TOPIC).await?;
        }
        Ok(())
    }

    pub(super) async fn observe(&mut self, node: &Node) -> Verdict {
        if !self.is_made {
            return Ok(());
        }
        let info = node.topics().get(TOPIC)?.describe()[0];
        let (low, high) = (info.low.0, info.high.0);
        ensure!(low <= self.may_go, "the mark of {TOPIC} is at {low}");
        ensure!(
            (self.acknowledged..=self.sent()).contains(&high),
            "{TOPIC} ends at {high}, with {} batches acknowledged of {}",
            self.acknowledged,
            self.sent()
        );
        let found = node.records(TOPIC, 0).await?;
        for offset in low..high {
            let is_right = found.get(&offset).map(|it| &it.0) == self.values.get(&offset);
            ensure!(is_right, "offset {offset} of {TOPIC} does not have batch {offset}");
        }
        self.values = self.values.split_off(&low);
        Ok(())
    }
}
