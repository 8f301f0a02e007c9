//! Keeping the journal from reuse until it has been shipped.
//!
//! - A pin costs the write path nothing. It is weighed when files are released, and read from a
//!   view, off the committer.
//! - Nothing about it is stored. A store that is archived keeps all the journal that it finds at a
//!   start, and goes on keeping it whenever no pin is alive, dropping the oldest past its cap.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use lowwater_journal::{Journal, JournalError, Lsn, Piece, Place, View};
use lowwater_record::Timestamp;
use lowwater_retention::units::format_bytes;

use super::{BackupError, batch_in};
use crate::StoreError;
use crate::committer::Committer;
use crate::shared::Shared;

/// Whole, synced groups of the journal, in a form that checks itself.
#[derive(Clone, Debug)]
pub struct JournalPiece {
    pub lsns: Range<u64>,
    /// The earliest time that any of its entries carries.
    pub first_at: Timestamp,
    /// The latest.
    pub last_at: Timestamp,
    pub bytes: Bytes,
}

/// A place in the journal, and how much lay beyond it when the store had journalled `journalled`.
#[derive(Clone, Copy)]
struct Bookmark {
    place: Place,
    bytes_beyond: u64,
    journalled: u64,
}

struct Pinned {
    from: Lsn,
    cap_bytes: u64,
    /// At or before `from`, once it has been found.
    start: Option<Bookmark>,
    /// Where the last piece ended.
    end: Option<Bookmark>,
}

impl Pinned {
    fn bytes(&self, journalled: u64) -> u64 {
        self.start.map_or(0, |it| it.bytes_beyond + journalled.saturating_sub(it.journalled))
    }
}

/// All that is pinned of one store's journal.
#[derive(Default)]
pub(crate) struct JournalPins {
    alive: BTreeMap<u64, Pinned>,
    lapsed: BTreeMap<u64, BackupError>,
    next_id: u64,
    /// Where the latest pin has got to.
    last_pinned: Lsn,
    /// The journal as the store left it.
    pub(crate) closed: Option<View>,
}

/// How far the journal could be released if nothing pinned it.
pub(crate) struct Release {
    /// A durable snapshot covers the entries below this.
    pub(crate) checkpointed: Lsn,
    /// The entries below this are past a deadline, and are erased as soon as they are released.
    pub(crate) overdue: Option<Lsn>,
}

impl JournalPins {
    fn lapse(&mut self, id: u64, why: String) {
        if let Some(pinned) = self.alive.remove(&id) {
            self.lapsed.insert(id, BackupError::JournalGone { from: pinned.from.0, why });
        }
    }

    fn get(&mut self, id: u64) -> Result<&mut Pinned, BackupError> {
        let why = || self.lapsed.get(&id).cloned().unwrap_or(StoreError::Closed.into());
        self.alive.get_mut(&id).ok_or_else(why)
    }

    /// Ends the pins that have passed their caps.
    fn enforce_caps(&mut self, journal: &Journal, journalled: u64) {
        let is_over = |pinned: &Pinned| {
            pinned.bytes(journalled) > pinned.cap_bytes
                && journal.start_of_last(pinned.cap_bytes).is_some_and(|it| pinned.from < it.end)
        };
        let over = self.alive.iter().filter(|(_, pinned)| is_over(pinned));
        for (id, cap_bytes) in Vec::from_iter(over.map(|(id, pinned)| (*id, pinned.cap_bytes))) {
            self.lapse(id, format!("more than the cap of {} waited", format_bytes(cap_bytes)));
        }
    }

    /// The first entry that must be kept, if any.
    fn floor(&self, journal: &Journal, archive_cap_bytes: Option<u64>) -> Option<Lsn> {
        self.alive.values().map(|pinned| pinned.from).min().or_else(|| {
            let within_cap = journal.start_of_last(archive_cap_bytes?);
            Some(self.last_pinned.max(within_cap.map_or(Lsn(0), |file| file.start)))
        })
    }
}

impl Shared {
    /// Lets go of the journal below a checkpoint, as far as the pins allow.
    pub(crate) fn release_through(
        &self,
        committer: &mut Committer,
        checkpointed: Lsn,
    ) -> Result<(), JournalError> {
        let needed = self.logs.first_needed().unwrap_or(committer.journal.durable_lsn());
        assert!(checkpointed <= needed, "a checkpoint lets go of nothing that a start needs");
        committer.release.checkpointed = checkpointed;
        let journalled = self.load.journalled_bytes.load(Relaxed);
        self.journal_pins.lock().enforce_caps(&committer.journal, journalled);
        self.release(committer)
    }

    fn release(
        &self,
        Committer { journal, release, .. }: &mut Committer,
    ) -> Result<(), JournalError> {
        let floor = self.journal_pins.lock().floor(journal, self.sizing.archive_cap_bytes);
        let first = journal.first_lsn();
        journal.release(release.checkpointed.min(floor.unwrap_or(Lsn(u64::MAX))))?;
        if release.overdue.is_some() && journal.first_lsn() > first {
            journal.erase_released()?;
            release.overdue.take_if(|overdue| *overdue <= journal.first_lsn());
        }
        Ok(())
    }

    /// All that was applied, made durable, and how much had been journalled by then.
    async fn view(self: &Arc<Self>) -> Result<(View, u64), StoreError> {
        let shared = self.clone();
        let look = move |committer: &mut Committer| {
            committer.sync()?;
            // A store that has gone quiet takes no checkpoint that would free what was shipped.
            if let Err(error) = shared.release(committer) {
                shared.note_error(error.into());
            }
            let view = committer.journal.view().map_err(|error| shared.note_error(error.into()))?;
            Ok((view, shared.load.journalled_bytes.load(Relaxed)))
        };
        let refusal = match self.control(look).await {
            Ok(seen) => return seen,
            Err(refusal) => refusal,
        };
        // The queue closes before the committer leaves its last view.
        _ = self.has_committer_ended.subscribe().wait_for(|has_ended| *has_ended).await;
        let view = self.journal_pins.lock().closed.clone().ok_or(refusal)?;
        Ok((view, self.load.journalled_bytes.load(Relaxed)))
    }

    pub(crate) async fn pin_journal(
        self: &Arc<Self>,
        from: u64,
        cap_bytes: u64,
    ) -> Result<JournalPin, BackupError> {
        let cap_bytes = cap_bytes.min(self.sizing.max_pinned_bytes);
        // Entered before the view is taken, so that nothing in the view is released.
        let pin = {
            let mut pins = self.journal_pins.lock();
            let id = pins.next_id;
            pins.next_id += 1;
            pins.alive.insert(id, Pinned { from: Lsn(from), cap_bytes, start: None, end: None });
            JournalPin { shared: self.clone(), id }
        };
        pin.locate().await?;
        self.journal_pins.lock().last_pinned = Lsn(from);
        Ok(pin)
    }
}

/// Keeps the journal from reuse, from an LSN on, until it is dropped.
///
/// If more than its cap waits at a checkpoint, it lapses, and [`read`](Self::read) says so.
///
/// It may outlive its store: once `close` has returned, `read` gives the last entries and then
/// `None`. So a shutdown closes the store first, and then ships the rest.
pub struct JournalPin {
    shared: Arc<Shared>,
    id: u64,
}

impl JournalPin {
    /// Lets go of the entries below `lsn`, which are safe elsewhere. It never moves back.
    pub fn advance(&self, lsn: u64) {
        let mut pins = self.shared.journal_pins.lock();
        let Ok(pinned) = pins.get(self.id) else { return };
        pinned.from = pinned.from.max(Lsn(lsn));
        let from = pinned.from;
        pinned.start = pinned.end.take_if(|end| end.place.lsn <= from).or(pinned.start);
        pins.last_pinned = from;
    }

    /// About how much of the journal it keeps. 0 when all is shipped, and once it has lapsed.
    pub fn pinned_bytes(&self) -> u64 {
        let journalled = self.shared.load.journalled_bytes.load(Relaxed);
        self.shared.journal_pins.lock().get(self.id).map_or(0, |pinned| pinned.bytes(journalled))
    }

    /// The groups from the pinned LSN on, or `None` if there are none yet. They come to about
    /// `max_bytes` at most, unless the first alone is larger. It gives the same groups again until
    /// [`advance`](Self::advance) is called.
    ///
    /// It syncs the journal first, so that topics with a lesser `durability` are no further behind.
    pub async fn read(&self, max_bytes: u64) -> Result<Option<JournalPiece>, BackupError> {
        let (view, start) = self.locate().await?;
        if start.bytes_beyond == 0 {
            return Ok(None);
        }
        let (disk, origin) = (self.shared.environment.disk.clone(), self.shared.timeline.lock().0);
        let read = move || {
            let (groups, place) = view.read(&*disk, start.place, max_bytes)?;
            let end = Bookmark { place, bytes_beyond: view.bytes_from(place), ..start };
            Ok((pack(&Piece { origin, groups }), end))
        };
        let read = self.shared.environment.blocking(read).await;
        let (piece, end) = read.map_err(|error| self.explain(error))?;
        self.shared.journal_pins.lock().get(self.id)?.end = Some(end);
        Ok(piece)
    }

    /// The journal as it is now, and where the pin begins in it.
    async fn locate(&self) -> Result<(View, Bookmark), BackupError> {
        let (view, journalled) = self.shared.view().await?;
        let (from, known) =
            self.shared.journal_pins.lock().get(self.id).map(|it| (it.from, it.start))?;
        if !view.reaches(from) {
            let why = "they were released, or belong to another history".into();
            return Err(BackupError::JournalGone { from: from.0, why });
        }
        let place = match known.filter(|known| known.place.lsn == from) {
            Some(known) => known.place,
            None => {
                let (view, disk) = (view.clone(), self.shared.environment.disk.clone());
                let found = self.shared.environment.blocking(move || view.seek(&*disk, from)).await;
                found.map_err(|error| self.explain(error))?
            }
        };
        let start = Bookmark { place, bytes_beyond: view.bytes_from(place), journalled };
        self.shared.journal_pins.lock().get(self.id)?.start = Some(start);
        Ok((view, start))
    }

    /// Damage ends the pin and not the store, which may have checkpointed those entries long ago.
    fn explain(&self, error: JournalError) -> BackupError {
        let mut pins = self.shared.journal_pins.lock();
        if let JournalError::Damaged { path, position } = &error {
            pins.lapse(self.id, format!("{} is damaged at byte {position}", path.display()));
        }
        pins.get(self.id).err().unwrap_or_else(|| StoreError::Io(Arc::new(error)).into())
    }
}

impl Drop for JournalPin {
    fn drop(&mut self) {
        let mut pins = self.shared.journal_pins.lock();
        pins.alive.remove(&self.id);
        pins.lapsed.remove(&self.id);
    }
}

fn pack(piece: &Piece) -> Option<JournalPiece> {
    let times = piece.groups.iter().flatten().filter_map(|it| batch_in(it).ok()?.time().ok());
    let (first_at, last_at) =
        times.map(|at| (at, at)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))?;
    let Range { start, end } = piece.lsns();
    Some(JournalPiece { lsns: start.0..end.0, first_at, last_at, bytes: piece.encode() })
}
