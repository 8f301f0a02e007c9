//! A reader's place in every partition of a topic, as text that it can keep.
//!
//! The text is URL-safe base64 of a version byte, the cursor in MessagePack, and a CRC-32 of both.
//! The broker keeps nothing, so a cursor survives restarts. It is good in one [`History`].

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use lowwater_record::Offset;
use serde::{Deserialize, Serialize};

use super::history::History;
use super::start::Position;
use crate::{Error, Topic};

const VERSION: u8 = 1;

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
            return Err(Error::InvalidCursor { fault: "has more partitions than the topic" });
        }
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
