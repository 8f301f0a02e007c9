//! Backups, the continuous archive, and restoring from them.
//!
//! A *base* is a checkpoint's files. With the journal from its LSN on, it gives any later moment.
//! A [`Vault`] contains both, under a folder for each timeline:
//!
//! ```text
//! <timeline>/bases/<lsn>_<taken at>                     a manifest: each file, as a list of pieces
//! <timeline>/data/<identity>_<start>_<end>              a piece: a range of one file's bytes
//! <timeline>/journal/<end>_<start>_<first at>_<last at> the journal's entries in a range of LSNs
//! ```
//!
//! - An object never changes, and its checksums cover its name.
//! - A manifest is written after its pieces and removed before them, so a base is whole or absent.
//! - There is no index to go stale: the names say what there is.
//!
//! This crate is internal to lowwater, and any release may change it.

mod archive;
mod error;
mod frame;
mod history;
mod link;
mod location;
mod manifest;
mod names;
mod plan;
mod prune;
mod restore;
mod revocations;
mod staged;
mod upload;
mod vault;

pub use archive::{Archive, ArchiveOptions};
pub use error::Error;
pub use history::{History, Moment, Span};
pub use link::{Patience, time_to_send};
pub use location::Location;
pub use plan::Plan;
pub use prune::{Pruned, prune};
pub use restore::restore;
pub use upload::{BaseSource, Uploaded, upload};
pub use vault::Vault;

/// Told how many bytes more are done.
pub type Progress<'a> = &'a (dyn Fn(u64) + Sync);

/// A time as RFC 3339, to the millisecond.
pub fn format_time(time: lowwater_broker::Timestamp) -> String {
    jiff::Timestamp::from_millisecond(time.0)
        .map_or_else(|_| time.to_string(), |time| format!("{time:.3}"))
}

/// Runs work that blocks on a thread of its own.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    lowwater_store::Environment::real().blocking(work).await
}
