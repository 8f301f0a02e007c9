//! A reader's place in every partition of a topic, as text that it can keep.
//!
//! The text is URL-safe base64 of a version byte, the cursor in MessagePack, and a CRC-32 of both.
//! The broker keeps nothing, so a cursor survives restarts.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use lowwater_record::Offset;
use serde::{Deserialize, Serialize};

use super::start::Position;
use crate::{Error, Topic};

const VERSION: u8 = 1;

/// Where a reader stands in a topic.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Cursor {
    /// Half of the topic's id is enough to tell it from another of the same name.
    topic: u64,
    /// The partition that is served first next time, so that a busy one starves no other.
    pub(super) turn: u32,
    /// A partition with no offset, or one added later, is read from its earliest record.
    offsets: Vec<Option<Offset>>,
}

impl Cursor {
    pub(super) fn earliest(topic: &Topic) -> Self {
        Self { topic: topic.id().0 as u64, turn: 0, offsets: Vec::new() }
    }

    pub(super) fn check_belongs_to(&self, topic: &Topic) -> Result<(), Error> {
        if self.topic == Self::earliest(topic).topic && self.offsets.len() <= topic.partitions.len()
        {
            return Ok(());
        }
        Err(Error::InvalidCursor {
            fault: "belongs to another topic, or to a deleted one of this name",
        })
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
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = vec![VERSION];
        rmp_serde::encode::write(&mut bytes, self).map_err(|_| fmt::Error)?;
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        f.write_str(&URL_SAFE_NO_PAD.encode(bytes))
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
            let (checked, checksum) = bytes.split_last_chunk()?;
            let body = checked.strip_prefix(&[VERSION])?;
            (crc32fast::hash(checked).to_be_bytes() == *checksum)
                .then(|| rmp_serde::from_slice(body).ok())?
        };
        parse().ok_or(Error::InvalidCursor { fault: "is not one that this broker gave out" })
    }
}
