//! One record. Every number but the attributes is a zigzag varint, and a length of -1 means null.
//!
//! ```text
//! record: length, attributes (1 unused byte), timestamp delta, offset delta,
//!         key length, key, value length, value, header count, headers
//! header: key length, key, value length, value
//! ```

use bytes::{BufMut, BytesMut};

use crate::{BatchHeader, Offset, Timestamp, varint};

/// A record, borrowed from its batch.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub offset: Offset,
    /// The producer's, or the broker's if the batch was stamped with its append time.
    pub timestamp: Timestamp,
    pub key: Option<&'a [u8]>,
    /// `None` is a tombstone.
    pub value: Option<&'a [u8]>,
    headers: &'a [u8],
    header_count: u32,
    size: u32,
}

impl<'a> Record<'a> {
    /// The record's headers in their order, repeated keys included.
    pub fn headers(&self) -> Headers<'a> {
        Headers { bytes: self.headers, count: self.header_count }
    }

    /// The bytes that the record takes in its batch, before compression.
    pub fn size(&self) -> usize {
        self.size as usize
    }

    /// Takes a record from the start of `input`. Its headers are not looked at.
    #[inline(always)]
    pub(crate) fn read(input: &mut &'a [u8], batch: &BatchHeader) -> Option<Self> {
        let bytes_before = input.len();
        let (_attributes, mut fields) = varint::read_bytes(input)?.split_first()?;
        let timestamp_delta = varint::read_i64(&mut fields)?;
        Some(Self {
            timestamp: if batch.is_log_append_time {
                batch.max_timestamp
            } else {
                Timestamp(batch.base_timestamp.0.wrapping_add(timestamp_delta))
            },
            offset: batch.base_offset + u64::from(varint::read_count(&mut fields)?),
            key: varint::read_nullable(&mut fields)?,
            value: varint::read_nullable(&mut fields)?,
            header_count: varint::read_count(&mut fields)?,
            headers: fields,
            size: (bytes_before - input.len()) as u32,
        })
    }

    /// Whether the headers are as many as claimed, and fill the rest of the record exactly.
    #[inline]
    pub(crate) fn has_sound_headers(&self) -> bool {
        let mut rest = self.headers;
        (0..self.header_count).all(|_| Header::read(&mut rest).is_some()) && rest.is_empty()
    }

    /// Writes the record into a batch that has these bases.
    pub(crate) fn write(&self, out: &mut BytesMut, batch: &BatchHeader) {
        let front = Front {
            timestamp_delta: self.timestamp.0.wrapping_sub(batch.base_timestamp.0),
            offset_delta: self.offset.distance_from(batch.base_offset) as i64,
            key: self.key,
            value: self.value,
            header_count: self.header_count.into(),
            header_bytes: self.headers.len(),
        };
        front.write(out);
        out.extend_from_slice(self.headers);
    }
}

/// A record about to be written, up to where its headers start.
pub(crate) struct Front<'a> {
    pub(crate) timestamp_delta: i64,
    pub(crate) offset_delta: i64,
    pub(crate) key: Option<&'a [u8]>,
    pub(crate) value: Option<&'a [u8]>,
    pub(crate) header_count: i64,
    pub(crate) header_bytes: usize,
}

impl Front<'_> {
    #[inline]
    fn length(&self) -> usize {
        1 + varint::size(self.timestamp_delta)
            + varint::size(self.offset_delta)
            + varint::nullable_size(self.key)
            + varint::nullable_size(self.value)
            + varint::size(self.header_count)
            + self.header_bytes
    }

    /// The bytes of the whole record.
    pub(crate) fn record_size(&self) -> usize {
        let length = self.length();
        varint::size(length as i64) + length
    }

    #[inline]
    pub(crate) fn write(&self, out: &mut BytesMut) {
        varint::write(out, self.length() as i64);
        out.put_u8(0);
        varint::write(out, self.timestamp_delta);
        varint::write(out, self.offset_delta);
        varint::write_nullable(out, self.key);
        varint::write_nullable(out, self.value);
        varint::write(out, self.header_count);
    }
}

/// One of a record's headers. The key should be UTF-8, but nothing makes a client keep to that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header<'a> {
    pub key: &'a [u8],
    pub value: Option<&'a [u8]>,
}

impl<'a> Header<'a> {
    #[inline]
    fn read(input: &mut &'a [u8]) -> Option<Self> {
        Some(Self { key: varint::read_bytes(input)?, value: varint::read_nullable(input)? })
    }

    pub(crate) fn size(&self) -> usize {
        varint::nullable_size(Some(self.key)) + varint::nullable_size(self.value)
    }

    pub(crate) fn write(&self, out: &mut BytesMut) {
        varint::write_nullable(out, Some(self.key));
        varint::write_nullable(out, self.value);
    }
}

/// Iterates over a record's headers.
#[derive(Clone, Debug)]
pub struct Headers<'a> {
    bytes: &'a [u8],
    count: u32,
}

impl<'a> Iterator for Headers<'a> {
    type Item = Header<'a>;

    #[inline]
    fn next(&mut self) -> Option<Header<'a>> {
        self.count = self.count.checked_sub(1)?;
        Header::read(&mut self.bytes)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count as usize, Some(self.count as usize))
    }
}

impl ExactSizeIterator for Headers<'_> {}
