//! Opening a journal: a new one, or the one that the last process left.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::Arc;

use lowwater_disk::Disk;

use crate::active::Active;
use crate::chain::{self, Chain, Checked};
use crate::format::{FIRST_POSITION, FRAME_BYTES, Header, Kind};
use crate::reader::Reader;
use crate::slots::{self, LiveFile, Pool};
use crate::{Entry, Journal, JournalError, Location, Lsn, OpenError, Options};

/// What recovery found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Recovery {
    /// How many entries were replayed.
    pub entries: u64,
    /// The size of their payloads.
    pub bytes: u64,
    /// How much of a torn write was cut, as far as it could be told from stale bytes.
    pub torn_bytes: u64,
    /// Whether the journal ended with [`Journal::close`].
    pub was_clean: bool,
}

/// What recovery does with the files that come before the LSN where replay begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Earlier {
    /// They are spares.
    Reused,
    /// They stay in the journal until they are released, as far back as none is missing. They are
    /// checked only when they are read, so they cost a start no time and cannot stop it.
    Kept,
}

/// Where a journal's good bytes end.
pub struct End<'a> {
    /// The last file.
    pub path: &'a Path,
    /// The byte in it.
    pub position: u64,
    /// The LSN after the last entry.
    pub next_lsn: Lsn,
    /// Whether a write that was begun there can be seen.
    pub is_torn: bool,
}

impl Journal {
    /// Starts a journal at LSN 0 in a directory that exists. Discards what an unfinished creation
    /// left there, but refuses if [`has_entries`](Self::has_entries).
    pub fn create(disk: Arc<dyn Disk>, dir: &Path, options: Options) -> Result<Journal, OpenError> {
        if Journal::has_entries(&*disk, dir)? {
            return Err(OpenError::NotEmpty { dir: dir.into() });
        }
        let mut pool = Pool::new(disk, dir, options);
        pool.spares.extend(slots::list(&*pool.disk, dir)?.into_iter().map(|(slot, _)| slot));
        pool.erase()?;
        let header = Header::new(1, Lsn(0), options.seed);
        let (slot, file) = pool.prepare(&header)?;
        pool.successor = None;
        let active = Active::new(LiveFile { slot, header, end: FIRST_POSITION }, file);
        Ok(Journal::new(pool, VecDeque::new(), active, Lsn(0)))
    }

    /// Whether an entry was ever written in this directory, released or not. Changes nothing.
    pub fn has_entries(disk: &dyn Disk, dir: &Path) -> Result<bool, OpenError> {
        for (slot, header) in slots::list(disk, dir)? {
            let mut reader = Reader::open(disk, &slot.path)?;
            let Some(header) = header else {
                // A creation that was cut short wrote nothing but zeros after the header.
                if reader.is_zero_from(FIRST_POSITION)? {
                    continue;
                }
                return Err(JournalError::damaged(&slot.path, 0).into());
            };
            if header.first_lsn > Lsn(0) {
                return Ok(true);
            }
            let mut position = FIRST_POSITION;
            while let Some((found, frame)) = reader.search(&header, position)? {
                if frame.lsn > Lsn(0) || matches!(frame.kind, Kind::CommitGroup { .. }) {
                    return Ok(true);
                }
                position = found + FRAME_BYTES as u64;
            }
        }
        Ok(false)
    }

    /// Opens a journal, and hands `replay` each entry from `from` on that is not superseded.
    ///
    /// All of it is checked and made durable before the first entry is replayed. A damaged journal
    /// is left as it was.
    pub fn recover(
        disk: Arc<dyn Disk>,
        dir: &Path,
        options: Options,
        from: Lsn,
        mut replay: impl FnMut(Entry),
    ) -> Result<(Journal, Recovery), OpenError> {
        let replay = |entry, _| replay(entry);
        Journal::recover_with(disk, dir, options, from, Earlier::Reused, |_| Ok(()), replay)
    }

    /// As [`recover`](Self::recover), with a say in what becomes of the files before `from`.
    /// `judge` sees how the journal ends, while a torn write is still there for the next start to find.
    pub fn recover_with(
        disk: Arc<dyn Disk>,
        dir: &Path,
        options: Options,
        from: Lsn,
        earlier: Earlier,
        judge: impl FnOnce(End<'_>) -> Result<(), JournalError>,
        mut replay: impl FnMut(Entry, Location),
    ) -> Result<(Journal, Recovery), OpenError> {
        let mut pool = Pool::new(disk.clone(), dir, options);
        // A killed process may have left names unsynced, the snapshot's among them.
        pool.sync_dir()?;
        let Chain { sealed, last, torn_bytes, index, successor, spares } =
            chain::verify(&*disk, dir, from)?;
        // If a header's write failed halfway, the one it replaced must not come back.
        for slot in &spares {
            slot.open(&*disk)?.sync().map_err(JournalError::sync(&slot.path))?;
        }
        (pool.successor, pool.spares) = (successor, spares);
        let (path, position) = (&last.live.slot.path, last.live.end);
        judge(End { path, position, next_lsn: last.next_lsn, is_torn: torn_bytes > 0 })?;
        if torn_bytes > 0 {
            let path = path.display();
            tracing::warn!(%path, position, torn_bytes, "cutting a torn write from the journal");
        }
        if let (Some(previous), None) = (sealed.last(), last.last_frame) {
            make_durable(&*disk, previous)?;
        }
        make_durable(&*disk, &last)?;

        let was_clean = last.last_frame == Some(Kind::Close) && torn_bytes == 0;
        let mut recovery = Recovery { torn_bytes, was_clean, ..Recovery::default() };
        for file in sealed.iter().chain([&last]).filter(|file| file.next_lsn > from) {
            for_each_entry(&*disk, &file.live, |entry, location| {
                if entry.lsn >= from && index.stands(&entry) {
                    recovery.entries += 1;
                    recovery.bytes += entry.payload.len() as u64;
                    replay(entry, location);
                }
            })?;
        }

        let file = last.live.slot.open(&*disk)?;
        let mut sealed: VecDeque<_> = sealed.into_iter().map(|file| file.live).collect();
        if earlier == Earlier::Kept {
            keep_earlier(&mut pool, &mut sealed, last.live.header)?;
        }
        let mut journal = Journal::new(pool, sealed, Active::new(last.live, file), last.next_lsn);
        journal.start_new_generation()?;
        Ok((journal, recovery))
    }
}

/// Takes back from the spares the files that lead up to the chain.
fn keep_earlier(
    pool: &mut Pool,
    sealed: &mut VecDeque<LiveFile>,
    last: Header,
) -> Result<(), OpenError> {
    let files = slots::list(&*pool.disk, &pool.dir)?.into_iter();
    let mut files: BTreeMap<_, _> =
        files.filter_map(|(slot, header)| Some((header?.generation, (slot, header?)))).collect();
    let mut first = sealed.front().map_or(last, |file| file.header);
    while let Some((slot, header)) =
        first.generation.checked_sub(1).and_then(|it| files.remove(&it))
        && header.first_lsn <= first.first_lsn
    {
        pool.spares.retain(|spare| spare.path != slot.path);
        sealed.push_front(LiveFile { end: slot.size, slot, header });
        first = header;
    }
    Ok(())
}

/// Writes the frames that nothing vouches for again, then syncs. A sync alone would not do: after
/// one that failed, the kernel still serves the pages but no longer means to write them.
fn make_durable(disk: &dyn Disk, checked: &Checked) -> Result<(), JournalError> {
    let LiveFile { slot, end, .. } = &checked.live;
    let (file, mut reader) = (slot.open(disk)?, Reader::open(disk, &slot.path)?);
    let mut position = checked.unvouched_from;
    while position < *end {
        let bytes = reader.bytes_at(position)?;
        let bytes = &bytes[..(end - position).min(bytes.len() as u64) as usize];
        if bytes.is_empty() {
            return Err(JournalError::damaged(&slot.path, position));
        }
        file.write_all_at(bytes, position).map_err(JournalError::io("write to", &slot.path))?;
        position += bytes.len() as u64;
    }
    file.sync().map_err(JournalError::sync(&slot.path))
}

pub(crate) fn for_each_entry(
    disk: &dyn Disk,
    file: &LiveFile,
    mut visit: impl FnMut(Entry, Location),
) -> Result<(), JournalError> {
    let mut reader = Reader::open(disk, &file.slot.path)?;
    let mut position = FIRST_POSITION;
    while position < file.end {
        let (frame, entries) = reader.known_frame_at(&file.header, position)?;
        let mut next = Location::of_group(&file.slot.path, position);
        for entry in entries {
            let location = next.advance(entry.payload.len());
            visit(entry, location);
        }
        position += frame.bytes();
    }
    Ok(())
}
