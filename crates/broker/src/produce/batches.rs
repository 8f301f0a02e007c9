//! Producing batches that a client has built itself. They are stored as they came, once checked.

use std::sync::Arc;

use bytes::BytesMut;
use lowwater_record::{
    Batch, BatchError, BatchHeader, Offset, Timestamp, rewrite, set_max_timestamp,
};
use lowwater_segment::MAX_DECODED_BATCH_BYTES;
use lowwater_store::{Append, Outcome, Proposal, Refusal, StoreError, Urgency};

use super::arrivals::Place;
use crate::{Broker, Error, Right, Topic};

/// How many of a batch's records an error points to. A small compressed batch can hold millions.
const MAX_NAMED_RECORDS: usize = 10_000;

/// A batch that its topic accepts.
pub struct CheckedBatch {
    topic: Arc<Topic>,
    partition: u32,
    header: BatchHeader,
    bytes: BytesMut,
    /// Set once it is queued, if its producer is idempotent.
    place: Option<Place>,
    /// Whether it was queued to be refused if the partition does not know its producer.
    must_follow: bool,
}

/// Where a batch was stored, this time or by an earlier try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StoredBatch {
    pub base_offset: Offset,
    /// The records' new timestamp, if the topic uses `LogAppendTime`.
    pub append_time: Option<Timestamp>,
    pub low: Offset,
}

fn check_header(header: &BatchHeader, bytes: usize) -> Result<(), Error> {
    let has_producer = header.producer_id >= 0;
    let faults = [
        (header.size != bytes, "holds more than one batch"),
        (header.record_count == 0, "holds no record"),
        (
            header.record_count.wrapping_sub(1) != header.last_offset_delta,
            "has gaps in its offsets",
        ),
        (header.is_control, "is a control batch"),
        (
            header.is_log_append_time || header.has_delete_horizon,
            "has flags that only a broker may set",
        ),
        (
            has_producer && (header.base_sequence < 0 || header.producer_epoch < 0),
            "has no sequence number",
        ),
        (header.is_transactional && !has_producer, "is transactional, but names no producer"),
    ];
    match faults.into_iter().find(|(is_so, _)| *is_so) {
        Some((_, fault)) => Err(Error::InvalidBatch { fault }),
        None => Ok(()),
    }
}

impl CheckedBatch {
    /// Checks one batch for one partition: its checksum, its header, and every record.
    ///
    /// This costs CPU time in proportion to the batch's decompressed size, and touches nothing else.
    pub fn new(topic: Arc<Topic>, partition: u32, bytes: &[u8]) -> Result<Self, Error> {
        topic.partition(partition)?;
        super::check_size(topic.name(), &topic.config, bytes.len())?;
        let batch = Batch::parse(bytes).map_err(Error::CorruptBatch)?;
        let header = *batch.header();
        check_header(&header, bytes.len())?;
        let records = batch.decode(MAX_DECODED_BATCH_BYTES).map_err(|error| match error {
            BatchError::TooLarge { .. } => Error::RequestTooLarge {
                limit: MAX_DECODED_BATCH_BYTES,
                unit: "bytes in a decompressed batch",
            },
            error => Error::CorruptBatch(error),
        })?;
        let mut max_timestamp = Timestamp(i64::MIN);
        let mut keyless = Vec::new();
        for (place, record) in (0..).zip(records.iter()) {
            if super::lacks_key(&topic.config, record.key) && keyless.len() < MAX_NAMED_RECORDS {
                keyless.push(place);
            }
            super::check_home(
                topic.name(),
                &topic.config,
                record.key,
                [partition, topic.partition_count()],
            )?;
            max_timestamp = max_timestamp.max(record.timestamp);
        }
        if !keyless.is_empty() {
            return Err(Error::KeyRequired { topic: topic.name().clone(), places: keyless });
        }
        let mut stored = match topic.config.compression.filter(|codec| *codec != header.compression)
        {
            Some(codec) => rewrite(&header, records.iter(), codec),
            None => BytesMut::from(bytes),
        };
        super::check_size(topic.name(), &topic.config, stored.len())?;
        // Lookups by time trust this field, and some clients leave it unset.
        if max_timestamp != header.max_timestamp {
            set_max_timestamp(&mut stored, max_timestamp);
        }
        Ok(Self { topic, partition, header, bytes: stored, place: None, must_follow: false })
    }

    fn propose(&mut self, broker: &Broker) -> Proposal {
        self.place = broker.place_in_sequence(self.topic.name(), self.partition, &self.header);
        self.must_follow = self.place.is_some_and(|it| !broker.inner.arrivals.arrive(it));
        let partition = self.topic.partitions[self.partition as usize].id();
        let append = Append { partition, batches: vec![std::mem::take(&mut self.bytes).freeze()] };
        let urgency = Urgency::of_append(&self.topic.config, self.header.record_count.into());
        super::plain(&self.topic, append, urgency, self.must_follow)
    }

    /// To be told that its earliest batch is out of order is fatal to librdkafka, so that one gets
    /// an error that clients retry.
    fn explain(&self, broker: &Broker, refusal: Refusal) -> Error {
        match broker.explain_refusal(refusal, |_| self.topic.name().clone()) {
            Error::OutOfOrderSequence { expected: 0, found }
                if self.must_follow
                    && self.place.is_some_and(|it| broker.inner.arrivals.ask_to_repeat(it)) =>
            {
                let why = format!(
                    "the partition has no batch of this producer before sequence number {found}, \
                     and one may still be on its way"
                );
                StoreError::Unavailable(why.into()).into()
            }
            error => error,
        }
    }

    fn stored(&self, broker: &Broker, outcome: Outcome) -> Result<StoredBatch, Error> {
        let applied = outcome.map_err(|refusal| self.explain(broker, refusal))?;
        self.place.inspect(|place| broker.inner.arrivals.stored(*place));
        let (appended, low) =
            (applied.appended[0].1, self.topic.partition(self.partition)?.bounds().low);
        Ok(StoredBatch {
            base_offset: appended.base_offset,
            append_time: appended.append_time,
            low,
        })
    }
}

impl Broker {
    fn place_in_sequence(&self, topic: &str, partition: u32, batch: &BatchHeader) -> Option<Place> {
        self.inner.arrivals.place(self.account_id(), topic, partition, batch)
    }

    /// Notes a batch as it arrives, before anything can refuse it. If it does not get as far as
    /// [`Self::append_batches`], its producer's later batches then cannot overtake it.
    pub fn note_batch(&self, topic: &str, partition: u32, bytes: &[u8]) {
        let arrivals = &self.inner.arrivals;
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
        let refused = self.take_refused(Right::Write, &mut batches, |batch| batch.topic.name());
        let queued =
            self.submit_appends(batches.iter_mut().map(|it| it.propose(self)).collect()).await;
        let broker = self.clone();
        async move {
            refused.among(match async { queued?.await }.await {
                Ok(outcomes) => batches
                    .iter()
                    .zip(outcomes)
                    .map(|(batch, it)| batch.stored(&broker, it))
                    .collect(),
                Err(error) => vec![Err(broker.explain_full_disk(error)); batches.len()],
            })
        }
    }

    /// An id for a new idempotent producer. Being random, it needs no write.
    pub fn new_producer_id(&self) -> i64 {
        // JavaScript's numbers hold 53 bits.
        (self.store().random_id() % (1 << 53)) as i64
    }
}
