//! Writing batches: new ones, and old ones again with fewer records or another codec.

use bytes::{BufMut, BytesMut};

use crate::record::Front;
use crate::{BatchHeader, Compression, HEADER_BYTES, Header, Record, Timestamp};

/// Gathers records into a batch. The caller keeps it under 2 GiB, with [`Self::size_with`].
#[derive(Debug)]
pub struct BatchBuilder {
    pub(crate) header: BatchHeader,
    /// Room for the header, then the records.
    bytes: BytesMut,
}

impl BatchBuilder {
    /// An empty batch with room for this many bytes of records. It grows when they are used up.
    pub fn with_capacity(bytes: usize) -> Self {
        let mut bytes = BytesMut::with_capacity(HEADER_BYTES + bytes);
        bytes.put_bytes(0, HEADER_BYTES);
        Self { header: BatchHeader::EMPTY, bytes }
    }

    /// Adds a record at the next offset.
    pub fn push(
        &mut self,
        timestamp: Timestamp,
        key: Option<&[u8]>,
        value: Option<&[u8]>,
        headers: &[Header<'_>],
    ) {
        self.front(timestamp, key, value, headers).write(&mut self.bytes);
        headers.iter().for_each(|header| header.write(&mut self.bytes));
        self.header.last_offset_delta = self.header.record_count;
        self.count(timestamp);
    }

    /// The size of the whole batch, before compression, if this record were pushed.
    pub fn size_with(
        &self,
        timestamp: Timestamp,
        key: Option<&[u8]>,
        value: Option<&[u8]>,
        headers: &[Header<'_>],
    ) -> usize {
        self.bytes.len() + self.front(timestamp, key, value, headers).record_size()
    }

    /// How many records were pushed.
    pub fn len(&self) -> usize {
        self.header.record_count as usize
    }

    /// Whether no record was pushed.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Names the idempotent or transactional producer that sends the batch.
    pub fn producer(&mut self, id: i64, epoch: i16, base_sequence: i32, is_transactional: bool) {
        self.header.producer_id = id;
        self.header.producer_epoch = epoch;
        self.header.base_sequence = base_sequence;
        self.header.is_transactional = is_transactional;
    }

    /// The batch, at base offset 0. Even one with no record covers one offset.
    pub fn finish(self, compression: Compression) -> BytesMut {
        // As in Kafka, whose readers expect nothing after the header of an empty batch.
        let is_plain = self.is_empty() || self.header.is_control;
        let compression = if is_plain { Compression::None } else { compression };
        let mut batch = compression.compress(self.bytes, HEADER_BYTES);
        BatchHeader { compression, ..self.header }.write(&mut batch);
        batch
    }

    fn front<'a>(
        &self,
        timestamp: Timestamp,
        key: Option<&'a [u8]>,
        value: Option<&'a [u8]>,
        headers: &[Header<'_>],
    ) -> Front<'a> {
        let base_timestamp = if self.is_empty() { timestamp } else { self.header.base_timestamp };
        Front {
            timestamp_delta: timestamp.0.wrapping_sub(base_timestamp.0),
            offset_delta: self.header.record_count.into(),
            key,
            value,
            header_count: headers.len() as i64,
            header_bytes: headers.iter().map(Header::size).sum(),
        }
    }

    fn count(&mut self, timestamp: Timestamp) {
        let header = &mut self.header;
        if header.record_count == 0 {
            header.max_timestamp = timestamp;
            if !header.has_delete_horizon {
                header.base_timestamp = timestamp;
            }
        }
        header.max_timestamp = header.max_timestamp.max(timestamp);
        header.record_count += 1;
    }
}

/// A batch like the one that `header` came from, with only `records`, each at its own offset.
///
/// The range of offsets, the producer and the flags are kept, so a producer's retry is still
/// recognised. The greatest timestamp becomes that of `records`, if there are any. They must come
/// from that batch, in its order. Empty batches and control batches are never compressed.
pub fn rewrite<'a>(
    header: &BatchHeader,
    records: impl IntoIterator<Item = Record<'a>>,
    compression: Compression,
) -> BytesMut {
    let mut builder = BatchBuilder::with_capacity(header.size.saturating_sub(HEADER_BYTES));
    builder.header = BatchHeader { record_count: 0, ..*header };
    let mut next_offset = header.base_offset;
    for record in records {
        let is_in_place = (next_offset..header.next_offset()).contains(&record.offset);
        assert!(is_in_place, "a rewritten batch's offsets rise within its range");
        next_offset = record.offset + 1;
        builder.count(record.timestamp);
        record.write(&mut builder.bytes, &builder.header);
    }
    builder.finish(compression)
}
