//! A command as the journal stores it: MessagePack of its stamp and itself.

use std::io::{self, Write};
use std::iter::Peekable;

use bytes::Bytes;
use lowwater_journal::{EntryId, Group};
use lowwater_record::Timestamp;

use crate::{Command, Stamp};

/// Smaller batches cost less to copy than to share.
const SHARE_FROM_BYTES: usize = 4096;
/// Enough for all of a plain append but its batches.
pub(crate) const ENVELOPE_BYTES: usize = 160;

/// An encoded command, which shares its large batches with the command itself.
#[derive(Default)]
pub(crate) struct Payload {
    pieces: Vec<Bytes>,
    tail: Vec<u8>,
}

struct Encoder<'a, I: Iterator<Item = &'a Bytes>> {
    payload: Payload,
    /// Those that are still to be written, in order.
    large_batches: Peekable<I>,
}

impl<'a, I: Iterator<Item = &'a Bytes>> Write for Encoder<'a, I> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Payload { pieces, tail } = &mut self.payload;
        match self.large_batches.next_if(|batch| std::ptr::eq(&batch[..], bytes)) {
            Some(batch) => pieces.extend([std::mem::take(tail).into(), batch.clone()]),
            None => tail.extend_from_slice(bytes),
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Payload {
    pub(crate) fn encode(stamp: Stamp, command: &Command) -> Self {
        let is_large = |batch: &&Bytes| batch.len() >= SHARE_FROM_BYTES;
        let copied: usize = command.batches().filter(|it| !is_large(it)).map(Bytes::len).sum();
        let payload =
            Self { pieces: Vec::new(), tail: Vec::with_capacity(copied + ENVELOPE_BYTES) };
        let large_batches = command.batches().filter(is_large).peekable();
        let mut encoder = Encoder { payload, large_batches };
        rmp_serde::encode::write(&mut encoder, &(stamp, command))
            .expect("every command can be encoded into memory");
        encoder.payload
    }

    pub(crate) fn len(&self) -> usize {
        self.pieces.iter().map(Bytes::len).sum::<usize>() + self.tail.len()
    }

    pub(crate) fn add_to(self, group: &mut Group, id: EntryId) {
        group.push_pieces(id, &self.pieces, &self.tail);
    }
}

pub(crate) fn decode(payload: &[u8]) -> Result<(Stamp, Command), rmp_serde::decode::Error> {
    rmp_serde::from_slice(payload)
}

/// The time alone, without copying the command's batches.
pub(crate) fn time(payload: &[u8]) -> Result<Timestamp, rmp_serde::decode::Error> {
    rmp_serde::from_slice(payload).map(|(stamp, _): (Stamp, serde::de::IgnoredAny)| stamp.at())
}

#[cfg(test)]
mod tests {
    use lowwater_partition::{PartitionId, TopicId};

    use super::*;
    use crate::{Append, Work};

    #[test]
    fn large_batches_are_shared_and_the_bytes_are_those_of_a_plain_encoding() {
        let batches = [10, 5000, 20, 70_000].map(|len| Bytes::from(vec![7; len])).to_vec();
        let append = Append::new(PartitionId { topic: TopicId(1), index: 0 }, batches);
        let command = Command::Do(Work { appends: vec![append], ..Work::default() });
        let stamp = Stamp::V1(Timestamp(5));
        let Payload { pieces, tail } = Payload::encode(stamp, &command);
        let is_shared = |batch: &&Bytes| pieces.iter().any(|it| it.as_ptr() == batch.as_ptr());
        assert_eq!(command.batches().filter(is_shared).count(), 2);
        let plain = rmp_serde::to_vec(&(stamp, &command)).unwrap();
        assert!([pieces.concat(), tail].concat() == plain);
    }
}
