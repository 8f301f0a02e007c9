//! Writes values and tombstones under a few keys, plainly and in transactions.

use std::time::Duration;

use fastrand::Rng;
use lowwater_broker::*;
use lowwater_record::{BatchBuilder, Compression, Marker};
use lowwater_state::ProducerEpoch;

use super::{TOPIC, partitions};
use crate::Node;
use crate::promise::{Content, Outcome, PARTITIONS, Promise};
use crate::verdict::Verdict;

const TRANSACTIONAL_ID: &str = "promiser";

fn contents(rng: &mut Rng) -> Vec<Content> {
    let content = |_| {
        let value = format!("{}{}", rng.u32(..), ".".repeat(rng.usize(..200)));
        (rng.u8(..8).to_string(), (rng.u8(..4) > 0).then_some(value))
    };
    let mut contents = Vec::from_iter((0..3).map(content));
    contents.truncate(rng.usize(1..=3));
    contents
}

#[derive(Clone)]
struct Transaction {
    producer: ProducerEpoch,
    sequences: [i32; PARTITIONS],
    /// How it is to end, if the request under way fails.
    ending: Option<Marker>,
}

#[derive(Clone)]
pub(super) struct Producer {
    timeout: Duration,
    transaction: Option<Transaction>,
    /// A plain write that has no answer: its partition, the end of that before it, and its time.
    unanswered: Option<(usize, u64, Timestamp)>,
}

impl Producer {
    pub(super) fn new(timeout: Duration) -> Self {
        Self { timeout, transaction: None, unanswered: None }
    }

    /// Leaves a transaction open for the broker to deal with.
    pub(super) fn forget_topic(&mut self) {
        *self = Self::new(self.timeout);
    }

    pub(super) async fn resolve_doubts(&mut self, node: &Node, promise: &mut Promise) -> Verdict {
        if let Some((partition, from, sent_at)) = self.unanswered.take() {
            let offsets = from..partitions(node)?[partition].high.0;
            promise.wrote(
                partition,
                offsets.map(|at| (at, Content::default())),
                Outcome::Unknown,
                sent_at,
            );
        }
        match self.transaction.as_ref().and_then(|it| it.ending) {
            Some(Marker::Commit) => self.end(node, promise, Marker::Commit).await,
            Some(Marker::Abort) => self.abort(node, promise).await,
            None => Ok(()),
        }
    }

    pub(super) async fn write(
        &mut self,
        node: &Node,
        promise: &mut Promise,
        rng: &mut Rng,
    ) -> Verdict {
        let (partitions, contents, sent_at) = (partitions(node)?, contents(rng), node.now());
        let (partition, mut draft) = (rng.usize(..partitions.len()), node.draft(TOPIC)?);
        for (key, value) in &contents {
            let (key, value) = (Some(key.as_bytes()), value.as_deref().map(str::as_bytes));
            draft.push(NewRecord {
                partition: Some(partition as u32),
                key,
                value,
                ..Default::default()
            })?;
        }
        self.unanswered = Some((partition, partitions[partition].high.0, sent_at));
        match node.produce(draft).await {
            Err(Error::Produce(ProduceError::RetentionFull { .. })) => {
                _ = promise.cases.insert("a write that a cap refuses")
            }
            placed => {
                let offsets = placed?.into_iter().map(|it| it.offset.0);
                promise.wrote(partition, offsets.zip(contents), Outcome::Committed, sent_at);
                promise.cases.extend((partition > 1).then_some("a write to an added partition"));
            }
        }
        self.unanswered = None;
        Ok(())
    }

    /// Begins a transaction, adds to it or ends it. In between it stays open, and may time out.
    pub(super) async fn transact(
        &mut self,
        node: &Node,
        promise: &mut Promise,
        rng: &mut Rng,
    ) -> Verdict {
        if self.transaction.is_none() {
            let producer = node.transactions().init(TRANSACTIONAL_ID, self.timeout, None).await?;
            self.transaction =
                Some(Transaction { producer, sequences: [0; PARTITIONS], ending: None });
            self.append(node, promise, rng).await?;
        }
        match rng.u8(..6) {
            0..2 => self.end(node, promise, Marker::Commit).await,
            2..4 => self.end(node, promise, Marker::Abort).await,
            _ => self.append(node, promise, rng).await,
        }
    }

    async fn append(&mut self, node: &Node, promise: &mut Promise, rng: &mut Rng) -> Verdict {
        let Some(transaction) = &mut self.transaction else { return Ok(()) };
        let (topic, contents, sent_at) = (node.topics().get(TOPIC)?, contents(rng), node.now());
        let (index, producer) = (rng.u32(..topic.partition_count()), transaction.producer);
        let sequence = &mut transaction.sequences[index as usize];
        let mut batch = BatchBuilder::with_capacity(0);
        batch.producer(producer.id, producer.epoch, *sequence, true);
        for (key, value) in &contents {
            batch.push(sent_at, Some(key.as_bytes()), value.as_deref().map(str::as_bytes), &[]);
        }
        let batch =
            node.producer().check_batch(topic.clone(), index, &batch.finish(Compression::None))?;
        transaction.ending = Some(Marker::Abort);
        let stored = async {
            node.transactions()
                .add_partitions(TRANSACTIONAL_ID, producer, &[(topic, index)])
                .await?;
            node.producer().append_batches(vec![batch]).await.await.remove(0)
        };
        match stored.await {
            Err(
                Error::Produce(ProduceError::ProducerFenced)
                | Error::Transaction(TransactionError::InvalidState(_))
                | Error::Produce(ProduceError::RetentionFull { .. }),
            ) => self.abort(node, promise).await,
            stored => {
                let first = stored?.base_offset.0;
                (*sequence, transaction.ending) = (*sequence + contents.len() as i32, None);
                promise.wrote(index as usize, (first..).zip(contents), Outcome::Open, sent_at);
                Ok(())
            }
        }
    }

    async fn end(&mut self, node: &Node, promise: &mut Promise, marker: Marker) -> Verdict {
        let Some(transaction) = &mut self.transaction else { return Ok(()) };
        transaction.ending = Some(marker);
        let (marker, case) =
            match node.transactions().end(TRANSACTIONAL_ID, transaction.producer, marker).await {
                Err(Error::Produce(ProduceError::ProducerFenced)) => {
                    (Marker::Abort, "a transaction that the broker aborted")
                }
                Err(error) => return Err(error.into()),
                Ok(()) if marker == Marker::Commit => (marker, "a committed transaction"),
                Ok(()) => (marker, "an aborted transaction"),
            };
        self.transaction = None;
        promise.transaction_ended(marker, node.now());
        promise.cases.insert(case);
        Ok(())
    }

    /// Aborts whatever is open, as a producer's successor does.
    pub(super) async fn abort(&mut self, node: &Node, promise: &mut Promise) -> Verdict {
        node.transactions().init(TRANSACTIONAL_ID, self.timeout, None).await?;
        self.transaction = None;
        promise.transaction_ended(Marker::Abort, node.now());
        Ok(())
    }
}
