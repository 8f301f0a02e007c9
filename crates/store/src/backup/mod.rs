//! What a backup takes from a running store, and how a directory is made from it again.
//!
//! A *base* is a checkpoint: the snapshot, and the first bytes of each log that it names. A base at
//! one LSN, with the journal's entries from there on, gives any later moment of its timeline.

mod access;
mod base;
mod journal_pin;
mod pins;
mod restore;

pub use access::Access;
pub use base::{Base, BaseFile, BaseManifest, PinnedLogs, logs_known_by};
pub use journal_pin::{JournalPiece, JournalPin};
pub(crate) use journal_pin::{JournalPins, Release};
pub use pins::Pins;
pub(crate) use pins::clear_stale_pins;
pub use restore::{Restore, RestoreError, Restored, Until};

use lowwater_journal::Entry;
use lowwater_retention::Quoted;
use lowwater_state::{Content, LogId, ProposalBatch};

use crate::StoreError;

/// The proposal batch in a lone broker's entry.
fn batch_in(entry: &Entry) -> Result<ProposalBatch, String> {
    let id = LogId { term: entry.id.term, index: entry.id.index };
    let content = Content::decode(id, entry.payload.clone())?;
    Ok(content.batch().ok_or("it is an entry of a Raft log")?.clone())
}

/// Why a base or the journal cannot be read.
#[derive(Clone, Debug, thiserror::Error)]
pub enum BackupError {
    /// There is a gap, which only a new base can get past.
    #[error("the journal no longer has the entries from {from} on ({why}); take a new base")]
    JournalGone { from: u64, why: String },
    #[error("the base has no file {}; use a path from its manifest", Quoted(.0))]
    NoSuchFile(String),
    #[error("{path} has {bytes} bytes in this base; ask for a range within those")]
    OutOfRange { path: String, bytes: u64 },
    #[error(transparent)]
    Store(#[from] StoreError),
}
