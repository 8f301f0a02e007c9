//! What an entry of a Raft log holds.
//!
//! ```text
//! blank    | 0 |
//! members  | 1 | as consensus encodes them |
//! parcel   | kind | sender u64 | epoch u64 | number u64 | (length u32 | stamp and command)... |
//! ```
//!
//! A parcel's kind is 2 with no records, 3 with records, and 4 with only their batches' headers.
//! Numbers are big-endian. An entry with no bytes at all cuts its shard's log at its index.

use std::fmt;

use bytes::{Buf, BufMut, Bytes};
use lowwater_record::HEADER_BYTES;
use serde::{Deserialize, Serialize};

use crate::{Command, Stamp, payload, plausible};

const BLANK: u8 = 0;
const MEMBERS: u8 = 1;
const COMMANDS: u8 = 2;
const RECORDS: u8 = 3;
const HEADERS: u8 = 4;
const TAG_BYTES: usize = 24;

/// Whose commands a parcel has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sender(pub u64);

impl Sender {
    /// Whichever node coordinates. Every other sender is a node, and sends only plain appends.
    pub const COORDINATOR: Self = Self(0);
}

/// Names a parcel. A shard applies one only if it is later than the last of its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    pub sender: Sender,
    /// Rises when a node starts, or a coordinator takes over.
    pub epoch: u64,
    pub number: u64,
}

/// Commands of one sender for one shard, applied with nothing between them.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct Parcel(Bytes);

impl Command {
    /// About how much it adds to a parcel.
    pub fn size(&self) -> usize {
        self.batches().map(Bytes::len).sum::<usize>() + crate::payload::ENVELOPE_BYTES
    }
}

impl Parcel {
    /// Packs commands, each with the time at which it was given.
    pub fn new(tag: Tag, commands: &[(Stamp, Command)]) -> Self {
        let has_records = commands.iter().any(|(_, command)| command.brings_records());
        Self::pack(if has_records { RECORDS } else { COMMANDS }, tag, commands)
    }

    fn pack(kind: u8, tag: Tag, commands: &[(Stamp, Command)]) -> Self {
        let size: usize = commands.iter().map(|(_, command)| command.size()).sum();
        let mut bytes = Vec::with_capacity(1 + TAG_BYTES + size);
        bytes.put_u8(kind);
        [tag.sender.0, tag.epoch, tag.number].into_iter().for_each(|it| bytes.put_u64(it));
        for command in commands {
            let start = bytes.len() + 4;
            bytes.put_u32(0);
            rmp_serde::encode::write(&mut bytes, command)
                .expect("every command can be encoded into memory");
            let length = (bytes.len() - start) as u32;
            bytes[start - 4..start].copy_from_slice(&length.to_be_bytes());
        }
        Self(bytes.into())
    }

    /// Its name.
    pub fn tag(&self) -> Tag {
        let mut fields = &self.0[1..];
        Tag { sender: Sender(fields.get_u64()), epoch: fields.get_u64(), number: fields.get_u64() }
    }

    /// All of it, as it is stored and sent.
    pub fn bytes(&self) -> &Bytes {
        &self.0
    }

    /// Whether it has whole batches.
    pub fn has_records(&self) -> bool {
        self.0[0] == RECORDS
    }

    /// Whether its batches are cut to their headers, which only an outline can apply.
    pub fn is_stripped(&self) -> bool {
        self.0[0] == HEADERS
    }

    /// The same for an outline.
    pub fn stripped(&self) -> Self {
        let Some(Ok(mut commands)) = self.has_records().then(|| self.commands()) else {
            return self.clone();
        };
        for (_, command) in &mut commands {
            if let Command::Do(work) | Command::Prepare { work, .. } = command {
                let batches = work.appends.iter_mut().flat_map(|append| &mut append.batches);
                batches.for_each(|batch| batch.truncate(HEADER_BYTES));
            }
        }
        Self::pack(HEADERS, self.tag(), &commands)
    }

    /// Refuses one that a holder of its shard could not apply.
    pub fn check(&self) -> Result<(), String> {
        let brings_records = self.commands()?.iter().any(|(_, it)| it.brings_records());
        match self.0[0] {
            RECORDS if brings_records => Ok(()),
            COMMANDS if !brings_records => Ok(()),
            _ => Err("it lacks its records, or does not declare them".into()),
        }
    }

    /// Its commands, with their times.
    pub fn commands(&self) -> Result<Vec<(Stamp, Command)>, String> {
        let (mut rest, mut commands) = (&self.0[1 + TAG_BYTES..], Vec::new());
        while !rest.is_empty() {
            let length = rest.try_get_u32().ok();
            let encoded = length.and_then(|length| rest.split_off(..length as usize));
            let decoded = payload::decode(encoded.ok_or("a parcel is cut short")?);
            let (stamp, command) = decoded.map_err(|error| error.to_string())?;
            plausible::check_command(&command)?;
            commands.push((stamp, command));
        }
        Ok(commands)
    }
}

impl TryFrom<Bytes> for Parcel {
    type Error = &'static str;

    fn try_from(bytes: Bytes) -> Result<Self, Self::Error> {
        match bytes.first() {
            Some(&(COMMANDS..=HEADERS)) if bytes.len() > TAG_BYTES => Ok(Self(bytes)),
            _ => Err("it is no entry of a Raft log"),
        }
    }
}

impl fmt::Display for Parcel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}, {} bytes", self.tag(), self.0.len())
    }
}

impl fmt::Debug for Parcel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// One entry of a Raft log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Blank,
    /// The shard's members from here on.
    Members(Bytes),
    Parcel(Parcel),
}

impl Content {
    /// As it is stored and sent.
    pub fn encode(&self) -> Bytes {
        match self {
            Self::Blank => Bytes::from_static(&[BLANK]),
            Self::Members(members) => [&[MEMBERS], &members[..]].concat().into(),
            Self::Parcel(parcel) => parcel.0.clone(),
        }
    }

    /// The reverse of [`Self::encode`].
    pub fn decode(bytes: Bytes) -> Result<Self, &'static str> {
        match bytes[..] {
            [BLANK] => Ok(Self::Blank),
            [MEMBERS, ..] => Ok(Self::Members(bytes.slice(1..))),
            _ => bytes.try_into().map(Self::Parcel),
        }
    }

    pub(super) fn parcel(&self) -> Option<&Parcel> {
        if let Self::Parcel(parcel) = self { Some(parcel) } else { None }
    }
}
