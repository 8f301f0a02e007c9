//! One shard's Raft log: where each entry lies in the journal, and the newest entries themselves.

use std::collections::VecDeque;
use std::ops::Range;

use lowwater_journal::{Location, Lsn};
use lowwater_state::{Content, LogId};

/// Where an entry lies in the journal.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) lsn: Lsn,
    /// How many bytes of entries came before it, counted from anywhere.
    pub(super) position: u64,
}

/// What it takes to read an entry from the journal.
pub(super) struct Stored {
    pub(super) id: LogId,
    pub(super) location: Location,
    pub(super) bytes: usize,
    pub(super) crc: u32,
}

struct Slot {
    term: u64,
    bytes: u32,
    /// `None` until it is journalled, and then so are all before it.
    place: Option<Place>,
    location: Option<Location>,
    /// Of its bytes. It is worked out as they leave the memory, which most never do before a purge.
    crc: u32,
}

#[derive(Default)]
pub(super) struct Log {
    purged: Option<LogId>,
    first_index: u64,
    slots: VecDeque<Slot>,
    /// The contents of the last slots.
    cache: VecDeque<Content>,
    pub(super) cached_bytes: u64,
    /// No later entry lacks its records.
    last_stripped: Option<u64>,
}

impl Log {
    pub(super) fn purged(&self) -> Option<LogId> {
        self.purged
    }

    pub(super) fn last(&self) -> Option<LogId> {
        self.id_at(self.end().wrapping_sub(1)).or(self.purged)
    }

    fn end(&self) -> u64 {
        self.first_index + self.slots.len() as u64
    }

    fn first_cached(&self) -> u64 {
        self.end() - self.cache.len() as u64
    }

    fn slot(&self, index: u64) -> Option<&Slot> {
        self.slots.get(usize::try_from(index.checked_sub(self.first_index)?).ok()?)
    }

    pub(super) fn id_at(&self, index: u64) -> Option<LogId> {
        self.slot(index).map(|slot| LogId { term: slot.term, index })
    }

    pub(super) fn cached(&self, index: u64) -> Option<&Content> {
        self.cache.get(usize::try_from(index.checked_sub(self.first_cached())?).ok()?)
    }

    pub(super) fn first_place(&self) -> Option<Place> {
        self.slots.front()?.place
    }

    /// The last entry that only a metadata replica could apply.
    pub(super) fn last_stripped(&self) -> Option<u64> {
        self.last_stripped.filter(|index| self.slot(*index).is_some())
    }

    /// The last entry for which `is_old` is true, if it is true for all before that too.
    pub(super) fn last_where(&self, is_old: impl Fn(Place) -> bool) -> Option<u64> {
        let count = self.slots.partition_point(|slot| slot.place.is_some_and(&is_old));
        Some(self.first_index + count.checked_sub(1)? as u64)
    }

    /// Adds an entry in place of those from its index on. One that leaves a gap starts the log anew.
    pub(super) fn push(&mut self, id: LogId, content: Content, bytes: usize) {
        self.truncate(id.index);
        if id.index != self.end() {
            self.truncate(0);
            self.first_index = id.index;
        }
        if content.batch().is_some_and(|batch| batch.is_stripped()) {
            self.last_stripped = Some(id.index);
        }
        self.slots.push_back(Slot {
            term: id.term,
            bytes: bytes as u32,
            place: None,
            location: None,
            crc: 0,
        });
        self.cache.push_back(content);
        self.cached_bytes += bytes as u64;
    }

    pub(super) fn note_journalled(&mut self, id: LogId, place: Place, location: Option<Location>) {
        if self.id_at(id.index) == Some(id) {
            let slot = &mut self.slots[(id.index - self.first_index) as usize];
            (slot.place, slot.location) = (Some(place), location);
        }
    }

    pub(super) fn truncate(&mut self, from: u64) {
        self.last_stripped = self.last_stripped.min(from.checked_sub(1));
        while self.end() > from
            && let Some(slot) = self.slots.pop_back()
        {
            self.cached_bytes -= self.cache.pop_back().map_or(0, |_| slot.bytes.into());
        }
    }

    pub(super) fn purge(&mut self, through: LogId) {
        while self.pop_cached(through.index).is_some() {}
        let count = (through.index + 1).saturating_sub(self.first_index);
        self.slots.drain(..count.min(self.slots.len() as u64) as usize);
        self.first_index += count;
        self.purged = self.purged.max(Some(through));
    }

    /// Takes the oldest entry out of memory, unless it is later than `through`.
    fn pop_cached(&mut self, through: u64) -> Option<(&mut Slot, Content)> {
        let index = Some(self.first_cached()).filter(|first| *first <= through)?;
        let (content, slot) =
            (self.cache.pop_front()?, &mut self.slots[(index - self.first_index) as usize]);
        self.cached_bytes -= u64::from(slot.bytes);
        Some((slot, content))
    }

    /// Leaves the entries up to this one to the journal.
    pub(super) fn forget_contents_through(&mut self, index: u64) {
        while let Some((slot, content)) = self.pop_cached(index) {
            slot.crc = crc32fast::hash(&content.encode());
        }
    }

    /// Where the oldest entry in memory lies, if it could be read from there.
    pub(super) fn oldest_cached(&self) -> Option<(Lsn, u64)> {
        Some((self.slot(self.first_cached())?.place?.lsn, self.first_cached()))
    }

    /// Keeps what leads up to the shard's state or follows from it. A crash may have left a branch
    /// that a copy or a majority has overtaken.
    pub(super) fn fit_to(&mut self, applied: LogId) {
        if self.id_at(applied.index) == Some(applied) {
            // The first entry stands for those before it, whose terms are not known.
            self.purge(self.id_at(self.first_index).unwrap_or(applied));
        } else {
            if self.first_index != applied.index + 1 {
                *self = Self::default();
            }
            self.purge(applied);
        }
    }

    /// The entries, from memory and `fetched`; or else those to read from the journal first.
    pub(super) fn read(
        &self,
        indexes: &Range<u64>,
        max_bytes: u64,
        fetched: &[(LogId, Content)],
    ) -> Result<Vec<(LogId, Content)>, Vec<Stored>> {
        let start = indexes.start.max(self.first_index);
        let (mut end, mut bytes) = (start, 0);
        while let Some(slot) = self.slot(end).filter(|_| end < indexes.end) {
            bytes += u64::from(slot.bytes);
            if end > start && bytes > max_bytes {
                break;
            }
            end += 1;
        }
        let entry = |index| {
            let id = self.id_at(index)?;
            let fetched =
                || fetched.binary_search_by_key(&id, |it| it.0).ok().map(|at| &fetched[at].1);
            Some((id, self.cached(index).or_else(fetched)?.clone()))
        };
        let stored = |index| {
            let Slot { term, bytes, ref location, crc, .. } = *self.slot(index)?;
            Some(Stored {
                id: LogId { term, index },
                location: location.clone()?,
                bytes: bytes as usize,
                crc,
            })
        };
        let missing = || (start..end.min(self.first_cached())).filter_map(stored).collect();
        (start..end).map(entry).collect::<Option<_>>().ok_or_else(missing)
    }
}
