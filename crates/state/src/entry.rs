//! An entry of a shard's log. A lone broker and a cluster write the same form.
//!
//! ```text
//! blank    | 0 |
//! members  | 1 | as consensus encodes them |
//! batch    | kind | sender u64 | epoch u64 | number u64 | (length u32 | stamp and command)... |
//! ```
//!
//! A batch's kind is 2 with no records, 3 with records, and 4 with only the headers of its record
//! batches. Numbers are big-endian. Only Raft writes the other two entries, and kind 4.

use std::fmt;

use bytes::{Buf, BufMut, Bytes};
use lowwater_record::{HEADER_BYTES, Timestamp};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::{Command, Encoded, Stamp};

const BLANK: u8 = 0;
const MEMBERS: u8 = 1;
const COMMANDS: u8 = 2;
const RECORDS: u8 = 3;
const HEADERS: u8 = 4;
/// In format version 1 a lone broker's entry was one stamp and command: a MessagePack pair.
const BARE_COMMAND: u8 = 0x92;
const HEAD_BYTES: usize = 25;

/// Commands, each with the time at which it was given.
pub type Commands = Vec<(Stamp, Command)>;

/// An entry's place in its shard's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogId {
    pub term: u64,
    pub index: u64,
}

/// Who proposed a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Sender(pub u64);

impl Sender {
    /// Whichever node coordinates. Every other sender is a node, and proposes only plain appends.
    pub const COORDINATOR: Self = Self(0);
    /// A lone broker, for its plain appends. No member of a cluster has this id.
    pub const LONE_NODE: Self = Self(1);
}

/// Names a proposal batch. A shard applies one only if it is later than the last of its sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tag {
    pub sender: Sender,
    /// Rises when a node starts, or a coordinator takes over.
    pub epoch: u64,
    pub number: u64,
}

impl Tag {
    /// That of a lone broker's batch, which is never sent twice and so is named by its place.
    pub fn local(sender: Sender, id: LogId) -> Self {
        Self { sender, epoch: id.term, number: id.index }
    }

    /// What comes before the commands in a batch of this name.
    pub fn head(self, has_records: bool) -> [u8; HEAD_BYTES] {
        let mut head = [if has_records { RECORDS } else { COMMANDS }; HEAD_BYTES];
        let mut fields = &mut head[1..];
        [self.sender.0, self.epoch, self.number].into_iter().for_each(|it| fields.put_u64(it));
        head
    }
}

/// One sender's encoded commands for one shard, which are applied with nothing between them.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct ProposalBatch(Bytes);

impl ProposalBatch {
    /// Puts commands together under one name.
    pub fn new(tag: Tag, parts: &[Encoded]) -> Self {
        Self(Self::join(tag, parts).into())
    }

    fn join(tag: Tag, parts: &[Encoded]) -> Vec<u8> {
        let size: usize = parts.iter().map(Encoded::bytes).sum();
        let mut bytes = Vec::with_capacity(HEAD_BYTES + size);
        bytes.extend(tag.head(parts.iter().any(Encoded::has_records)));
        for (pieces, tail) in parts.iter().map(Encoded::pieces) {
            pieces.iter().for_each(|piece| bytes.extend_from_slice(piece));
            bytes.extend_from_slice(tail);
        }
        bytes
    }

    fn of_bare_command(id: LogId, encoded: &[u8]) -> Self {
        let head = Tag::local(Sender::COORDINATOR, id).head(true);
        Self([&head[..], &(encoded.len() as u32).to_be_bytes(), encoded].concat().into())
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

    /// Whether it has whole record batches.
    pub fn has_records(&self) -> bool {
        self.0[0] == RECORDS
    }

    /// Whether its record batches are cut to their headers, which only a metadata replica can apply.
    pub fn is_stripped(&self) -> bool {
        self.0[0] == HEADERS
    }

    /// The same for a metadata replica.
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
        let mut bytes = Self::join(self.tag(), &[Encoded::new(&commands)]);
        bytes[0] = HEADERS;
        Self(bytes.into())
    }

    /// Its commands, unless a replica could not apply them. For a batch from another node.
    pub fn checked_commands(&self) -> Result<Commands, String> {
        let commands = self.commands()?;
        match (self.0[0], commands.iter().any(|(_, it)| it.brings_records())) {
            (RECORDS, true) | (COMMANDS, false) => Ok(commands),
            _ => Err("it lacks its records, or does not declare them".into()),
        }
    }

    fn each<T: for<'de> Deserialize<'de>>(&self) -> impl Iterator<Item = Result<T, String>> {
        let mut rest = &self.0[HEAD_BYTES..];
        std::iter::from_fn(move || {
            let length = (!rest.is_empty()).then(|| rest.try_get_u32().ok())?;
            let encoded = length.and_then(|length| rest.split_off(..length as usize));
            let encoded = encoded.ok_or_else(|| "a proposal batch is cut short".to_owned());
            Some(encoded.and_then(|it| rmp_serde::from_slice(it).map_err(|it| it.to_string())))
        })
    }

    /// Its commands.
    pub fn commands(&self) -> Result<Commands, String> {
        let commands: Commands = self.each().collect::<Result<_, _>>()?;
        commands.iter().try_for_each(|(_, command)| command.check())?;
        Ok(commands)
    }

    /// When its first command was given. This copies no records.
    pub fn time(&self) -> Result<Timestamp, String> {
        let (stamp, _): (Stamp, IgnoredAny) = self.each().next().ok_or("it has no command")??;
        Ok(stamp.at())
    }
}

impl TryFrom<Bytes> for ProposalBatch {
    type Error = &'static str;

    fn try_from(bytes: Bytes) -> Result<Self, Self::Error> {
        match bytes.first() {
            Some(&(COMMANDS..=HEADERS)) if bytes.len() >= HEAD_BYTES => Ok(Self(bytes)),
            _ => Err("it is no entry of a shard's log"),
        }
    }
}

impl fmt::Display for ProposalBatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}, {} bytes", self.tag(), self.0.len())
    }
}

impl fmt::Debug for ProposalBatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// What an entry contains.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Blank,
    /// The shard's members from here on.
    Members(Bytes),
    Batch(ProposalBatch),
}

impl Content {
    /// As it is stored and sent.
    pub fn encode(&self) -> Bytes {
        match self {
            Self::Blank => Bytes::from_static(&[BLANK]),
            Self::Members(members) => [&[MEMBERS], &members[..]].concat().into(),
            Self::Batch(batch) => batch.0.clone(),
        }
    }

    /// The reverse of [`Self::encode`], for the entry with this id, in any format version.
    pub fn decode(id: LogId, bytes: Bytes) -> Result<Self, &'static str> {
        match bytes[..] {
            _ if i64::try_from(id.term.max(id.index)).is_err() => Err("no log counts that far"),
            [BLANK] => Ok(Self::Blank),
            [MEMBERS, ..] => Ok(Self::Members(bytes.slice(1..))),
            [BARE_COMMAND, ..] => Ok(Self::Batch(ProposalBatch::of_bare_command(id, &bytes))),
            _ => bytes.try_into().map(Self::Batch),
        }
    }

    /// Its proposal batch, if it is one.
    pub fn batch(&self) -> Option<&ProposalBatch> {
        if let Self::Batch(batch) = self { Some(batch) } else { None }
    }
}

/// An entry that is ready to apply. Decoding is done before any lock is taken.
pub enum Decoded {
    Blank,
    Members(Bytes),
    Batch(Tag, Commands),
}

impl Decoded {
    /// Decodes an entry for a shard that keeps records, or for a metadata replica.
    pub fn new(content: Content, keeps_records: bool) -> Result<Self, String> {
        Ok(match content {
            Content::Blank => Self::Blank,
            Content::Members(members) => Self::Members(members),
            Content::Batch(batch) if batch.is_stripped() && keeps_records => {
                return Err("it lacks its records".into());
            }
            Content::Batch(batch) => Self::Batch(batch.tag(), batch.commands()?),
        })
    }

    /// Its commands.
    pub fn commands(&self) -> impl Iterator<Item = &Command> {
        let commands = if let Self::Batch(_, commands) = self { &commands[..] } else { &[] };
        commands.iter().map(|(_, command)| command)
    }
}
