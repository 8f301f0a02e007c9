//! What a journal entry contains. A node that once ran alone may have both kinds in one journal.

use bytes::Bytes;
use lowwater_cluster::replica::NOTES_SHARD;
use lowwater_journal::Entry;
use lowwater_state::{Commands, Content, LogId, Tag};

pub(crate) enum Logged {
    /// A proposal batch, and whether a lone broker wrote it.
    Batch { tag: Tag, commands: Commands, is_local: bool },
    /// The first entry of a Raft leader.
    Blank,
    /// A shard's members from here on, as MessagePack.
    Members(Bytes),
    /// The end of a Raft log was cut off, from this entry's index.
    Cut,
    /// What a node of a cluster notes for itself, as MessagePack.
    Note(Bytes),
}

impl Logged {
    pub(crate) fn read(Entry { id, payload, .. }: &Entry) -> Result<Self, String> {
        if id.shard == NOTES_SHARD {
            return Ok(Self::Note(payload.clone()));
        } else if payload.is_empty() {
            return Ok(Self::Cut);
        }
        let id = LogId { term: id.term, index: id.index };
        Ok(match Content::decode(id, payload.clone())? {
            Content::Blank => Self::Blank,
            Content::Members(members) => Self::Members(members),
            Content::Batch(batch) => {
                let (tag, commands) = (batch.tag(), batch.commands()?);
                Self::Batch { tag, commands, is_local: tag == Tag::local(tag.sender, id) }
            }
        })
    }
}
