//! The bytes of a slot file: a header, then frames end to end. Integers are little-endian.
//!
//! A frame's checksum covers its file's generation and salt and its own position, so neither the
//! remains of an earlier use nor a payload that imitates a frame can pass for one.

use bytes::{Buf, BufMut};

use crate::Lsn;

pub(crate) const HEADER_BYTES: usize = 40;
pub(crate) const FRAME_BYTES: usize = 48;

/// Where a file's first frame lies.
pub(crate) const FIRST_POSITION: u64 = HEADER_BYTES as u64;

/// Kept written beyond the last group, so that a full disk still takes both marks and a seal.
pub(crate) const RESERVE: [u8; 3 * FRAME_BYTES] = [0; 3 * FRAME_BYTES];
pub(crate) const RESERVE_BYTES: u64 = RESERVE.len() as u64;

const MAGIC: &[u8; 8] = b"LOWWJRNL";
const VERSION: u32 = 1;

/// What a slot file is being used for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub generation: u64,
    pub salt: u64,
    pub first_lsn: Lsn,
}

pub(crate) enum BadHeader {
    Invalid,
    Version(u32),
}

impl Header {
    pub fn new(generation: u64, first_lsn: Lsn, seed: u64) -> Header {
        let mixed = seed ^ fastrand::Rng::with_seed(generation).u64(..);
        // The low bit keeps the tag from matching zero-filled space.
        Header { generation, salt: fastrand::Rng::with_seed(mixed).u64(..) | 1, first_lsn }
    }

    /// The bytes that begin each of this file's frames.
    pub fn tag(&self) -> [u8; 4] {
        (self.salt as u32).to_le_bytes()
    }

    pub fn encode(&self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        let (fields, crc) = bytes.split_at_mut(HEADER_BYTES - 4);
        let mut out = &mut *fields;
        out.put_slice(MAGIC);
        out.put_u32_le(VERSION);
        out.put_u64_le(self.generation);
        out.put_u64_le(self.salt);
        out.put_u64_le(self.first_lsn.0);
        crc.copy_from_slice(&crc32fast::hash(fields).to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8; HEADER_BYTES]) -> Result<Header, BadHeader> {
        let (fields, crc) = bytes.split_at(HEADER_BYTES - 4);
        let mut rest = fields.strip_prefix(MAGIC).ok_or(BadHeader::Invalid)?;
        if crc != crc32fast::hash(fields).to_le_bytes() {
            return Err(BadHeader::Invalid);
        }
        let version = rest.get_u32_le();
        if version != VERSION {
            return Err(BadHeader::Version(version));
        }
        let [generation, salt, first_lsn] = [(); 3].map(|()| rest.get_u64_le());
        // Counting never gets this far, and could not go on from the very end.
        i64::try_from(generation.max(first_lsn)).map_err(|_| BadHeader::Invalid)?;
        Ok(Header { generation, salt, first_lsn: Lsn(first_lsn) })
    }

    fn frame_crc(&self, position: u64, fields: &[u8]) -> [u8; 4] {
        let mut input = [0; 24 + FRAME_BYTES - 4];
        let mut out = &mut input[..];
        out.put_u64_le(self.generation);
        out.put_u64_le(self.salt);
        out.put_u64_le(position);
        out.put_slice(fields);
        crc32fast::hash(&input).to_le_bytes()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    CommitGroup { entries: u64, body_bytes: u64, body_crc: u32 },
    Idle,
    Close,
    Seal { next_generation: u64 },
}

/// A frame's header. Only a group has a body.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Frame {
    pub kind: Kind,
    /// The LSN of the next entry, which in a group is its first.
    pub lsn: Lsn,
    /// Every entry below this was durable before the frame was written.
    pub durable: Lsn,
}

impl Frame {
    /// Its length with its body.
    pub fn bytes(&self) -> u64 {
        match self.kind {
            Kind::CommitGroup { body_bytes, .. } => body_bytes.saturating_add(FRAME_BYTES as u64),
            _ => FRAME_BYTES as u64,
        }
    }

    pub fn encode(&self, file: &Header, position: u64) -> [u8; FRAME_BYTES] {
        let (kind, number, body_bytes, body_crc) = match self.kind {
            Kind::CommitGroup { entries, body_bytes, body_crc } => {
                (1, entries, body_bytes, body_crc)
            }
            Kind::Idle => (2, 0, 0, 0),
            Kind::Close => (3, 0, 0, 0),
            Kind::Seal { next_generation } => (4, next_generation, 0, 0),
        };
        let mut bytes = [0; FRAME_BYTES];
        let (fields, crc) = bytes.split_at_mut(FRAME_BYTES - 4);
        let mut out = &mut *fields;
        out.put_slice(&file.tag());
        out.put_u32_le(kind);
        out.put_u64_le(self.lsn.0);
        out.put_u64_le(self.durable.0);
        out.put_u64_le(number);
        out.put_u64_le(body_bytes);
        out.put_u32_le(body_crc);
        crc.copy_from_slice(&file.frame_crc(position, fields));
        bytes
    }

    /// Whether bad bytes show that a frame for `lsn` was begun there. Damage to one field leaves the other.
    pub fn resembles(bytes: &[u8], file: &Header, lsn: Lsn) -> bool {
        let has_lsn = lsn > Lsn(0) && bytes.get(8..16) == Some(&lsn.0.to_le_bytes());
        has_lsn || bytes.starts_with(&file.tag())
    }

    /// The frame that `bytes` begin with, if it was written to this file at this position.
    pub fn decode(bytes: &[u8], file: &Header, position: u64) -> Option<Frame> {
        let (fields, crc) = bytes.get(..FRAME_BYTES)?.split_at(FRAME_BYTES - 4);
        let mut rest = fields.strip_prefix(&file.tag())?;
        if crc != file.frame_crc(position, fields) {
            return None;
        }
        let (kind, lsn, durable) = (rest.get_u32_le(), rest.get_u64_le(), rest.get_u64_le());
        let (number, body_bytes) = (rest.get_u64_le(), rest.get_u64_le());
        let kind = match kind {
            1 => Kind::CommitGroup { entries: number, body_bytes, body_crc: rest.get_u32_le() },
            2 => Kind::Idle,
            3 => Kind::Close,
            4 => Kind::Seal { next_generation: number },
            _ => return None,
        };
        Some(Frame { kind, lsn: Lsn(lsn), durable: Lsn(durable) })
    }
}
