//! Records on their way to one topic: checked, routed to partitions and packed into batches.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::BytesMut;
use lowwater_record::{
    BatchBuilder, Compression, HEADER_BYTES, Header, Offset, Timestamp, batches, partition_for_key,
};
use lowwater_retention::{SegmentLimits, TopicConfig};

use crate::Error;

/// A reader that wants one record has to read its whole batch.
const PREFERRED_BATCH_BYTES: u64 = 256 << 10;
/// Tiny records, or one long key on every line, make far more than the request that brought them.
const MAX_RECORDS: usize = 2_000_000;
const MAX_BYTES: usize = 128 << 20;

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
}

/// Where a record was stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placed {
    pub partition: u32,
    pub offset: Offset,
}

/// One partition's part of a draft.
#[derive(Default)]
pub(super) struct Share {
    pub(super) batches: Vec<BytesMut>,
    open: Option<BatchBuilder>,
    pub(super) records: u64,
}

impl Share {
    fn close_batch(&mut self, config: &TopicConfig) {
        let compression = config.compression.unwrap_or(Compression::None);
        self.batches.extend(self.open.take().map(|batch| batch.finish(compression)));
    }
}

#[derive(Clone, Copy)]
pub(super) struct Route {
    pub(super) partition: u32,
    was_named: bool,
}

/// Records for one topic. Filling a draft costs CPU time and touches nothing else.
pub struct Draft {
    pub(super) name: Arc<str>,
    pub(super) config: Arc<TopicConfig>,
    pub(super) partition_count: u32,
    now: Timestamp,
    keyless_partition: u32,
    segment_bytes: u64,
    pub(super) shares: BTreeMap<u32, Share>,
    pub(super) routes: Vec<Route>,
    bytes: usize,
}

impl Draft {
    pub(super) fn new(
        name: Arc<str>,
        config: Arc<TopicConfig>,
        partition_count: u32,
        now: Timestamp,
        turn: u32,
    ) -> Self {
        let (keyless_partition, (shares, routes)) = (turn % partition_count, Default::default());
        Self {
            name,
            segment_bytes: SegmentLimits::new(&config, 0).bytes,
            config,
            partition_count,
            now,
            keyless_partition,
            shares,
            routes,
            bytes: 0,
        }
    }

    /// Adds a record, or refuses it and stays as it was.
    pub fn push(&mut self, record: NewRecord<'_>) -> Result<(), Error> {
        let NewRecord { key, value, headers, .. } = record;
        let partition = self.route(&record)?;
        let timestamp = record.timestamp.unwrap_or(self.now);
        if timestamp < Timestamp(0) {
            return Err(Error::InvalidRequest(
                "timestamp may not be negative; leave it out for now".into(),
            ));
        }
        super::check_key(&self.name, &self.config, key)?;
        let alone = BatchBuilder::with_capacity(0).size_with(timestamp, key, value, headers);
        super::check_size(&self.name, &self.config, alone)?;
        if self.routes.len() == MAX_RECORDS {
            return Err(Error::RequestTooLarge { limit: MAX_RECORDS, unit: "records" });
        }
        if self.bytes + alone > MAX_BYTES {
            return Err(Error::RequestTooLarge { limit: MAX_BYTES, unit: "bytes of records" });
        }

        let batch_limit =
            PREFERRED_BATCH_BYTES.min(self.config.max_message_bytes).min(self.segment_bytes);
        let share = self.shares.entry(partition).or_default();
        let overflows = |open: &BatchBuilder| {
            open.size_with(timestamp, key, value, headers) as u64 > batch_limit
        };
        if share.open.as_ref().is_some_and(overflows) {
            share.close_batch(&self.config);
        }
        let open = share.open.get_or_insert_with(|| BatchBuilder::with_capacity(alone));
        open.push(timestamp, key, value, headers);
        share.records += 1;
        self.routes.push(Route { partition, was_named: record.partition.is_some() });
        self.bytes += alone - HEADER_BYTES;
        Ok(())
    }

    fn route(&self, record: &NewRecord<'_>) -> Result<u32, Error> {
        let count = self.partition_count;
        match (record.partition, record.key) {
            (Some(partition), _) if partition < count => Ok(partition),
            (Some(partition), _) => {
                Err(Error::PartitionNotFound { topic: self.name.clone(), partition, count })
            }
            (None, Some(key)) => Ok(partition_for_key(key, count)),
            (None, None) => Ok(self.keyless_partition),
        }
    }

    /// Compresses and checksums what is still open. Producing does this if the caller has not.
    pub fn seal(&mut self) {
        self.shares.values_mut().for_each(|share| share.close_batch(&self.config));
    }

    /// How many records it holds.
    pub fn len(&self) -> usize {
        self.routes.len()
    }

    /// Whether it holds no record.
    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    /// Routes and checks this sealed draft's records again, for a topic of another shape.
    pub(super) fn copy_into(&self, mut other: Draft) -> Result<Draft, Error> {
        let mut decoded = BTreeMap::new();
        for (partition, share) in &self.shares {
            let batches = share.batches.iter().flat_map(|bytes| batches(bytes));
            let records: Result<Vec<_>, _> =
                batches.map(|batch| batch?.decode(MAX_BYTES)).collect();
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
            })?;
        }
        other.seal();
        Ok(other)
    }
}
