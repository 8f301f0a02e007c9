//! Follows the files from seal to seal and judges how the last one ends. It only reads.

use std::collections::BTreeMap;
use std::path::Path;

use lowwater_disk::Disk;

use crate::format::{FIRST_POSITION, FRAME_BYTES, Frame, Header, Kind};
use crate::index::Index;
use crate::reader::Reader;
use crate::slots::{self, LiveFile, Slot};
use crate::{JournalError, Lsn, OpenError};

/// A file whose frames are good up to `live.end`.
pub(crate) struct Checked {
    pub live: LiveFile,
    /// Frames from here on may never have been synced.
    pub unvouched_from: u64,
    pub next_lsn: Lsn,
    pub last_frame: Option<Kind>,
}

/// An undamaged journal.
pub(crate) struct Chain {
    pub sealed: Vec<Checked>,
    pub last: Checked,
    pub torn_bytes: u64,
    pub index: Index,
    /// The empty file of a roll that was cut short.
    pub successor: Option<Slot>,
    pub spares: Vec<Slot>,
}

type Generations = BTreeMap<u64, (Slot, Header)>;

pub(crate) fn verify(disk: &dyn Disk, dir: &Path, from: Lsn) -> Result<Chain, OpenError> {
    let (mut files, mut spares) = by_generation(disk, dir)?;
    let headless = spares.clone();
    let first = first_generation(disk, &files, from)?.and_then(|g| files.remove(&g));
    // Headers that are out of order must not make replay skip entries.
    let Some(mut next) = first.filter(|(_, header)| header.first_lsn <= from) else {
        return Err(blame_header(&spares, OpenError::StartsTooLate { dir: dir.into(), from }));
    };
    let (mut sealed, mut index) = (Vec::new(), Index::default());
    let last = loop {
        let file = check_file(disk, next, &mut index)?;
        let Some(Kind::Seal { next_generation: generation }) = file.last_frame else { break file };
        // Reads find a file by its generation, so the chain must count up.
        if generation != file.live.header.generation + 1 {
            let seal_at = file.live.end - FRAME_BYTES as u64;
            return Err(JournalError::damaged(&file.live.slot.path, seal_at).into());
        }
        next = match files.remove(&generation) {
            Some(found) if found.1.first_lsn == file.next_lsn => found,
            Some((slot, _)) => return Err(JournalError::damaged(&slot.path, 0).into()),
            None => {
                let missing = OpenError::MissingFile { after: file.live.slot.path, generation };
                return Err(blame_header(&spares, missing));
            }
        };
        sealed.push(file);
    };

    let LiveFile { slot, header, end } = &last.live;
    let mut successor = None;
    for (generation, (other, other_header)) in files {
        if generation < header.generation {
            spares.push(other);
        } else if generation - 1 == header.generation && is_empty(disk, &other, &other_header)? {
            successor = Some(other);
        } else {
            // The journal went on, so a seal was durable here.
            return Err(JournalError::damaged(&slot.path, *end).into());
        }
    }
    let torn_bytes = judge_tail(disk, &last)?;
    for other in &headless {
        if goes_on_from(disk, other, last.next_lsn)? {
            return Err(JournalError::damaged(&other.path, 0).into());
        }
    }
    if last.next_lsn < from {
        let (path, position) = (slot.path.clone(), *end);
        return Err(OpenError::EndsTooEarly { path, position, end: last.next_lsn, from });
    }
    Ok(Chain { sealed, last, torn_bytes, index, successor, spares })
}

/// The files with a good header, and the others.
fn by_generation(disk: &dyn Disk, dir: &Path) -> Result<(Generations, Vec<Slot>), OpenError> {
    let (mut files, mut headless) = (Generations::new(), Vec::new());
    for (slot, header) in slots::list(disk, dir)? {
        let Some(header @ Header { generation, .. }) = header else {
            headless.push(slot);
            continue;
        };
        let second = slot.path.clone();
        if let Some((first, _)) = files.insert(generation, (slot, header)) {
            return Err(OpenError::DuplicateFile { first: first.path, second, generation });
        }
    }
    Ok((files, headless))
}

/// The newest file that begins at or before `from`.
fn first_generation(
    disk: &dyn Disk,
    files: &Generations,
    from: Lsn,
) -> Result<Option<u64>, JournalError> {
    let Some((slot, header)) = files.values().rfind(|(_, header)| header.first_lsn <= from) else {
        return Ok(None);
    };
    // An empty file may be left from an unfinished roll. Only the file before it can tell.
    match header.generation.checked_sub(1).filter(|previous| files.contains_key(previous)) {
        Some(previous) if is_empty(disk, slot, header)? => Ok(Some(previous)),
        _ => Ok(Some(header.generation)),
    }
}

fn is_empty(disk: &dyn Disk, slot: &Slot, header: &Header) -> Result<bool, JournalError> {
    Ok(Reader::open(disk, &slot.path)?.search(header, FIRST_POSITION)?.is_none())
}

/// A file that seems to be missing is more likely the one whose header is bad.
fn blame_header(headless: &[Slot], missing: OpenError) -> OpenError {
    let suspect = headless.iter().max_by_key(|slot| slot.size);
    suspect.map_or(missing, |slot| JournalError::damaged(&slot.path, 0).into())
}

/// Whether a file with a bad header contains entries from `end` on, and so is no spare.
///
/// Without the salt a payload can pass for a frame. So payloads are searched only in a file that
/// is surely damaged, never in one that a failed write of its header explains.
fn goes_on_from(disk: &dyn Disk, slot: &Slot, end: Lsn) -> Result<bool, JournalError> {
    let mut reader = Reader::open(disk, &slot.path)?;
    if slots::may_be_half_prepared(reader.bytes_at(0)?) {
        return Ok(false);
    }
    // A spare begins with the frames of its last use, whose entries were all released.
    let mut position = FIRST_POSITION;
    while let Some(frame) = reader.unchecked_frame_at(position)? {
        match frame.kind {
            Kind::CommitGroup { .. } => return Ok(frame.lsn >= end),
            Kind::Seal { .. } => return Ok(frame.lsn > end),
            Kind::Idle | Kind::Close if frame.lsn > end => return Ok(true),
            Kind::Idle | Kind::Close => position += frame.bytes(),
        }
    }
    // A group that was once cut as torn may have any LSN, but vouches for nothing past the end.
    for position in position..reader.size() {
        if reader.unchecked_frame_at(position)?.is_some_and(|frame| frame.durable > end) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Reads frames up to a seal or the first bad bytes.
fn check_file(
    disk: &dyn Disk,
    (slot, header): (Slot, Header),
    index: &mut Index,
) -> Result<Checked, JournalError> {
    let mut reader = Reader::open(disk, &slot.path)?;
    let (mut end, mut groups_end) = (FIRST_POSITION, FIRST_POSITION);
    let (mut unvouched_from, mut next_lsn, mut last_frame) = (end, header.first_lsn, None);
    while !matches!(last_frame, Some(Kind::Seal { .. }))
        && let Some((frame, entries)) = reader.frame_at(&header, end)?
    {
        if frame.lsn != next_lsn {
            return Err(JournalError::damaged(&slot.path, end));
        }
        if frame.durable == frame.lsn {
            unvouched_from = groups_end;
        }
        entries.iter().for_each(|entry| index.add(entry.id, entry.lsn));
        next_lsn = next_lsn.after(entries.len() as u64);
        end += frame.bytes();
        if !entries.is_empty() {
            groups_end = end;
        }
        last_frame = Some(frame.kind);
    }
    Ok(Checked { live: LiveFile { slot, header, end }, unvouched_from, next_lsn, last_frame })
}

/// How many bytes of a torn write follow the good frames, or an error if they had been synced.
fn judge_tail(disk: &dyn Disk, file: &Checked) -> Result<u64, JournalError> {
    let LiveFile { slot, header, end } = &file.live;
    let mut reader = Reader::open(disk, &slot.path)?;
    let begins_a_frame = Frame::resembles(reader.bytes_at(*end)?, header, file.next_lsn);
    let mut torn_end = if begins_a_frame { end + FRAME_BYTES as u64 } else { *end };
    let mut position = *end;
    while let Some((found, frame)) = reader.search(header, position)? {
        if frame.durable > file.next_lsn {
            return Err(JournalError::damaged(&slot.path, *end));
        }
        torn_end = torn_end.max(found.saturating_add(frame.bytes()));
        position = found + FRAME_BYTES as u64;
    }
    Ok(torn_end.min(reader.size()).saturating_sub(*end))
}
