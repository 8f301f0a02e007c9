//! Records on their way to one topic: checked, routed to partitions and packed into batches.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use lowwater_record::{
    BatchBuilder, Compression, HEADER_BYTES, Header, Offset, Timestamp, batches,
};
use lowwater_retention::{SegmentLimits, TopicConfig};
use lowwater_segment::MAX_DECODED_BATCH_BYTES;
use lowwater_state::Append;
use lowwater_store::Urgency;

use super::Router;
use crate::{Error, ProduceError, Topic, TopicError};

/// A reader that wants one record has to read its whole batch.
const PREFERRED_BATCH_BYTES: u64 = 256 << 10;

/// A record to produce.
#[derive(Clone, Copy, Debug, Default)]
pub struct NewRecord<'a> {
    /// By default the key chooses. A draft's keyless records all go to one partition.
    pub partition: Option<u32>,
    /// By default, now.
    pub timestamp: Option<Timestamp>,
    pub key: Option<&'a [u8]>,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
    pub headers: &'a [Header<'a>],
    /// Whether it was read from a topic. It may then be all that a Kafka producer's record may be:
    /// without a timestamp, or small enough only when it is compressed.
    pub is_copy: bool,
}

/// Where a record was stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placed {
    pub partition: u32,
    pub offset: Offset,
}

/// One partition's part of a draft.
#[derive(Default)]
struct Pending {
    batches: Vec<Bytes>,
    open: Option<BatchBuilder>,
    records: u64,
    tombstones: u64,
}

impl Pending {
    fn close_batch(&mut self, config: &TopicConfig) {
        let compression = config.compression.unwrap_or(Compression::None);
        self.batches.extend(self.open.take().map(|batch| batch.finish(compression).freeze()));
    }
}

#[derive(Clone, Copy)]
struct Route {
    partition: u32,
    was_named: bool,
    is_copy: bool,
}

/// Records for one topic. Filling a draft costs CPU time and touches nothing else.
pub struct Draft {
    name: Arc<str>,
    config: Arc<TopicConfig>,
    pub(super) router: Router,
    pub(crate) may_create_topic: bool,
    now: Timestamp,
    segment_bytes: u64,
    pending: BTreeMap<u32, Pending>,
    routes: Vec<Route>,
    bytes: usize,
    expected_bytes: usize,
}

impl Draft {
    pub(super) fn new(
        name: Arc<str>,
        config: Arc<TopicConfig>,
        router: Router,
        now: Timestamp,
    ) -> Self {
        let (segment_bytes, (pending, routes)) =
            (SegmentLimits::new(&config, 0).bytes, Default::default());
        Self {
            name,
            config,
            router,
            may_create_topic: true,
            now,
            segment_bytes,
            pending,
            routes,
            bytes: 0,
            expected_bytes: 0,
        }
    }

    /// Says about how large all its records will be, which saves growing their batches.
    pub fn expect_bytes(&mut self, bytes: usize) {
        self.expected_bytes = bytes;
    }

    /// Adds a record, or refuses it and stays as it was.
    pub fn push(&mut self, record: NewRecord<'_>) -> Result<(), Error> {
        let NewRecord { key, value, headers, is_copy, .. } = record;
        let partition = self.router.partition_of(&record);
        self.check_partition(partition)?;
        let timestamp = record.timestamp.unwrap_or(self.now);
        if timestamp < Timestamp(0) && !(is_copy && timestamp == Timestamp::NONE) {
            return Err(Error::InvalidRequest(
                "timestamp may not be negative; leave it out for now".into(),
            ));
        }
        super::check_timestamps(&self.name, &self.config, self.now, [timestamp; 2])?;
        if super::lacks_key(&self.config, key) {
            return Err(Error::Produce(ProduceError::KeyRequired {
                topic: self.name.clone(),
                places: Vec::new(),
            }));
        }
        super::check_home(&self.name, &self.config, key, [partition, self.router.partition_count])?;
        let alone = BatchBuilder::with_capacity(0).size_with(timestamp, key, value, headers);
        let packed = match super::check_size(&self.name, &self.config, alone) {
            Err(refusal) if is_copy => Some(self.pack(timestamp, &record).ok_or(refusal)?),
            checked => checked.map(|()| None)?,
        };
        super::check_totals(self.routes.len() + 1, self.bytes + alone)?;

        let batch_limit =
            PREFERRED_BATCH_BYTES.min(self.config.max_message_bytes).min(self.segment_bytes);
        let is_lone = self.pending.keys().take(2).all(|it| *it == partition);
        let to_come = if is_lone { self.expected_bytes.saturating_sub(self.bytes) } else { 0 };
        let pending = self.pending.entry(partition).or_default();
        let overflows = |open: &BatchBuilder| {
            open.size_with(timestamp, key, value, headers) as u64 > batch_limit
        };
        if pending.open.as_ref().is_some_and(overflows) {
            pending.close_batch(&self.config);
        }
        if let Some(batch) = packed {
            pending.batches.push(batch);
        } else {
            let room = to_come.min(batch_limit as usize).max(alone - HEADER_BYTES);
            let open = pending.open.get_or_insert_with(|| BatchBuilder::with_capacity(room));
            open.push(timestamp, key, value, headers);
        }
        pending.records += 1;
        pending.tombstones += u64::from(super::deletes_key(&self.config, value));
        self.routes.push(Route { partition, was_named: record.partition.is_some(), is_copy });
        self.bytes += alone - HEADER_BYTES;
        Ok(())
    }

    /// The record as a batch of its own, if a codec that the topic allows makes that small enough.
    fn pack(&self, timestamp: Timestamp, record: &NewRecord<'_>) -> Option<Bytes> {
        // Every client reads gzip, and zstd finds repeats that lie further apart.
        let any = [Compression::Gzip, Compression::Zstd];
        let codecs = self.config.compression.as_ref().map_or(&any[..], std::slice::from_ref);
        let pack = |codec: &Compression| {
            let mut batch = BatchBuilder::with_capacity(0);
            batch.push(timestamp, record.key, record.value, record.headers);
            batch.finish(*codec)
        };
        let fits = |bytes| super::check_size(&self.name, &self.config, bytes).is_ok();
        // A copy gives back the room that the batch had before it was compressed.
        codecs.iter().map(pack).find(|it| fits(it.len())).map(|it| Bytes::copy_from_slice(&it))
    }

    pub(crate) fn check_partition(&self, partition: u32) -> Result<(), Error> {
        match self.router.partition_count {
            count if partition < count => Ok(()),
            count => Err(Error::Topic(TopicError::PartitionNotFound {
                topic: self.name.clone(),
                partition,
                count,
            })),
        }
    }

    pub(crate) fn topic(&self) -> &Arc<str> {
        &self.name
    }

    /// Whether the topic is as it was when the records were routed and checked.
    pub(super) fn fits(&self, topic: &Topic) -> bool {
        let is_same_config =
            Arc::ptr_eq(&topic.config, &self.config) || topic.config == self.config;
        is_same_config && topic.partition_count() == self.router.partition_count
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The partition of each record, in order.
    pub(crate) fn partitions(&self) -> impl Iterator<Item = u32> {
        self.routes.iter().map(|route| route.partition)
    }

    /// Takes each partition's batches out of a draft that is bound to `topic`.
    pub(crate) fn take_appends(
        &mut self,
        topic: &Topic,
    ) -> impl Iterator<Item = (Append, Urgency)> {
        std::mem::take(&mut self.pending).into_iter().map(
            |(index, Pending { batches, records, tombstones, .. })| {
                let partition = topic.partitions[index as usize].id();
                let is_tombstones = tombstones == records;
                (
                    Append { partition, batches, is_tombstones },
                    Urgency::of_append(&topic.config, records),
                )
            },
        )
    }

    /// Compresses and checksums what is still open. Producing does this if the caller has not.
    pub fn seal(&mut self) {
        self.pending.values_mut().for_each(|pending| pending.close_batch(&self.config));
    }

    /// How many records it has.
    pub fn len(&self) -> usize {
        self.routes.len()
    }

    /// Whether it has no record.
    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    /// Routes and checks this sealed draft's records again, for a topic of another shape.
    pub(super) fn copy_into(&self, mut other: Draft) -> Result<Draft, Error> {
        let mut decoded = BTreeMap::new();
        for (partition, pending) in &self.pending {
            let batches = pending.batches.iter().flat_map(|bytes| batches(bytes));
            let records: Result<Vec<_>, _> =
                batches.map(|batch| batch?.decode(MAX_DECODED_BATCH_BYTES)).collect();
            decoded.insert(*partition, records.map_err(|error| Error::Damaged(Arc::new(error)))?);
        }
        let mut records: BTreeMap<_, _> = decoded
            .iter()
            .map(|(partition, all)| (*partition, all.iter().flat_map(|it| it.iter())))
            .collect();
        for route in &self.routes {
            let Some(record) = records.get_mut(&route.partition).and_then(Iterator::next) else {
                continue;
            };
            other.push(NewRecord {
                partition: route.was_named.then_some(route.partition),
                timestamp: Some(record.timestamp),
                key: record.key,
                value: record.value,
                headers: &record.headers().collect::<Vec<_>>(),
                is_copy: route.is_copy,
            })?;
        }
        other.seal();
        Ok(other)
    }
}
