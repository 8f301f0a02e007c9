//! A reader's place in every partition of a topic, as text that it can keep.
//!
//! The broker keeps nothing, so a cursor survives restarts. It is good in one [`History`].
//!
//! The text is URL-safe base64 of a form's number, a body, and a CRC-32 of both.
//!
//! | Form | For | Body |
//! |---|---|---|
//! | 1 | few partitions | the cursor in MessagePack |
//! | 2 | many | its history and turn in MessagePack, and then its offsets, deflated |
//!
//! In form 2 each offset is eight bytes: one more than the offset, or 0 for none. The lowest bytes
//! of all offsets come first, then the next, and so on. A topic's partitions tend to be of a size,
//! so all but the lowest bytes repeat, and take no room.

use std::fmt;
use std::io::{Read, Write};
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use flate2::Compression;
use flate2::bufread::DeflateDecoder;
use flate2::write::DeflateEncoder;
use lowwater_record::Offset;
use serde::{Deserialize, Serialize};

use super::history::History;
use super::start::Position;
use crate::{ConsumeError, Error, MAX_PARTITIONS, Topic};

const PLAIN: u8 = 1;
const PACKED: u8 = 2;
const FEW_PARTITIONS: usize = 64;
const OFFSET_BYTES: usize = 8;
/// More than any cursor takes. Longer text is refused before memory is spent on it.
const MAX_TEXT_BYTES: usize = 2 * OFFSET_BYTES * MAX_PARTITIONS as usize;

/// Where a reader stands in a topic.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Cursor {
    history: History,
    /// The partition that is served first next time, so that a busy one starves no other.
    pub(super) turn: u32,
    /// A partition with no offset, or one added later, is read from its earliest record.
    offsets: Vec<Option<Offset>>,
}

impl Cursor {
    pub(super) fn earliest(history: History) -> Self {
        Self { history, turn: 0, offsets: Vec::new() }
    }

    /// Refuses unless it is a place in `topic`, whose history this is.
    pub(super) fn enter(&mut self, topic: &Topic, history: History) -> Result<(), Error> {
        // Readers store their cursors, and those from the first release name only the topic.
        if self.history == History(topic.id().0 as u64) {
            self.history = history;
        }
        history.admit(self.history)?;
        if self.offsets.len() > topic.partitions.len() {
            return Err(Error::Consume(ConsumeError::InvalidCursor {
                fault: "has more partitions than the topic",
            }));
        }
        self.offsets.resize(topic.partitions.len(), None);
        Ok(())
    }

    pub(super) fn position(&self, partition: u32) -> Position {
        let offset = self.offsets.get(partition as usize).copied().flatten();
        offset.map_or(Position::AtLeast(Offset::ZERO), Position::Exactly)
    }

    /// Moves one partition's place.
    pub fn advance(&mut self, partition: u32, next_offset: Offset) {
        let index = partition as usize;
        if self.offsets.len() <= index {
            self.offsets.resize(index + 1, None);
        }
        self.offsets[index] = Some(next_offset);
    }

    /// Whether it has so many partitions that its text is too long to repeat with every record.
    pub fn is_long(&self) -> bool {
        self.offsets.len() > FEW_PARTITIONS
    }

    fn pack(&self, out: &mut Vec<u8>) -> Option<()> {
        rmp_serde::encode::write(out, &(self.history, self.turn)).ok()?;
        let numbers = self.offsets.iter().map(|it| it.map_or(0, |it| it.0.saturating_add(1)));
        let mut deflater = DeflateEncoder::new(out, Compression::default());
        for place in 0..OFFSET_BYTES {
            let bytes = Vec::from_iter(numbers.clone().map(|number| number.to_le_bytes()[place]));
            deflater.write_all(&bytes).ok()?;
            // A new block, with a code of its own, since each place has other bytes in it.
            deflater.flush().ok()?;
        }
        deflater.try_finish().ok()
    }

    fn unpack(mut body: &[u8]) -> Option<Self> {
        let (history, turn) = rmp_serde::from_read(&mut body).ok()?;
        let (mut bytes, most) = (Vec::new(), MAX_PARTITIONS as usize * OFFSET_BYTES);
        DeflateDecoder::new(body).take(most as u64 + 1).read_to_end(&mut bytes).ok()?;
        let count = bytes.len() / OFFSET_BYTES;
        let offsets = (0..count).map(|index| {
            let number = std::array::from_fn(|place| bytes[place * count + index]);
            u64::from_le_bytes(number).checked_sub(1).map(Offset)
        });
        (bytes.len() % OFFSET_BYTES == 0).then(|| Self {
            history,
            turn,
            offsets: offsets.collect(),
        })
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = vec![if self.is_long() { PACKED } else { PLAIN }];
        if self.is_long() {
            self.pack(&mut bytes).ok_or(fmt::Error)?;
        } else {
            rmp_serde::encode::write(&mut bytes, self).map_err(|_| fmt::Error)?;
        }
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        f.write_str(&URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            (text.len() <= MAX_TEXT_BYTES).then_some(())?;
            let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
            let (checked, checksum) = bytes.split_last_chunk()?;
            match checked {
                _ if crc32fast::hash(checked).to_be_bytes() != *checksum => None,
                [PLAIN, body @ ..] => rmp_serde::from_slice(body).ok(),
                [PACKED, body @ ..] => Self::unpack(body),
                _ => None,
            }
        };
        parse().ok_or(Error::Consume(ConsumeError::InvalidCursor {
            fault: "is not one that this broker gave out",
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cursor(offsets: impl Iterator<Item = Option<u64>>) -> Cursor {
        Cursor { history: History(7), turn: 5, offsets: offsets.map(|it| it.map(Offset)).collect() }
    }

    #[test]
    fn the_text_gives_back_the_place_however_many_partitions_it_has() {
        let mut random = fastrand::Rng::with_seed(1);
        for count in [0, 1, FEW_PARTITIONS, FEW_PARTITIONS + 1, MAX_PARTITIONS as usize] {
            let mut offset = |at| (at % 9 != 0).then(|| random.u64(..=i64::MAX as u64));
            let place = cursor((0..count).map(&mut offset));
            assert_eq!(place.to_string().parse::<Cursor>().unwrap(), place);
        }
    }

    #[test]
    fn a_reader_may_have_kept_a_plain_cursor_of_many_partitions() {
        let place = cursor((0..MAX_PARTITIONS).map(|at| Some(u64::from(at) << 40)));
        let mut bytes = [vec![PLAIN], rmp_serde::to_vec(&place).unwrap()].concat();
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        assert_eq!(URL_SAFE_NO_PAD.encode(bytes).parse::<Cursor>().unwrap(), place);
    }

    #[test]
    fn partitions_of_a_size_take_about_a_character_each() {
        let mut random = fastrand::Rng::with_seed(1);
        let place = cursor((0..3000).map(|_| Some(5_000_000_000 + random.u64(..32))));
        assert!(place.to_string().len() < 3000);
    }

    #[test]
    fn text_that_unpacks_to_more_partitions_than_a_topic_has_is_refused() {
        let place = cursor((0..=MAX_PARTITIONS).map(|_| None));
        assert!(place.to_string().parse::<Cursor>().is_err());
    }
}
