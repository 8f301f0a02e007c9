//! Checking a batch that a client has built itself: its checksum, its header, and every record.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use lowwater_record::{
    Batch, BatchError, BatchHeader, Compression, Records, Timestamp, rewrite, set_max_timestamp,
};
use lowwater_segment::MAX_DECODED_BATCH_BYTES;

use super::Produce;
use super::arrivals::Place;
use crate::{Charge, Error, FREE_BYTES, ProduceError, Topic};

/// How many of a batch's records an error points to. A small compressed batch can have millions.
const MAX_NAMED_RECORDS: usize = 10_000;
/// Up to here, handing batches to another thread costs more than it saves other requests.
const INLINE_BYTES: usize = 256 << 10;
/// Few batches decompress to more than this many times their size.
const LIKELY_RATIO: usize = 8;

/// One partition's batch, as it came.
pub struct ClientBatch {
    pub topic: Arc<Topic>,
    pub partition: u32,
    pub bytes: Bytes,
}

/// A batch that its topic accepts.
pub struct CheckedBatch {
    pub(super) topic: Arc<Topic>,
    pub(super) partition: u32,
    pub(super) header: BatchHeader,
    pub(super) bytes: BytesMut,
    pub(super) is_tombstones: bool,
    /// Set once it is queued, if its producer is idempotent.
    pub(super) place: Option<Place>,
    /// Whether it was queued to be refused if the partition does not know its producer.
    pub(super) must_follow: bool,
}

fn check_header(header: &BatchHeader, bytes: usize) -> Result<(), Error> {
    let has_producer = header.producer_id >= 0;
    let faults = [
        (header.size != bytes, "has more than one batch"),
        (header.record_count == 0, "has no record"),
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
        Some((_, fault)) => Err(Error::Produce(ProduceError::InvalidBatch { fault })),
        None => Ok(()),
    }
}

/// Decompresses a batch within `charge`, which must also cover so many more `copies` of the records.
fn decode<'a>(batch: &Batch<'a>, copies: usize, charge: &mut Charge) -> Result<Records<'a>, Error> {
    let is_plain = batch.header().compression == Compression::None;
    if !is_plain {
        charge.hope_for(batch.bytes().len() * LIKELY_RATIO * (1 + copies));
    }
    loop {
        let allowed = charge.allowed_bytes();
        let most = if is_plain { usize::MAX } else { allowed / (1 + copies) };
        match batch.decode(most.min(MAX_DECODED_BATCH_BYTES)) {
            Err(BatchError::TooLarge { .. }) if most < MAX_DECODED_BATCH_BYTES => {
                charge.outgrow(allowed + 1).map_err(|bytes| Error::NeedsMemory { bytes })?;
            }
            Err(BatchError::TooLarge { max_bytes: limit }) => {
                return Err(Error::Produce(ProduceError::RequestTooLarge {
                    limit,
                    unit: "bytes in a decompressed batch",
                }));
            }
            decoded => return Ok(decoded.map_err(ProduceError::CorruptBatch)?),
        }
    }
}

impl ClientBatch {
    fn needs_codec(&self) -> bool {
        let sent = BatchHeader::parse(&self.bytes).ok().map(|header| header.compression);
        [sent, self.topic.config.compression]
            .into_iter()
            .flatten()
            .any(|it| it != Compression::None)
    }

    /// This costs CPU time in proportion to the batch's decompressed size, and touches nothing else.
    fn check(&self, now: Timestamp, charge: &mut Charge) -> Result<CheckedBatch, Error> {
        let Self { topic, partition, bytes } = self;
        let (name, config) = (topic.name(), &*topic.config);
        topic.partition(*partition)?;
        super::check_size(name, config, bytes.len())?;
        let batch = Batch::parse(bytes).map_err(ProduceError::CorruptBatch)?;
        let header = *batch.header();
        check_header(&header, bytes.len())?;
        let new_codec = config.compression.filter(|codec| *codec != header.compression);
        let records = decode(&batch, usize::from(new_codec.is_some()), charge)?;

        let (mut earliest, mut latest) = (Timestamp(i64::MAX), Timestamp(i64::MIN));
        let (mut keyless, mut is_tombstones) = (Vec::new(), true);
        for (place, record) in (0..).zip(records.iter()) {
            if super::lacks_key(config, record.key) && keyless.len() < MAX_NAMED_RECORDS {
                keyless.push(place);
            }
            super::check_home(name, config, record.key, [*partition, topic.partition_count()])?;
            // Keys are kept in memory, where compression does not shrink them.
            if let Some(key) = record.key.filter(|_| config.cleanup.compact) {
                super::check_size(name, config, key.len())?;
            }
            is_tombstones &= super::deletes_key(config, record.value);
            if record.timestamp != Timestamp::NONE {
                earliest = earliest.min(record.timestamp);
            }
            latest = latest.max(record.timestamp);
        }
        if !keyless.is_empty() {
            return Err(Error::Produce(ProduceError::KeyRequired {
                topic: name.clone(),
                places: keyless,
            }));
        }
        super::check_timestamps(name, config, now, [earliest, latest])?;
        let mut stored = match new_codec {
            Some(codec) => rewrite(&header, records.iter(), codec),
            None => BytesMut::from(&bytes[..]),
        };
        super::check_size(name, config, stored.len())?;
        // The buffer of a rewrite was sized for the records before they were compressed.
        if stored.capacity() > 2 * stored.len() {
            stored = BytesMut::from(&stored[..]);
        }
        // Lookups by time trust this field, and some clients leave it unset.
        if latest != header.max_timestamp {
            set_max_timestamp(&mut stored, latest);
        }
        let (topic, partition, place) = (topic.clone(), *partition, None);
        Ok(CheckedBatch {
            topic,
            partition,
            header,
            bytes: stored,
            is_tombstones,
            place,
            must_follow: false,
        })
    }
}

/// Checks the first batch, and more for as long as that takes neither waiting nor much memory.
fn check_some(
    batches: &mut VecDeque<ClientBatch>,
    now: Timestamp,
    charge: &mut Charge,
) -> Result<Vec<Result<CheckedBatch, Error>>, Error> {
    let (mut results, mut grown_bytes) = (Vec::new(), 0);
    while let Some(batch) = batches.front().filter(|_| grown_bytes <= FREE_BYTES) {
        match batch.check(now, charge) {
            Err(error @ Error::NeedsMemory { .. }) if results.is_empty() => return Err(error),
            Err(Error::NeedsMemory { .. }) => break,
            result => {
                let stored_bytes = result.as_ref().map_or(0, |checked| checked.bytes.len());
                grown_bytes += stored_bytes.saturating_sub(batch.bytes.len());
                results.push(result);
            }
        }
        batches.pop_front();
        // Others who wait for this memory get their turn between two batches.
        charge.resize(grown_bytes);
    }
    charge.resize(grown_bytes);
    Ok(results)
}

impl Produce {
    /// Checks one batch on the calling thread. It fails where [`Self::check_batches`] would wait.
    pub fn check_batch(
        &self,
        topic: Arc<Topic>,
        partition: u32,
        bytes: &[u8],
    ) -> Result<CheckedBatch, Error> {
        let batch = ClientBatch { topic, partition, bytes: Bytes::copy_from_slice(bytes) };
        batch.check(self.store.now().time_of_day, &mut self.scanner.budget.checks.free_charge())
    }

    /// Takes one or more of the first `batches`, and gives a result for each. The charge is for what
    /// they have grown by in a topic's own codec: keep it until they are queued.
    pub async fn check_batches(
        &self,
        batches: &mut VecDeque<ClientBatch>,
    ) -> (Vec<Result<CheckedBatch, Error>>, Charge) {
        let (now, mut charge) = (self.store.now().time_of_day, Charge::default());
        let bytes: usize = batches.iter().map(|batch| batch.bytes.len()).sum();
        if bytes <= INLINE_BYTES && !batches.iter().any(ClientBatch::needs_codec) {
            return (batches.drain(..).map(|it| it.check(now, &mut charge)).collect(), charge);
        }
        let shared = Arc::new(parking_lot::Mutex::new(std::mem::take(batches)));
        let job = shared.clone();
        let check =
            self.scanner.run_charged(self.scanner.budget.checks.free_charge(), move |charge| {
                Box::pin(std::future::ready(check_some(&mut job.lock(), now, charge)))
            });
        let checked = check.await;
        *batches = std::mem::take(&mut shared.lock());
        checked.unwrap_or_else(|error| {
            (batches.drain(..).map(|_| Err(error.clone())).collect(), charge)
        })
    }
}
