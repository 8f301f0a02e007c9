//! A batch's fixed header, and the edits that a broker makes to it in place. All is big-endian.
//!
//! ```text
//!  0 base offset   i64    21 attributes         i16    43 producer id     i64
//!  8 length        i32    23 last offset delta  i32    51 producer epoch  i16
//! 12 leader epoch  i32    27 base timestamp     i64    53 base sequence   i32
//! 16 magic = 2     i8     35 max timestamp      i64    57 record count    i32
//! 17 CRC-32C       u32                                 61 records, perhaps compressed
//! ```
//!
//! The length counts from byte 12. The checksum covers byte 21 to the end of the batch.

use bytes::{Buf, BufMut};

use crate::{BatchError, Compression, Offset, Timestamp};

/// The size of a batch without its records.
pub const HEADER_BYTES: usize = 61;

const LENGTH_AT: usize = 8;
const LEADER_EPOCH_AT: usize = 12;
const MAGIC_AT: usize = 16;
const CHECKSUM_AT: usize = 17;
const ATTRIBUTES_AT: usize = 21;
const MAX_TIMESTAMP_AT: usize = 35;

const MAGIC: u8 = 2;

// The attributes' low byte. Their high byte is unused.
const FLAGS_AT: usize = ATTRIBUTES_AT + 1;
const CODEC: u8 = 0b111;
const LOG_APPEND_TIME: u8 = 1 << 3;
const TRANSACTIONAL: u8 = 1 << 4;
const CONTROL: u8 = 1 << 5;
const DELETE_HORIZON: u8 = 1 << 6;

/// What a batch says about itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchHeader {
    pub base_offset: Offset,
    /// The bytes of the whole batch, header included.
    pub size: usize,
    pub leader_epoch: i32,
    pub compression: Compression,
    /// Whether `max_timestamp` is the broker's, and stands for every record.
    pub is_log_append_time: bool,
    pub is_transactional: bool,
    /// Whether the batch contains a marker, which consumers are not shown.
    pub is_control: bool,
    /// Whether `base_timestamp` is the time when compaction may drop the batch's tombstones.
    pub has_delete_horizon: bool,
    /// Compaction keeps this, so the last offset need not have a record.
    pub last_offset_delta: u32,
    pub base_timestamp: Timestamp,
    pub max_timestamp: Timestamp,
    /// -1 unless the producer is idempotent, as are its epoch and sequence.
    pub producer_id: i64,
    pub producer_epoch: i16,
    pub base_sequence: i32,
    pub record_count: u32,
}

impl BatchHeader {
    pub(crate) const EMPTY: Self = Self {
        base_offset: Offset::ZERO,
        size: HEADER_BYTES,
        leader_epoch: -1,
        compression: Compression::None,
        is_log_append_time: false,
        is_transactional: false,
        is_control: false,
        has_delete_horizon: false,
        last_offset_delta: 0,
        base_timestamp: Timestamp::NONE,
        max_timestamp: Timestamp::NONE,
        producer_id: -1,
        producer_epoch: -1,
        base_sequence: -1,
        record_count: 0,
    };

    /// Reads the first [`HEADER_BYTES`] of a batch. The checksum is not checked.
    pub fn parse(bytes: &[u8]) -> Result<Self, BatchError> {
        // First, because a whole message in an older format can be shorter than this header.
        if let Some(&magic) = bytes.get(MAGIC_AT).filter(|&&magic| magic != MAGIC) {
            return Err(BatchError::Magic(magic as i8));
        }
        let truncated = BatchError::Truncated { needed: HEADER_BYTES, found: bytes.len() };
        let mut fields = bytes.get(..HEADER_BYTES).ok_or(truncated)?;
        let (base_offset, length) = (fields.get_i64(), fields.get_i32());
        let leader_epoch = fields.get_i32();
        fields.advance(FLAGS_AT - MAGIC_AT);
        let (flags, last_offset_delta) = (fields.get_u8(), fields.get_i32());
        let (base_timestamp, max_timestamp) = (fields.get_i64(), fields.get_i64());
        let (producer_id, producer_epoch) = (fields.get_i64(), fields.get_i16());
        let (base_sequence, record_count) = (fields.get_i32(), fields.get_i32());

        let within = |field, value: i64, least: i64, most: i64| {
            let error = BatchError::MalformedHeader { field, value };
            (least..=most).contains(&value).then_some(value).ok_or(error)
        };
        let least_length = (HEADER_BYTES - LEADER_EPOCH_AT) as i64;
        let length = within("length", length.into(), least_length, i64::MAX)?;
        let delta = within("last offset delta", last_offset_delta.into(), 0, i64::MAX)?;
        Ok(Self {
            base_offset: Offset(within("base offset", base_offset, 0, i64::MAX - delta - 1)? as u64),
            size: LEADER_EPOCH_AT + length as usize,
            leader_epoch,
            compression: Compression::from_id(flags & CODEC)?,
            is_log_append_time: flags & LOG_APPEND_TIME != 0,
            is_transactional: flags & TRANSACTIONAL != 0,
            is_control: flags & CONTROL != 0,
            has_delete_horizon: flags & DELETE_HORIZON != 0,
            last_offset_delta: delta as u32,
            base_timestamp: Timestamp(base_timestamp),
            max_timestamp: Timestamp(max_timestamp),
            producer_id,
            producer_epoch,
            base_sequence,
            record_count: within("record count", record_count.into(), 0, delta + 1)? as u32,
        })
    }

    /// The last offset that the batch covers.
    pub fn last_offset(&self) -> Offset {
        self.base_offset + u64::from(self.last_offset_delta)
    }

    /// Where the next batch may start.
    pub fn next_offset(&self) -> Offset {
        self.last_offset() + 1
    }

    /// The batch at the start of `bytes`, from which this header was parsed.
    pub(crate) fn whole<'a>(&self, bytes: &'a [u8]) -> Result<&'a [u8], BatchError> {
        bytes
            .get(..self.size)
            .ok_or(BatchError::Truncated { needed: self.size, found: bytes.len() })
    }

    /// Fills the room left in front of a batch's records. The size is taken from `batch`.
    pub(crate) fn write(&self, batch: &mut [u8]) {
        let length = i32::try_from(batch.len() - LEADER_EPOCH_AT).expect("a batch is under 2 GiB");
        let flag = |is_set, bit| if is_set { bit } else { 0 };
        let flags = self.compression as u8
            | flag(self.is_log_append_time, LOG_APPEND_TIME)
            | flag(self.is_transactional, TRANSACTIONAL)
            | flag(self.is_control, CONTROL)
            | flag(self.has_delete_horizon, DELETE_HORIZON);
        let mut fields = &mut batch[..HEADER_BYTES];
        fields.put_u64(self.base_offset.0);
        fields.put_i32(length);
        fields.put_i32(self.leader_epoch);
        fields.put_u8(MAGIC);
        fields.put_u32(0);
        fields.put_u16(flags.into());
        fields.put_u32(self.last_offset_delta);
        fields.put_i64(self.base_timestamp.0);
        fields.put_i64(self.max_timestamp.0);
        fields.put_i64(self.producer_id);
        fields.put_i16(self.producer_epoch);
        fields.put_i32(self.base_sequence);
        fields.put_u32(self.record_count);
        write_checksum(batch);
    }
}

fn checksum(batch: &[u8]) -> u32 {
    let size = LEADER_EPOCH_AT + (&batch[LENGTH_AT..]).get_u32() as usize;
    crc_fast::crc32_iscsi(&batch[ATTRIBUTES_AT..size])
}

fn write_checksum(batch: &mut [u8]) {
    let computed = checksum(batch);
    (&mut batch[CHECKSUM_AT..]).put_u32(computed);
}

pub(crate) fn verify_checksum(batch: &[u8]) -> Result<(), BatchError> {
    let (stored, computed) = ((&batch[CHECKSUM_AT..]).get_u32(), checksum(batch));
    if stored == computed { Ok(()) } else { Err(BatchError::Checksum { stored, computed }) }
}

/// Gives a checked batch its place in a log. The checksum covers neither field.
pub fn place(batch: &mut [u8], base_offset: Offset, leader_epoch: i32) {
    (&mut batch[..LENGTH_AT]).put_u64(base_offset.0);
    (&mut batch[LEADER_EPOCH_AT..]).put_i32(leader_epoch);
}

/// Makes `now` the timestamp of every record in a checked batch, and fixes its checksum.
pub fn stamp_append_time(batch: &mut [u8], now: Timestamp) {
    batch[FLAGS_AT] |= LOG_APPEND_TIME;
    set_max_timestamp(batch, now);
}

/// Corrects a checked batch's greatest timestamp, and fixes its checksum.
pub fn set_max_timestamp(batch: &mut [u8], max_timestamp: Timestamp) {
    (&mut batch[MAX_TIMESTAMP_AT..]).put_i64(max_timestamp.0);
    write_checksum(batch);
}
