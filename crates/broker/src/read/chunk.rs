//! Decoding one partition's batches into as many records as a reply has room for.

use std::sync::Arc;

use bytes::Bytes;
use lowwater_partition::{Aborted, Partition, ReadError, decode_batch};
use lowwater_record::{BatchHeader, Compression, Offset, Record, Records};
use lowwater_segment::{ReadLimit, Run};

use super::horizon::{Horizon, unaborted};
use super::start::Position;
use crate::{Charge, Error, ReadOptions};

pub(super) const MAX_REPLY_BYTES: usize = 64 << 20;
/// A tiny record grows many times over when a protocol spells it out.
const MAX_REPLY_RECORDS: usize = 100_000;

/// The room that is left in a reply.
pub(crate) struct Room<'a> {
    records: usize,
    bytes: usize,
    is_untouched: bool,
    charge: &'a mut Charge,
    /// A reply keeps whole batches in memory, however few of their records it has.
    used_bytes: usize,
}

impl<'a> Room<'a> {
    pub(crate) fn new(options: ReadOptions, charge: &'a mut Charge) -> Self {
        Self {
            records: options.max_records.clamp(1, MAX_REPLY_RECORDS),
            bytes: options.max_bytes.min(MAX_REPLY_BYTES),
            is_untouched: true,
            charge,
            used_bytes: 0,
        }
    }

    pub(crate) fn is_used_up(&self) -> bool {
        self.records == 0 || self.used_bytes > MAX_REPLY_BYTES
    }

    /// The stored batches that would fill it.
    pub(super) async fn read(
        &mut self,
        partition: &Partition,
        from: Offset,
        horizon: Horizon,
    ) -> Result<(Run, Vec<Aborted>), ReadError> {
        let limit = ReadLimit {
            max_bytes: self.bytes,
            max_offsets: self.records as u64,
            ..ReadLimit::NONE
        };
        horizon.read_charged(partition, from, limit, self.charge, self.used_bytes).await
    }

    fn take(&mut self, bytes: usize) -> bool {
        let fits = self.records > 0 && (bytes <= self.bytes || self.is_untouched);
        self.records = if fits { self.records - 1 } else { 0 };
        self.bytes = self.bytes.saturating_sub(bytes);
        self.is_untouched = false;
        fits
    }
}

/// Records of one partition, in order.
pub struct Chunk {
    pub topic: Arc<str>,
    pub partition: u32,
    /// Where the read began.
    pub start_offset: Offset,
    /// Where the next read begins. Every record between the two is here.
    pub next_offset: Offset,
    batches: Vec<Records<'static>>,
    len: usize,
    bytes: usize,
    used_bytes: usize,
}

impl Chunk {
    pub(crate) fn empty(partition: &Partition, offset: Offset) -> Self {
        Self {
            topic: partition.topic_name().clone(),
            partition: partition.id().index,
            start_offset: offset,
            next_offset: offset,
            batches: Vec::new(),
            len: 0,
            bytes: 0,
            used_bytes: 0,
        }
    }

    /// Reads until the room is used up or the log ends. Blocks on the disk.
    pub(crate) async fn read(
        partition: &Partition,
        position: Position,
        horizon: Horizon,
        room: &mut Room<'_>,
    ) -> Result<Self, Error> {
        loop {
            let offset = position.offset_in(partition);
            let mut chunk = Self::empty(partition, offset);
            let outcome = match chunk.fill(partition, horizon, room).await {
                // A reply that has records does not wait for the room for more.
                Err(ReadError::TooLarge { .. }) if !room.is_untouched => {
                    room.records = 0;
                    Ok(chunk)
                }
                // The records before a fault are served. The next read starts at it, and fails.
                Err(error) if chunk.is_empty() => Err(error),
                _ => Ok(chunk),
            };
            if let Some(done) = position.unless_overtaken(partition, offset, outcome) {
                return done;
            }
        }
    }

    async fn fill(
        &mut self,
        partition: &Partition,
        horizon: Horizon,
        room: &mut Room<'_>,
    ) -> Result<(), ReadError> {
        partition.check_readable(self.next_offset)?;
        while self.next_offset < horizon.until && !room.is_used_up() {
            let (run, aborted) = room.read(partition, self.next_offset, horizon).await?;
            let (len_before, run_bytes) = (self.len, run.bytes.len());
            room.used_bytes += run_bytes;
            let mut taken = Ok(());
            for (header, batch) in unaborted(run.bytes, &aborted) {
                taken = self.take_batch(&header, batch, room);
                if taken.is_err() || room.is_used_up() {
                    break;
                }
            }
            let is_cut_short = room.is_used_up();
            match self.len > len_before {
                true => self.used_bytes += run_bytes,
                false => room.used_bytes -= run_bytes,
            }
            if taken.is_err() || is_cut_short {
                return taken;
            }
            self.next_offset = run.next_offset;
        }
        Ok(())
    }

    fn take_batch(
        &mut self,
        header: &BatchHeader,
        batch: Bytes,
        room: &mut Room,
    ) -> Result<(), ReadError> {
        if header.is_control {
            self.next_offset = header.next_offset();
            return Ok(());
        }
        let decode = |max_bytes| decode_batch(header, batch.clone(), max_bytes);
        let records = room.charge.attempt(room.used_bytes, decode)?;
        let (from, len_before) = (self.next_offset, self.len);
        self.next_offset = header.next_offset();
        for record in records.iter().filter(|record| record.offset >= from) {
            if !room.take(record.size()) {
                self.next_offset = record.offset;
                break;
            }
            self.len += 1;
            self.bytes += record.size();
        }
        if self.len > len_before {
            let is_copy = header.compression != Compression::None;
            let decoded_bytes = if is_copy { records.decoded_bytes() } else { 0 };
            room.used_bytes += decoded_bytes;
            self.used_bytes += decoded_bytes;
            self.batches.push(records);
        }
        Ok(())
    }

    /// Its records.
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        // One loop, since each adaptor that is not inlined copies every record once more.
        let (mut batches, mut left) = (self.batches.iter().map(Records::iter), self.len);
        let mut batch = batches.next();
        std::iter::from_fn(move || {
            left = left.checked_sub(1)?;
            loop {
                match batch.as_mut()?.next() {
                    Some(record) if record.offset < self.start_offset => {}
                    None => batch = batches.next(),
                    record => return record,
                }
            }
        })
    }

    /// How many records it has.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it has no record.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The memory that it takes, which is that of whole batches.
    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    /// The size of its records, uncompressed.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}
