//! The write-ahead log: numbered entries in a chain of reused files. It blocks, has one owner,
//! and knows nothing of what a payload means. `docs/journal.md` draws the formats.
//!
//! - An entry survives a killed process once [`Journal::append`] returns, and a power cut once
//!   [`Journal::sync`] does.
//! - Recovery gives back a prefix of what was appended, in whole groups.
//! - Bad bytes that something later vouches for are reported, never cut.
//! - A failed write fails one group. A failed sync ends the journal.
//!
//! This crate is internal to lowwater, and any release may change it.

mod active;
mod chain;
mod entry;
mod error;
mod format;
mod index;
pub mod inspect;
mod journal;
mod location;
mod piece;
mod reader;
mod recovery;
mod slots;
pub mod snapshot;
mod view;

pub use entry::{CommitGroup, Entry, EntryId, Lsn};
pub use error::{JournalError, OpenError, RESTORE};
pub use journal::{Journal, Options};
pub use location::{Location, PayloadReader};
pub use piece::{BadPiece, Piece};
pub use recovery::{Earlier, End, Recovery};
pub use view::{Place, View};
