//! Reading a journal without opening it, and starting one again after a repair.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::Disk;

use crate::active::Active;
use crate::format::{BadHeader, FIRST_POSITION, FRAME_BYTES, Header, Kind};
use crate::reader::Reader;
use crate::recovery::for_each_entry;
use crate::slots::{self, LiveFile, Pool};
use crate::{Entry, Journal, JournalError, Lsn, OpenError, Options, Recovery, chain};

/// Judges a journal as recovery does, and visits what that would replay. Changes nothing.
pub fn check(
    disk: &dyn Disk,
    dir: &Path,
    from: Lsn,
    mut visit: impl FnMut(Entry),
) -> Result<Recovery, OpenError> {
    let chain = chain::verify(disk, dir, from)?;
    let was_clean = chain.last.last_frame == Some(Kind::Close) && chain.torn_bytes == 0;
    let mut recovery = Recovery { torn_bytes: chain.torn_bytes, was_clean, ..Recovery::default() };
    for file in chain.sealed.iter().chain([&chain.last]).filter(|file| file.next_lsn > from) {
        for_each_entry(disk, &file.live, |entry, _| {
            if entry.lsn >= from && chain.index.stands(&entry) {
                recovery.entries += 1;
                recovery.bytes += entry.payload.len() as u64;
                visit(entry);
            }
        })?;
    }
    Ok(recovery)
}

/// The slot files, oldest first, and an LSN above any that they have. Refuses a later version.
pub fn files(disk: &dyn Disk, dir: &Path) -> Result<(Vec<PathBuf>, Lsn), OpenError> {
    let mut slots = slots::list(disk, dir)?;
    slots.sort_by_key(|(_, header)| header.map(|it| it.generation));
    // A file has fewer entries than bytes.
    let ends = slots.iter().filter_map(|(slot, it)| Some(it.as_ref()?.first_lsn.after(slot.size)));
    let beyond = ends.max().unwrap_or_default();
    Ok((slots.into_iter().map(|(slot, _)| slot.path).collect(), beyond))
}

/// A frame that passed its checks.
pub struct FrameView {
    pub position: u64,
    /// `group`, `idle`, `close` or `seal`.
    pub kind: &'static str,
    pub lsn: Lsn,
    pub durable: Lsn,
    pub entries: Vec<Entry>,
}

/// The frames of one slot file, in order.
pub struct Frames<'a> {
    reader: Reader<'a>,
    path: &'a Path,
    header: Header,
    position: u64,
    next_lsn: Lsn,
}

impl<'a> Frames<'a> {
    /// Checks the file's header.
    pub fn open(disk: &dyn Disk, path: &'a Path) -> Result<Self, OpenError> {
        let mut reader = Reader::open(disk, path)?;
        let header = match reader.bytes_at(0)?.first_chunk().map(Header::decode) {
            Some(Ok(header)) => header,
            Some(Err(BadHeader::Version(version))) => {
                return Err(OpenError::UnknownVersion { path: path.into(), version });
            }
            _ => return Err(JournalError::damaged(path, 0).into()),
        };
        Ok(Self { reader, path, header, position: FIRST_POSITION, next_lsn: header.first_lsn })
    }

    /// The file's place in the journal.
    pub fn generation(&self) -> u64 {
        self.header.generation
    }

    /// The next frame. A torn write is the end; bad bytes that a frame vouches for are an error.
    pub fn read(&mut self) -> Result<Option<FrameView>, JournalError> {
        let position = self.position;
        let Some((frame, entries)) = self.reader.frame_at(&self.header, position)? else {
            let mut from = position;
            while let Some((found, later)) = self.reader.search(&self.header, from)? {
                if later.durable > self.next_lsn {
                    return Err(JournalError::damaged(self.path, position));
                }
                from = found + FRAME_BYTES as u64;
            }
            return Ok(None);
        };
        self.position += frame.bytes();
        self.next_lsn = frame.lsn.after(entries.len() as u64);
        let kind = match frame.kind {
            Kind::CommitGroup { .. } => "group",
            Kind::Idle => "idle",
            Kind::Close => "close",
            Kind::Seal { .. } => "seal",
        };
        Ok(Some(FrameView { position, kind, lsn: frame.lsn, durable: frame.durable, entries }))
    }
}

/// Replaces whatever journal is in `dir` with an empty, closed one that begins at `lsn`.
pub fn restart(disk: Arc<dyn Disk>, dir: &Path, lsn: Lsn, seed: u64) -> Result<(), OpenError> {
    let mut pool = Pool::new(disk, dir, Options { file_bytes: u64::MAX, spare_files: 0, seed });
    pool.spares.extend(slots::list(&*pool.disk, dir)?.into_iter().map(|(slot, _)| slot));
    pool.erase()?;
    let header = Header::new(1, lsn, seed);
    let (slot, file) = pool.prepare(&header)?;
    pool.successor = None;
    let active = Active::new(LiveFile { slot, header, end: FIRST_POSITION }, file);
    Ok(Journal::new(pool, VecDeque::new(), active, lsn).close()?)
}
