//! What a backup or an archive asks of a running broker. All of it is for the admin alone.

mod error;
mod loans;
mod meters;

use std::sync::Arc;

use lowwater_state::Timeline;
use lowwater_store::{Base, JournalPin, Store};

pub use error::BaseError;
pub(crate) use loans::Loans;
pub use meters::ArchiveMeters;

use crate::Error;
use crate::service::Service;
use crate::topology::Topology;

/// Pins bases and the journal, for backups and archives.
pub type Backups = Service<BackupsState>;

/// What [`Backups`] owns and uses.
pub struct BackupsState {
    pub(crate) store: Arc<Store>,
    pub(crate) topology: Arc<dyn Topology>,
    pub(crate) loans: Loans,
    pub(crate) archive_meters: ArchiveMeters,
}

impl Backups {
    /// The history that this directory belongs to.
    pub fn timeline(&self) -> Timeline {
        self.store.timeline()
    }

    /// Takes a checkpoint, and keeps its files readable for as long as the base lives. In a cluster it
    /// is for the coordinator, and covers all nodes.
    pub async fn pin_base(&self) -> Result<Base, Error> {
        self.user.authorize_admin()?;
        Ok(self.topology.pin_base().await?)
    }

    /// Keeps the journal from `from` on, up to `cap_bytes` or a quarter of the volume.
    /// Fails with [`BaseError::JournalGone`] if those entries are no longer there.
    ///
    /// With [`Settings::archive_cap_bytes`](crate::Settings::archive_cap_bytes), what was not let
    /// go is also kept while no pin is alive: before the first, between two, and across a restart.
    pub async fn pin_journal(&self, from: u64, cap_bytes: u64) -> Result<JournalPin, Error> {
        self.user.authorize_admin()?;
        self.topology.pin_journal(from, cap_bytes).await
    }

    /// Where an archiver reports how it is doing.
    pub fn archive_meters(&self) -> &ArchiveMeters {
        &self.archive_meters
    }
}
