//! Finding where the store's journal ends, and shipping from there.

use std::sync::Arc;

use lowwater_broker::{BaseError, Broker};
use lowwater_store::{BackupError, JournalPin};
use tokio::time::Instant;
use tracing::{error, info};

use super::ArchiveOptions;
use super::bases::Bases;
use super::health::{Health, Task};
use crate::names::{JournalName, Name};
use crate::{Error, History, Vault};

const PIECE_BYTES: u64 = 8 << 20;

pub struct Shipper {
    broker: Broker,
    vault: Vault,
    cap_bytes: u64,
    health: Arc<Health>,
    bases: Bases,
    /// The pin, and the LSN that it has reached.
    pinned: Option<(Arc<JournalPin>, u64)>,
    /// Whether the store is known to end where the pin begins.
    is_attached: bool,
}

impl Shipper {
    pub fn new(broker: Broker, vault: Vault, options: ArchiveOptions, health: Arc<Health>) -> Self {
        let bases = Bases::new(broker.clone(), vault.clone(), options, health.clone());
        let cap_bytes = options.cap_bytes;
        Self { broker, vault, cap_bytes, health, bases, pinned: None, is_attached: false }
    }

    /// Pins the journal from where the store ends, or else from a new base.
    pub async fn attach(&mut self) -> Result<(), Error> {
        let timeline = self.broker.backups().timeline();
        let mut history = History::read_recent(&self.vault, timeline).await?;
        if history.journal.is_empty() && !history.bases.is_empty() {
            history.list_journal_from(&self.vault, 0).await?;
        }
        let (newest, journal_end) = (history.bases.last().copied(), history.journal_end());
        let latest = self.bases.latest(newest);
        let mut is_gap = false;
        if let Some(base) = latest {
            // A base may have got ahead of the journal, whose moments are still wanted.
            let behind = journal_end.filter(|end| *end < base.lsn);
            for from in behind.into_iter().chain([history.follow(base.into()).1.lsn]) {
                match self.broker.backups().pin_journal(from, self.cap_bytes).await {
                    Ok(pin) => {
                        self.ship_from(pin, from, is_gap);
                        return Ok(());
                    }
                    // Backups made with no archive are not expected to join up.
                    Err(lowwater_broker::Error::Base(BaseError::JournalGone(_))) => {
                        is_gap = journal_end.is_some() || self.pinned.is_some();
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        }
        let base = self.broker.backups().pin_base().await?;
        let lsn = base.manifest().lsn;
        if journal_end.max(newest.map(|it| it.lsn)) > Some(lsn) {
            return Err(Error::Diverged(self.vault.describe(&timeline.to_string())));
        }
        let pin = self.broker.backups().pin_journal(lsn, self.cap_bytes).await?;
        self.bases.start_from(base);
        // If the store has lost what it was sent, that is a gap too.
        self.ship_from(pin, lsn, is_gap || self.pinned.is_some());
        Ok(())
    }

    fn ship_from(&mut self, pin: JournalPin, lsn: u64, is_gap: bool) {
        let (timeline, location) = (self.broker.backups().timeline(), self.vault.location());
        if is_gap {
            self.broker.backups().archive_meters().note_gap();
            error!(
                "the archive has a gap before LSN {lsn}, and goes on from a base there; \
                 `lowwater backup URL --list` shows what can be restored"
            );
        } else if self.pinned.is_none() {
            info!(%timeline, lsn, "archiving to {location:?}");
        }
        let pin = Arc::new(pin);
        self.health.watch(pin.clone());
        (self.pinned, self.is_attached) = (Some((pin, lsn)), true);
    }

    /// Ships until little or nothing is left.
    pub async fn catch_up(&mut self) -> Result<(), Error> {
        if !self.is_attached
            && let Err(error) = self.attach().await
        {
            return Err(self.with_lapse(error).await);
        }
        let shipped = self.ship().await;
        self.is_attached = shipped.is_ok();
        shipped
    }

    /// An outage that has passed the cap must say so while it lasts.
    async fn with_lapse(&self, error: Error) -> Error {
        let Some((pin, _)) = self.pinned.as_ref().filter(|_| matches!(error, Error::Store { .. }))
        else {
            return error;
        };
        match pin.read(0).await {
            Err(BackupError::JournalGone { why, .. }) => {
                Error::Source(format!("{error}; the archive will have a gap, since {why}"))
            }
            _ => error,
        }
    }

    async fn ship(&mut self) -> Result<(), Error> {
        let Some((pin, lsn)) = &mut self.pinned else { return Ok(()) };
        loop {
            self.bases.check_present(false).await?;
            self.bases.tend(*lsn);
            let (read_at, waiting_bytes) = (Instant::now(), pin.pinned_bytes());
            let piece = pin.read(PIECE_BYTES).await.map_err(lowwater_broker::Error::from)?;
            let Some(piece) = piece else {
                self.health.note_current_at(read_at);
                return Ok(());
            };
            let end = piece.lsns.end;
            let name =
                JournalName { lsns: piece.lsns, first_at: piece.first_at, last_at: piece.last_at };
            self.vault.write(&name.key(self.broker.backups().timeline()), piece.bytes).await?;
            pin.advance(end);
            *lsn = end;
            self.health.note(Task::Journal, &Ok(()));
            // What came meanwhile waits for the next round, or a steady trickle would be an object
            // for each write.
            if waiting_bytes < PIECE_BYTES / 2 {
                self.health.note_current_at(read_at);
                return Ok(());
            }
        }
    }

    /// Ships all that a closed broker has left.
    pub async fn finish(mut self) -> Result<(), Error> {
        loop {
            let reached = |shipper: &Self| shipper.pinned.as_ref().map(|(_, lsn)| *lsn);
            let before = reached(&self).filter(|_| self.is_attached);
            self.catch_up().await?;
            if reached(&self) == before {
                return self.bases.finish().await;
            }
        }
    }
}
