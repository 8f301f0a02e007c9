//! The journal's files: their names, and the ones that wait to be reused.
//!
//! A file's name says nothing of its place in the journal. Its header does, so reuse needs no
//! rename and no sync of the directory.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::{Disk, DiskFile, OpenMode, remove_if_present};

use crate::format::{BadHeader, FIRST_POSITION, HEADER_BYTES, Header, RESERVE, RESERVE_BYTES};
use crate::{JournalError, Lsn, OpenError, Options};

/// The size of a file with no room for a group.
const EMPTY_BYTES: u64 = FIRST_POSITION + RESERVE_BYTES;

#[derive(Clone, Debug)]
pub(crate) struct Slot {
    pub path: PathBuf,
    pub size: u64,
    /// Whether old payloads may lie beyond its frames.
    pub has_stale_bytes: bool,
}

impl Slot {
    pub fn open(&self, disk: &dyn Disk) -> Result<Arc<dyn DiskFile>, JournalError> {
        disk.open(&self.path, OpenMode::Write).map_err(JournalError::io("open", &self.path))
    }

    /// Durably leaves nothing after `end` but the reserve's zeros.
    pub fn erase_from(&mut self, file: &dyn DiskFile, end: u64) -> Result<(), JournalError> {
        let size = self.size.min(end + RESERVE_BYTES);
        let zeros = &RESERVE[..size.saturating_sub(end) as usize];
        file.write_all_at(zeros, end).map_err(JournalError::io("write to", &self.path))?;
        file.set_size(size).map_err(JournalError::io("shorten", &self.path))?;
        self.size = size;
        file.sync().map_err(JournalError::sync(&self.path))?;
        self.has_stale_bytes = false;
        Ok(())
    }
}

/// A file in the chain.
#[derive(Clone, Debug)]
pub(crate) struct LiveFile {
    pub slot: Slot,
    pub header: Header,
    /// Where its frames end. For a file that recovery kept without reading it, its size.
    pub end: u64,
}

/// Every slot file in a directory, each with its header if that is good.
pub(crate) fn list(disk: &dyn Disk, dir: &Path) -> Result<Vec<(Slot, Option<Header>)>, OpenError> {
    let mut slots = Vec::new();
    for entry in disk.list(dir).map_err(JournalError::io("list", dir))? {
        if entry.is_dir || slot_number(&entry.name).is_none() {
            continue;
        }
        let path = dir.join(entry.name);
        let file = disk.open(&path, OpenMode::Read).map_err(JournalError::io("open", &path))?;
        let size = file.size().map_err(JournalError::io("read", &path))?;
        let mut bytes = [0; HEADER_BYTES];
        if size >= FIRST_POSITION {
            file.read_exact_at(&mut bytes, 0).map_err(JournalError::io("read", &path))?;
        }
        let header = match Header::decode(&bytes) {
            Ok(header) => Some(header),
            Err(BadHeader::Invalid) => None,
            Err(BadHeader::Version(version)) => {
                return Err(OpenError::UnknownVersion { path, version });
            }
        };
        slots.push((Slot { path, size, has_stale_bytes: true }, header));
    }
    Ok(slots)
}

/// Whether a file that begins with these bytes looks as [`Pool::prepare`] leaves one when it
/// fails: the magic, which every header shares, and a zero where a frame would begin.
pub(crate) fn may_be_half_prepared(bytes: &[u8]) -> bool {
    let any_header = Header::new(1, Lsn(0), 0).encode();
    bytes.starts_with(&any_header[..8]) && bytes.get(HEADER_BYTES) == Some(&0)
}

fn slot_name(number: u32) -> String {
    format!("slot-{number:04}.wal")
}

fn slot_number(name: &str) -> Option<u32> {
    let number = name.strip_prefix("slot-")?.strip_suffix(".wal")?.parse().ok()?;
    (slot_name(number) == name).then_some(number)
}

/// The files that are not in the chain.
#[derive(Debug)]
pub(crate) struct Pool {
    pub disk: Arc<dyn Disk>,
    pub dir: PathBuf,
    pub options: Options,
    pub spares: Vec<Slot>,
    /// The file that an unfinished roll chose. Its header may already claim the next generation,
    /// and a seal may name it, so the roll must be finished with this file and no other.
    pub successor: Option<Slot>,
    has_unsynced_names: bool,
}

impl Pool {
    pub fn new(disk: Arc<dyn Disk>, dir: &Path, options: Options) -> Pool {
        let (dir, spares) = (dir.into(), Vec::new());
        Pool { disk, dir, options, spares, successor: None, has_unsynced_names: false }
    }

    /// Gives the successor this header, durably. The caller takes it once it is in the chain.
    pub fn prepare(&mut self, header: &Header) -> Result<(Slot, Arc<dyn DiskFile>), JournalError> {
        self.spares.sort_by_key(|slot| slot.size);
        let slot = match self.successor.take().or_else(|| self.spares.pop()) {
            Some(slot) => slot,
            None => self.create()?,
        };
        let slot = self.successor.insert(slot);
        let file = slot.open(&*self.disk)?;
        let written = file.write_vectored_at(&[&header.encode(), &RESERVE], 0);
        written.map_err(JournalError::io("write to", &slot.path))?;
        slot.size = slot.size.max(EMPTY_BYTES);
        file.sync().map_err(JournalError::sync(&slot.path))?;
        let slot = slot.clone();
        if self.has_unsynced_names {
            self.sync_dir()?;
        }
        Ok((slot, file))
    }

    /// Removes the spares that are oversized, then the smallest, until `keep` are left.
    pub fn trim(&mut self, keep: usize) -> Result<(), JournalError> {
        let is_oversized = |slot: &Slot| slot.size > self.options.file_bytes;
        self.spares.sort_by_key(|slot| (is_oversized(slot), std::cmp::Reverse(slot.size)));
        while let Some(slot) = self.spares.last()
            && (self.spares.len() > keep || is_oversized(slot))
        {
            let removed = remove_if_present(&*self.disk, &slot.path);
            removed.map_err(JournalError::io("remove", &slot.path))?;
            self.spares.pop();
        }
        Ok(())
    }

    /// Durably rids these files of every payload.
    pub fn erase(&mut self) -> Result<(), JournalError> {
        self.trim(0)?;
        if let Some(slot) = self.successor.as_mut().filter(|slot| slot.has_stale_bytes) {
            slot.erase_from(&*slot.open(&*self.disk)?, FIRST_POSITION)?;
        }
        self.sync_dir()
    }

    /// What each waiting file can take without growing.
    pub fn rooms(&self) -> impl Iterator<Item = u64> {
        let slots = self.spares.iter().chain(&self.successor);
        slots.map(|slot| slot.size.min(self.options.file_bytes).saturating_sub(EMPTY_BYTES))
    }

    #[track_caller]
    pub fn sync_dir(&mut self) -> Result<(), JournalError> {
        self.disk.sync_dir(&self.dir).map_err(JournalError::sync(&self.dir))?;
        self.has_unsynced_names = false;
        Ok(())
    }

    fn create(&mut self) -> Result<Slot, JournalError> {
        let entries = self.disk.list(&self.dir).map_err(JournalError::io("list", &self.dir))?;
        let mut taken: Vec<_> = entries.iter().filter_map(|e| slot_number(&e.name)).collect();
        taken.sort_unstable();
        let free = taken.iter().zip(0..).take_while(|&(&taken, number)| taken == number).count();
        let path = self.dir.join(slot_name(free as u32));
        self.disk.open(&path, OpenMode::Create).map_err(JournalError::io("create", &path))?;
        self.has_unsynced_names = true;
        Ok(Slot { path, size: 0, has_stale_bytes: false })
    }
}
