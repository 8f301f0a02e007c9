//! A piece: a stretch of whole groups, copied out of the journal to be kept elsewhere.
//!
//! ```text
//! magic 8 | version 4 | origin 16 | first LSN 8 | group | group | ... | CRC-32 of all before 4
//! group:  entries 8 | body size 8 | body, as in a frame
//! ```

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use crate::entry::{decode_body, encode_entry, encoded_bytes};
use crate::{Entry, Lsn};

const MAGIC: &[u8; 8] = b"LOWWPIEC";
const VERSION: u32 = 1;
const HEADER_BYTES: usize = 36;
const GROUP_HEADER_BYTES: usize = 16;

/// Why bytes are not a piece.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPiece {
    /// They were changed or cut short, or are something else.
    #[error("it is cut short or fails its checksum")]
    Damaged,
    /// They are whole, but from another release.
    #[error("it has format version {0}, which only another release can read")]
    Version(u32),
}

/// Groups whose entries follow one another with no gap.
#[derive(Debug, PartialEq, Eq)]
pub struct Piece {
    /// Tells one journal's pieces from another's. Stored and given back, never interpreted.
    pub origin: u128,
    /// None of them is empty.
    pub groups: Vec<Vec<Entry>>,
}

impl Piece {
    /// The LSNs of its entries.
    pub fn lsns(&self) -> Range<Lsn> {
        let mut entries = self.groups.iter().flatten();
        let first = entries.next().map_or(Lsn(0), |entry| entry.lsn);
        first..first.after(self.groups.iter().map(|group| group.len() as u64).sum())
    }

    /// Its stored form.
    pub fn encode(&self) -> Bytes {
        let body_bytes = |group: &Vec<Entry>| group.iter().map(encoded_bytes).sum::<usize>();
        let groups: usize = self.groups.iter().map(|it| GROUP_HEADER_BYTES + body_bytes(it)).sum();
        let mut out = Vec::with_capacity(HEADER_BYTES + groups + 4);
        out.put_slice(MAGIC);
        out.put_u32_le(VERSION);
        out.put_u128_le(self.origin);
        out.put_u64_le(self.lsns().start.0);
        for group in &self.groups {
            out.put_u64_le(group.len() as u64);
            out.put_u64_le(body_bytes(group) as u64);
            group.iter().for_each(|entry| encode_entry(entry, &mut out));
        }
        out.put_u32_le(crc32fast::hash(&out));
        out.into()
    }

    /// Checks a stored piece. Its payloads share `bytes`.
    pub fn decode(bytes: &Bytes) -> Result<Self, BadPiece> {
        let checked = bytes.split_last_chunk().filter(|(content, crc)| {
            content.len() >= HEADER_BYTES
                && content.starts_with(MAGIC)
                && **crc == crc32fast::hash(content).to_le_bytes()
        });
        let mut rest = bytes.slice(MAGIC.len()..checked.ok_or(BadPiece::Damaged)?.0.len());
        let (version, origin) = (rest.get_u32_le(), rest.get_u128_le());
        if version != VERSION {
            return Err(BadPiece::Version(version));
        }
        let (mut lsn, mut groups) = (Lsn(rest.get_u64_le()), Vec::new());
        while !rest.is_empty() {
            let group = take_group(&mut rest, lsn).ok_or(BadPiece::Damaged)?;
            lsn = lsn.after(group.len() as u64);
            groups.push(group);
        }
        Ok(Self { origin, groups })
    }
}

fn take_group(rest: &mut Bytes, first: Lsn) -> Option<Vec<Entry>> {
    let count = rest.try_get_u64_le().ok().filter(|count| *count > 0)?;
    let len = usize::try_from(rest.try_get_u64_le().ok()?).ok().filter(|len| *len <= rest.len())?;
    decode_body(rest.split_to(len), first, count)
}
