//! A batch's records: decompressed and checked once, then read in place as often as needed.

use std::ops::Deref;

use bytes::Bytes;

use crate::{BatchError, BatchHeader, HEADER_BYTES, Record};

/// What follows a batch's header.
#[derive(Clone, Debug)]
pub(crate) enum Body<'a> {
    Borrowed(&'a [u8]),
    Shared(Bytes),
}

impl Deref for Body<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

/// The records of one batch. They are well formed and as many as the header says, and their
/// offsets rise within the batch's range.
#[derive(Clone, Debug)]
pub struct Records<'a> {
    header: BatchHeader,
    body: Body<'a>,
}

impl<'a> Records<'a> {
    pub(crate) fn decode(
        header: BatchHeader,
        stored: Body<'a>,
        max_bytes: usize,
    ) -> Result<Self, BatchError> {
        let decompressed = header.compression.decompress(&stored, max_bytes)?;
        let body = decompressed.map_or(stored, |bytes| Body::Shared(bytes.into()));
        check(&header, &body)?;
        Ok(Self { header, body })
    }

    /// The records, in the order of their offsets.
    pub fn iter(&self) -> RecordIter<'_> {
        RecordIter { header: &self.header, bytes: &self.body, count: self.header.record_count }
    }

    /// How many records there are.
    pub fn len(&self) -> usize {
        self.header.record_count as usize
    }

    /// Whether there is no record, as when compaction has removed them all.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes that the records take without compression.
    pub fn decoded_bytes(&self) -> usize {
        self.body.len()
    }
}

fn check(header: &BatchHeader, mut bytes: &[u8]) -> Result<(), BatchError> {
    let malformed = |index, fault| Err(BatchError::MalformedRecords { index, fault });
    let (mut next_offset, last_offset) = (header.base_offset, header.last_offset());
    for index in 0..header.record_count {
        let Some(record) = Record::read(&mut bytes, header) else {
            return malformed(index, "it is missing, cut short, or has an impossible length");
        };
        if !record.has_sound_headers() {
            return malformed(index, "its headers do not fit its length");
        }
        if !(next_offset..=last_offset).contains(&record.offset) {
            return malformed(index, "its offset is out of order, or past the batch's last");
        }
        next_offset = record.offset + 1;
    }
    if !bytes.is_empty() {
        return malformed(header.record_count, "it lies beyond the batch's record count");
    }
    Ok(())
}

/// Like [`Batch::decode`](crate::Batch::decode), for a batch whose checksum was checked before.
///
/// The result keeps a share of `batch` if that is not compressed, and so borrows nothing.
pub fn decode_shared(batch: Bytes, max_bytes: usize) -> Result<Records<'static>, BatchError> {
    let header = BatchHeader::parse(&batch)?;
    let size = header.whole(&batch)?.len();
    Records::decode(header, Body::Shared(batch.slice(HEADER_BYTES..size)), max_bytes)
}

/// Iterates over [`Records`].
#[derive(Clone, Debug)]
pub struct RecordIter<'a> {
    header: &'a BatchHeader,
    bytes: &'a [u8],
    count: u32,
}

impl<'a> Iterator for RecordIter<'a> {
    type Item = Record<'a>;

    #[inline]
    fn next(&mut self) -> Option<Record<'a>> {
        self.count = self.count.checked_sub(1)?;
        Record::read(&mut self.bytes, self.header)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.count as usize, Some(self.count as usize))
    }
}

impl ExactSizeIterator for RecordIter<'_> {}

impl<'a> IntoIterator for &'a Records<'_> {
    type Item = Record<'a>;
    type IntoIter = RecordIter<'a>;

    fn into_iter(self) -> RecordIter<'a> {
        self.iter()
    }
}
