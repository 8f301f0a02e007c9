//! Commands as every log stores them: each is a length, and MessagePack of its stamp and itself.

use std::io::{self, Write};
use std::iter::Peekable;

use bytes::Bytes;

use crate::{Command, Stamp};

/// Smaller batches cost less to copy than to share.
const SHARE_FROM_BYTES: usize = 4096;
/// Enough for all of a plain append but its batches.
const ENVELOPE_BYTES: usize = 160;

/// Encoded commands, which share their large batches with the commands themselves.
#[derive(Default)]
pub struct Encoded {
    pieces: Vec<Bytes>,
    tail: Vec<u8>,
    has_records: bool,
}

/// Writes all but the large batches to `copied`, and notes where those belong.
struct Encoder<'a, I: Iterator<Item = &'a Bytes>> {
    copied: Vec<u8>,
    shared: Vec<(usize, &'a Bytes)>,
    written: usize,
    /// Those that are still to be written, in order.
    large_batches: Peekable<I>,
}

impl<'a, I: Iterator<Item = &'a Bytes>> Write for Encoder<'a, I> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self.large_batches.next_if(|batch| std::ptr::eq(&batch[..], bytes)) {
            Some(batch) => self.shared.push((self.copied.len(), batch)),
            None => self.copied.extend_from_slice(bytes),
        }
        self.written += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Encoded {
    /// Encodes commands, each with the time at which it was given.
    pub fn new(commands: &[(Stamp, Command)]) -> Self {
        let batches = || commands.iter().flat_map(|(_, command)| command.batches());
        let is_large = |batch: &&Bytes| batch.len() >= SHARE_FROM_BYTES;
        let small: usize = batches().filter(|it| !is_large(it)).map(Bytes::len).sum();
        let copied = Vec::with_capacity(small + commands.len() * ENVELOPE_BYTES);
        let large_batches = batches().filter(is_large).peekable();
        let mut encoder = Encoder { copied, shared: Vec::new(), written: 0, large_batches };
        for command in commands {
            let (at, before) = (encoder.copied.len(), encoder.written);
            encoder.copied.extend([0; 4]);
            rmp_serde::encode::write(&mut encoder, command)
                .expect("every command can be encoded into memory");
            let length = (encoder.written - before) as u32;
            encoder.copied[at..at + 4].copy_from_slice(&length.to_be_bytes());
        }
        let has_records = commands.iter().any(|(_, command)| command.brings_records());
        let Encoder { copied, shared, .. } = encoder;
        if shared.is_empty() {
            return Self { pieces: Vec::new(), tail: copied, has_records };
        }
        let (copied, mut pieces, mut from) = (Bytes::from(copied), Vec::new(), 0);
        for (at, batch) in shared {
            pieces.extend([copied.slice(std::mem::replace(&mut from, at)..at), batch.clone()]);
        }
        Self { pieces, tail: copied[from..].to_vec(), has_records }
    }

    /// Its bytes: these pieces, and then the tail.
    pub fn pieces(&self) -> (&[Bytes], &[u8]) {
        (&self.pieces, &self.tail)
    }

    /// Its size.
    pub fn bytes(&self) -> usize {
        self.pieces.iter().map(Bytes::len).sum::<usize>() + self.tail.len()
    }

    /// Whether any command brings records.
    pub fn has_records(&self) -> bool {
        self.has_records
    }
}

#[cfg(test)]
mod tests {
    use lowwater_partition::{PartitionId, TopicId};
    use lowwater_record::Timestamp;

    use super::*;
    use crate::{Append, Work};

    #[test]
    fn large_batches_are_shared_and_the_bytes_are_those_of_a_plain_encoding() {
        let batches = [10, 5000, 20, 70_000].map(|len| Bytes::from(vec![7; len])).to_vec();
        let append = Append::new(PartitionId { topic: TopicId(1), index: 0 }, batches);
        let command = Command::Do(Work { appends: vec![append], ..Work::default() });
        let commands = [command, Command::Tick].map(|it| (Stamp::V1(Timestamp(5)), it));
        let Encoded { pieces, tail, .. } = Encoded::new(&commands);
        let is_shared = |batch: &&Bytes| pieces.iter().any(|it| it.as_ptr() == batch.as_ptr());
        assert_eq!(commands[0].1.batches().filter(is_shared).count(), 2);
        let plain = commands.iter().map(|it| rmp_serde::to_vec(it).unwrap());
        let plain = plain.flat_map(|it| [(it.len() as u32).to_be_bytes().to_vec(), it].concat());
        assert!([pieces.concat(), tail].concat() == Vec::from_iter(plain));
    }
}
