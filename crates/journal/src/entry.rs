//! Entries, and the group that carries them to disk.

use std::fmt;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use crate::format::FRAME_BYTES;

pub(crate) const ENTRY_HEADER_BYTES: usize = 26;

/// Payloads below this size are copied, so that a small group is one buffer.
const COPY_BELOW_BYTES: usize = 4096;

/// A log sequence number: how many entries came before.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Lsn(pub u64);

impl Lsn {
    pub(crate) fn after(self, entries: u64) -> Lsn {
        Lsn(self.0.saturating_add(entries))
    }
}

impl fmt::Display for Lsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An entry's place in its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EntryId {
    /// Whose entry it is.
    pub shard: u16,
    /// Stored and given back, never interpreted.
    pub term: u64,
    /// The entry supersedes the shard's earlier entries with this index or a higher one.
    pub index: u64,
}

/// An entry that was read back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its place in the journal.
    pub lsn: Lsn,
    /// Its place in its shard.
    pub id: EntryId,
    /// It shares its group's buffer, so copy what is kept for long.
    pub payload: Bytes,
}

/// Entries that are written together, and recovered all or none. Reuse one to avoid allocating.
#[derive(Debug)]
pub struct CommitGroup {
    entries: usize,
    /// Room for the frame's header, then the body without its large payloads.
    buffer: Vec<u8>,
    /// Each large payload, with the place in `buffer` where it belongs.
    large: Vec<(usize, Bytes)>,
    large_bytes: u64,
}

impl CommitGroup {
    /// An empty group.
    pub fn new() -> CommitGroup {
        CommitGroup { entries: 0, buffer: vec![0; FRAME_BYTES], large: Vec::new(), large_bytes: 0 }
    }

    /// Drops the entries and keeps the memory.
    pub fn clear(&mut self) {
        self.entries = 0;
        self.buffer.truncate(FRAME_BYTES);
        self.large.clear();
        self.large_bytes = 0;
    }

    /// Adds an entry.
    pub fn push(&mut self, id: EntryId, payload: Bytes) {
        self.push_pieces(id, &[], &[payload], &[]);
    }

    /// Adds an entry whose payload is `head`, `pieces` and then `tail`. Large pieces are not copied.
    pub fn push_pieces(&mut self, id: EntryId, head: &[u8], pieces: &[Bytes], tail: &[u8]) {
        self.entries += 1;
        let bytes = head.len() + pieces.iter().map(Bytes::len).sum::<usize>() + tail.len();
        put_header(&mut self.buffer, id, bytes);
        self.buffer.extend_from_slice(head);
        for piece in pieces {
            if piece.len() < COPY_BELOW_BYTES {
                self.buffer.extend_from_slice(piece);
            } else {
                self.large_bytes += piece.len() as u64;
                self.large.push((self.buffer.len(), piece.clone()));
            }
        }
        self.buffer.extend_from_slice(tail);
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.entries
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.entries == 0
    }

    /// What the group takes in the journal, headers included.
    pub fn bytes(&self) -> u64 {
        if self.is_empty() { 0 } else { self.buffer.len() as u64 + self.large_bytes }
    }

    pub(crate) fn body_crc(&self) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        self.chunks_from(FRAME_BYTES).for_each(|chunk| hasher.update(chunk));
        hasher.finalize()
    }

    pub(crate) fn set_header(&mut self, header: &[u8; FRAME_BYTES]) {
        self.buffer[..FRAME_BYTES].copy_from_slice(header);
    }

    /// The whole frame, if it lies in one piece.
    pub(crate) fn contiguous(&self) -> Option<&[u8]> {
        self.large.is_empty().then_some(&self.buffer)
    }

    /// The frame's bytes in order, from a place within its header or just after it.
    pub(crate) fn chunks_from(&self, mut start: usize) -> impl Iterator<Item = &[u8]> {
        let tail = &self.buffer[self.large.last().map_or(start, |(at, _)| *at)..];
        let pairs = self.large.iter().flat_map(move |(at, payload)| {
            [&self.buffer[std::mem::replace(&mut start, *at)..*at], &payload[..]]
        });
        pairs.chain([tail])
    }
}

impl Default for CommitGroup {
    fn default() -> CommitGroup {
        CommitGroup::new()
    }
}

fn put_header(out: &mut Vec<u8>, id: EntryId, payload_bytes: usize) {
    out.put_u16_le(id.shard);
    out.put_u64_le(id.term);
    out.put_u64_le(id.index);
    out.put_u64_le(payload_bytes as u64);
}

pub(crate) fn encoded_bytes(entry: &Entry) -> usize {
    ENTRY_HEADER_BYTES + entry.payload.len()
}

pub(crate) fn encode_entry(entry: &Entry, out: &mut Vec<u8>) {
    put_header(out, entry.id, entry.payload.len());
    out.extend_from_slice(&entry.payload);
}

/// A group's entries, or `None` if the body does not have exactly `count`.
pub(crate) fn decode_body(mut body: Bytes, first: Lsn, count: u64) -> Option<Vec<Entry>> {
    let mut entries = Vec::new();
    while body.len() >= ENTRY_HEADER_BYTES {
        let (shard, term, index) = (body.get_u16_le(), body.get_u64_le(), body.get_u64_le());
        let len = usize::try_from(body.get_u64_le()).ok().filter(|&len| len <= body.len())?;
        let (lsn, id) = (first.after(entries.len() as u64), EntryId { shard, term, index });
        entries.push(Entry { lsn, id, payload: body.split_to(len) });
    }
    (body.is_empty() && entries.len() as u64 == count).then_some(entries)
}
