//! What a backup takes from a running store, and how a directory is made from it again.
//!
//! A *base* is a checkpoint: the snapshot, and the first bytes of each log that it names. A base at
//! one LSN, with the journal's entries from there on, gives any later moment of its timeline.

pub(crate) mod access;
mod base;
mod hold;
mod pins;
pub(crate) mod restore;
mod spread;
mod timeline;

pub use base::{Base, BaseFile, BaseManifest};
pub(crate) use hold::{Holds, Release};
pub use hold::{JournalHold, JournalPiece};
pub use pins::Pins;
pub(crate) use pins::clear_stale_pins;
pub use spread::PinnedLogs;
pub use timeline::Timeline;

use lowwater_retention::Quoted;

use crate::StoreError;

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
