//! The open journal: appending, syncing, rolling and releasing.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::PathBuf;

use crate::active::Active;
use crate::format::{FIRST_POSITION, FRAME_BYTES, Frame, Header, Kind, RESERVE_BYTES};
use crate::slots::{LiveFile, Pool};
use crate::{CommitGroup, JournalError, Location, Lsn, View};

/// How a journal uses the disk. Each may differ from one start to the next.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The size at which a file is sealed. A larger group gets a file to itself.
    pub file_bytes: u64,
    /// How many released files are kept for reuse.
    pub spare_files: usize,
    /// The source of the files' salts. Outside tests, clients must not be able to guess it.
    pub seed: u64,
}

/// The write-ahead log. Dropping it without [`close`](Journal::close) is the same as a crash.
#[derive(Debug)]
pub struct Journal {
    pool: Pool,
    /// Oldest first, with consecutive generations.
    sealed: VecDeque<LiveFile>,
    active: Active,
    next_lsn: Lsn,
    durable_lsn: Lsn,
    /// Whether a mark or a seal vouches for every entry.
    is_marked: bool,
    /// Whether the active file may take nothing but its seal.
    must_roll: bool,
    /// The path and the cause of the sync that failed.
    poison: Option<(PathBuf, String)>,
}

impl Journal {
    /// A journal whose entries are all durable.
    pub(crate) fn new(
        pool: Pool,
        sealed: VecDeque<LiveFile>,
        active: Active,
        next_lsn: Lsn,
    ) -> Journal {
        Journal {
            pool,
            sealed,
            active,
            next_lsn,
            durable_lsn: next_lsn,
            is_marked: true,
            must_roll: false,
            poison: None,
        }
    }

    /// Hands a group to the kernel. Its entries are numbered from [`next_lsn`](Self::next_lsn).
    ///
    /// The group keeps its entries: [`clear`](Group::clear) it for the next. After an error that
    /// is not fatal, it took no LSNs and the journal can go on.
    pub fn append(&mut self, group: &mut CommitGroup) -> Result<(), JournalError> {
        self.guarded(|journal| {
            if group.is_empty() {
                return Ok(());
            }
            let needed = journal.active.live.end + group.bytes() + RESERVE_BYTES;
            let is_full = needed > journal.pool.options.file_bytes && journal.active_has_entries();
            if is_full || journal.must_roll {
                journal.roll()?;
            }
            match journal.write_group(group) {
                // The active file cannot grow, but a spare has its space already.
                Err(error)
                    if error.is_disk_full()
                        && journal.pool.rooms().any(|room| room >= group.bytes()) =>
                {
                    journal.roll()?;
                    journal.write_group(group)
                }
                result => result,
            }
        })
    }

    /// Makes every entry durable. Free if they are already.
    pub fn sync(&mut self) -> Result<(), JournalError> {
        self.guarded(|journal| {
            if journal.durable_lsn < journal.next_lsn {
                journal.active.sync()?;
                journal.durable_lsn = journal.next_lsn;
            }
            Ok(())
        })
    }

    /// Syncs, then vouches for every entry, so that damage to the last group cannot be taken for
    /// a torn write. The mark itself is left to the kernel. Free if nothing was appended since.
    pub fn mark_idle(&mut self) -> Result<(), JournalError> {
        self.guarded(|journal| if journal.is_marked { Ok(()) } else { journal.mark(Kind::Idle) })
    }

    /// Syncs, and makes a mark durable that vouches for every entry.
    pub fn vouch(&mut self) -> Result<(), JournalError> {
        self.guarded(|journal| journal.mark(Kind::Idle).and_then(|()| journal.active.sync()))
    }

    /// Syncs, and leaves a durable mark by which the next recovery knows that nothing was lost.
    pub fn close(mut self) -> Result<(), JournalError> {
        self.mark(Kind::Close)?;
        self.active.sync()
    }

    /// The LSN that the next entry will get.
    pub fn next_lsn(&self) -> Lsn {
        self.next_lsn
    }

    /// Every entry below this survives a power cut.
    pub fn durable_lsn(&self) -> Lsn {
        self.durable_lsn
    }

    /// The first entry that is not yet released.
    pub fn first_lsn(&self) -> Lsn {
        self.sealed.front().unwrap_or(&self.active.live).header.first_lsn
    }

    /// The entries of the file in which the last `bytes` of the journal begin, if it has that many.
    pub fn start_of_last(&self, bytes: u64) -> Option<Range<Lsn>> {
        let (mut total, mut end) = (0, self.next_lsn);
        for file in self.sealed.iter().chain([&self.active.live]).rev() {
            total += file.end;
            if total >= bytes {
                return Some(file.header.first_lsn..end);
            }
            end = file.header.first_lsn;
        }
        None
    }

    /// Syncs, and gives the files as they are now, for another thread to read.
    pub fn view(&mut self) -> Result<View, JournalError> {
        self.sync()?;
        let files = self.sealed.iter().chain([&self.active.live]).cloned().collect();
        Ok(View { files, durable_lsn: self.durable_lsn })
    }

    /// Lets go of each sealed file whose entries are all below `before`. Call it only once a
    /// durable snapshot covers them.
    pub fn release(&mut self, before: Lsn) -> Result<(), JournalError> {
        self.guarded(|journal| {
            while journal.sealed.get(1).unwrap_or(&journal.active.live).header.first_lsn <= before
                && let Some(file) = journal.sealed.pop_front()
            {
                let mut slot = file.slot;
                slot.has_stale_bytes = true;
                journal.pool.spares.push(slot);
            }
            journal.pool.trim(journal.pool.options.spare_files)
        })
    }

    /// Seals the active file if it has entries, so that every entry so far can be released.
    pub fn start_fresh_file(&mut self) -> Result<(), JournalError> {
        self.guarded(|journal| if journal.active_has_entries() { journal.roll() } else { Ok(()) })
    }

    /// Durably removes every byte of released payloads from the journal's files: the spares go,
    /// and reused files lose their stale tails.
    pub fn erase_released(&mut self) -> Result<(), JournalError> {
        self.guarded(|journal| {
            journal.pool.erase()?;
            for file in journal.sealed.iter_mut().filter(|file| file.slot.has_stale_bytes) {
                file.slot.erase_from(&*file.slot.open(&*journal.pool.disk)?, file.end)?;
            }
            journal.active.erase_stale_bytes()
        })
    }

    /// The bytes in use in the files that are not yet released, the active one included.
    pub fn live_bytes(&self) -> u64 {
        self.sealed.iter().map(|file| file.end).sum::<u64>() + self.active.live.end
    }

    /// The bytes that can be appended without taking more disk. A group is never split, so up to
    /// one group's worth in each file may go unused.
    pub fn room_bytes(&self) -> u64 {
        let active = self.active.room(self.pool.options.file_bytes);
        self.pool.rooms().sum::<u64>() + if self.must_roll { 0 } else { active }
    }

    /// Where the first entry of `group` lies, which has just been appended.
    pub fn locate(&self, group: &CommitGroup) -> Location {
        let LiveFile { slot, end, .. } = &self.active.live;
        Location::of_group(&slot.path, end - group.bytes())
    }

    /// Leaves a recovered file behind, since its tail may contain frames that were cut. On a full
    /// disk this waits for the first write, so that the broker can still start and serve reads.
    pub(crate) fn start_new_generation(&mut self) -> Result<(), JournalError> {
        self.must_roll = true;
        match self.roll() {
            Err(error) if error.is_disk_full() => Ok(()),
            result => result,
        }
    }

    /// The successor is durable before a seal names it, and the seal before the successor gets a
    /// frame. So a seal proves that the next file existed, and a frame that the last was whole.
    fn roll(&mut self) -> Result<(), JournalError> {
        let next_generation = self.active.live.header.generation.saturating_add(1);
        let header = Header::new(next_generation, self.next_lsn, self.pool.options.seed);
        let (slot, file) = self.pool.prepare(&header)?;
        self.must_roll = true;
        self.active.write_mark(self.frame(Kind::Seal { next_generation }))?;
        self.active.sync()?;
        self.is_marked = self.durable_lsn == self.next_lsn;
        self.durable_lsn = self.next_lsn;
        self.must_roll = false;
        self.pool.successor = None;
        let next = Active::new(LiveFile { slot, header, end: FIRST_POSITION }, file);
        self.sealed.push_back(std::mem::replace(&mut self.active, next).live);
        Ok(())
    }

    fn write_group(&mut self, group: &mut CommitGroup) -> Result<(), JournalError> {
        let frame = self.frame(Kind::CommitGroup {
            entries: group.len() as u64,
            body_bytes: group.bytes() - FRAME_BYTES as u64,
            body_crc: group.body_crc(),
        });
        self.active.write_group(frame, group, self.pool.options.file_bytes)?;
        self.next_lsn = self.next_lsn.after(group.len() as u64);
        self.is_marked = false;
        Ok(())
    }

    fn mark(&mut self, kind: Kind) -> Result<(), JournalError> {
        self.sync()?;
        if self.must_roll {
            self.roll()?;
        }
        self.active.write_mark(self.frame(kind))?;
        self.is_marked = true;
        Ok(())
    }

    fn frame(&self, kind: Kind) -> Frame {
        Frame { kind, lsn: self.next_lsn, durable: self.durable_lsn }
    }

    fn active_has_entries(&self) -> bool {
        self.active.live.header.first_lsn < self.next_lsn
    }

    /// Runs an operation unless a sync has failed, and remembers if one does now.
    fn guarded(
        &mut self,
        operation: impl FnOnce(&mut Journal) -> Result<(), JournalError>,
    ) -> Result<(), JournalError> {
        if let Some((path, cause)) = self.poison.clone() {
            return Err(JournalError::Poisoned { path, cause });
        }
        operation(self).inspect_err(|error| {
            if let JournalError::Sync { path, source } = error {
                self.poison = Some((path.clone(), source.to_string()));
            }
        })
    }
}
