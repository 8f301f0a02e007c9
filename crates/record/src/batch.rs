//! Whole batches whose checksums are right.

use crate::header::verify_checksum;
use crate::records::Body;
use crate::{BatchError, BatchHeader, HEADER_BYTES, Records};

/// A batch whose length and checksum were checked. Its records have not been looked at.
#[derive(Clone, Copy, Debug)]
pub struct Batch<'a> {
    header: BatchHeader,
    bytes: &'a [u8],
}

impl<'a> Batch<'a> {
    /// Checks the batch at the start of `bytes`. What follows it is left alone.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, BatchError> {
        let header = BatchHeader::parse(bytes)?;
        let bytes = header.whole(bytes)?;
        verify_checksum(bytes)?;
        Ok(Self { header, bytes })
    }

    /// What the batch says about itself.
    pub fn header(&self) -> &BatchHeader {
        &self.header
    }

    /// The whole batch, header included.
    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// Decompresses the records if need be, and checks them all. They may take `max_bytes`.
    pub fn decode(&self, max_bytes: usize) -> Result<Records<'a>, BatchError> {
        Records::decode(self.header, Body::Borrowed(&self.bytes[HEADER_BYTES..]), max_bytes)
    }
}

/// The batches that lie side by side in `bytes`. The first error is the last item.
pub fn batches(mut bytes: &[u8]) -> impl Iterator<Item = Result<Batch<'_>, BatchError>> + Clone {
    std::iter::from_fn(move || {
        let batch = (!bytes.is_empty()).then(|| Batch::parse(bytes))?;
        bytes = batch.as_ref().map_or(&[], |batch| &bytes[batch.header.size..]);
        Some(batch)
    })
}
