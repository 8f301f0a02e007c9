//! Producing batches that a client has built itself. They are stored as they came, once checked.

use lowwater_access::Right;
use lowwater_record::{BatchHeader, Offset, Timestamp};
use lowwater_state::{Append, Outcome, Refusal};
use lowwater_store::{Proposal, StoreError, Urgency};

use super::arrivals::Place;
use super::{CheckedBatch, Produce, new_producer_id};
use crate::{Error, ProduceError};

/// Where a batch was stored, this time or by an earlier try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredBatch {
    pub base_offset: Offset,
    /// The records' new timestamp, if the topic uses `LogAppendTime`.
    pub append_time: Option<Timestamp>,
    pub low: Offset,
}

impl CheckedBatch {
    fn propose(&mut self, this: &Produce) -> Proposal {
        self.place = this.place_in_sequence(self.topic.name(), self.partition, &self.header);
        self.must_follow = self.place.is_some_and(|it| !this.arrivals.arrive(it));
        let partition = self.topic.partitions[self.partition as usize].id();
        let batches = vec![std::mem::take(&mut self.bytes).freeze()];
        let append = Append { partition, batches, is_tombstones: self.is_tombstones };
        let urgency = Urgency::of_append(&self.topic.config, self.header.record_count.into());
        super::plain(&self.topic, append, urgency, self.must_follow)
    }

    /// To be told that its earliest batch is out of order is fatal to librdkafka, so that one gets
    /// an error that clients retry.
    fn explain(&self, this: &Produce, refusal: Refusal) -> Error {
        match this.explainer.refusal(&this.user, refusal, |_| self.topic.name().clone()) {
            Error::Produce(ProduceError::OutOfOrderSequence { expected: 0, found, .. })
                if self.must_follow
                    && self.place.is_some_and(|it| this.arrivals.ask_to_repeat(it)) =>
            {
                let why = format!(
                    "the partition has no batch of this producer before sequence number {found}, \
                     and one may still be on its way"
                );
                StoreError::Unavailable(why.into()).into()
            }
            error => this.arrivals.qualify(error),
        }
    }

    fn stored(&self, this: &Produce, outcome: Outcome) -> Result<StoredBatch, Error> {
        let applied = outcome.map_err(|refusal| self.explain(this, refusal))?;
        self.place.inspect(|place| this.arrivals.stored(*place));
        let (appended, low) =
            (applied.appended[0].1, self.topic.partition(self.partition)?.bounds().low);
        Ok(StoredBatch {
            base_offset: appended.base_offset,
            append_time: appended.append_time,
            low,
        })
    }
}

impl Produce {
    fn place_in_sequence(&self, topic: &str, partition: u32, batch: &BatchHeader) -> Option<Place> {
        self.arrivals.place(self.user.account_id(), topic, partition, batch)
    }

    /// Notes a batch as it arrives, before anything can refuse it. If it does not get as far as
    /// [`Self::append_batches`], its producer's later batches then cannot overtake it.
    pub fn note_batch(&self, topic: &str, partition: u32, bytes: &[u8]) {
        let arrivals = &self.arrivals;
        match BatchHeader::parse(bytes) {
            Ok(header) => {
                _ = self.place_in_sequence(topic, partition, &header).map(|it| arrivals.arrive(it))
            }
            Err(_) => arrivals.arrive_unread(),
        }
    }

    /// Queues batches, and returns what to await for the result of each.
    ///
    /// They are stored after all that was queued before, whether or not anyone waits. So a
    /// connection can queue its next request at once, and the two share a sync.
    pub async fn append_batches(
        &self,
        mut batches: Vec<CheckedBatch>,
    ) -> impl Future<Output = Vec<Result<StoredBatch, Error>>> + Send + use<> {
        let refused =
            self.user.take_refused(Right::Write, &mut batches, |batch| batch.topic.name());
        let queued =
            self.appends.submit(batches.iter_mut().map(|it| it.propose(self)).collect()).await;
        let this = self.clone();
        async move {
            refused.among(match async { queued?.await }.await {
                Ok(outcomes) => batches
                    .iter()
                    .zip(outcomes)
                    .map(|(batch, it)| batch.stored(&this, it))
                    .collect(),
                Err(error) => {
                    let error = this.explainer.full_disk(&this.user, error);
                    vec![Err(this.arrivals.qualify(error)); batches.len()]
                }
            })
        }
    }

    /// An id for a new idempotent producer. Being random, it needs no write.
    pub fn new_producer_id(&self) -> i64 {
        new_producer_id(&self.store)
    }
}
