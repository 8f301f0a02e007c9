//! What a backup or an archive asks of a running broker. All of it is for the admin alone.

mod loans;
mod meters;

use lowwater_state::Timeline;
use lowwater_store::{Base, JournalPin};

pub(crate) use loans::Loans;
pub use meters::ArchiveMeters;

use crate::{Broker, Error};

impl Broker {
    /// The history that this directory belongs to.
    pub fn timeline(&self) -> Timeline {
        self.store().timeline()
    }

    /// Takes a checkpoint, and keeps its files readable for as long as the base lives. In a cluster it
    /// is for the coordinator, and covers all nodes.
    pub async fn pin_base(&self) -> Result<Base, Error> {
        self.authorize_admin()?;
        Ok(match self.cluster() {
            Some(cluster) => cluster.pin_base().await?,
            None => self.store().pin_base().await?,
        })
    }

    /// Keeps the journal from `from` on, up to `cap_bytes` or a quarter of the volume.
    /// Fails with [`Error::JournalGone`] if those entries are no longer there.
    ///
    /// With [`Settings::archive_cap_bytes`](crate::Settings::archive_cap_bytes), what was not let
    /// go is also kept while no hold is alive: before the first, between two, and across a restart.
    pub async fn pin_journal(&self, from: u64, cap_bytes: u64) -> Result<JournalPin, Error> {
        self.authorize_admin()?;
        if self.cluster().is_some() {
            let fault = "an archive needs all records in one journal, which a cluster has not; take backups";
            return Err(Error::InvalidRequest(fault.into()));
        }
        Ok(self.store().pin_journal(from, cap_bytes).await?)
    }

    /// Where an archiver reports how it is doing.
    pub fn archive_meters(&self) -> &ArchiveMeters {
        &self.inner.archive_meters
    }
}
