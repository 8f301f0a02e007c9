//! A record of how far a node's journal is durable, kept apart from it. Damage that leaves zeros where
//! the last groups were has nothing else to show for it.
//!
//! It is written after each sync and is never synced itself. So it may be behind after a power cut, but
//! it is never ahead. One that cannot be read or written says nothing.

use std::path::Path;
use std::sync::Arc;

use bytes::Buf;
use lowwater_disk::{Disk, DiskFile, OpenMode, read_file};
use lowwater_journal::Lsn;

/// The magic number, and the version.
const HEADER: &[u8; 12] = b"LWWITNES\x02\0\0\0";

/// What was durable at some moment.
#[derive(Clone, Copy, Default)]
pub(super) struct Reach {
    /// All below this.
    pub(super) entries: Lsn,
    /// The last note, such as a vote, lies below this.
    pub(super) notes: Lsn,
}

impl Reach {
    pub(super) fn read(disk: &dyn Disk, path: &Path) -> Option<Self> {
        let bytes = read_file(disk, path).ok()?;
        let (content, crc) = bytes.split_last_chunk()?;
        let mut fields = content.strip_prefix(HEADER)?;
        let (entries, notes) = (fields.try_get_u64_le().ok()?, fields.try_get_u64_le().ok()?);
        let reach = Self { entries: Lsn(entries), notes: Lsn(notes) };
        (*crc == crc32fast::hash(content).to_le_bytes()).then_some(reach)
    }

    fn encode(self) -> Vec<u8> {
        let (entries, notes) = (self.entries.0.to_le_bytes(), self.notes.0.to_le_bytes());
        let mut bytes = [&HEADER[..], &entries, &notes].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }
}

#[derive(Default)]
pub(super) struct Witness {
    file: Option<Arc<dyn DiskFile>>,
    reach: Reach,
}

impl Witness {
    pub(super) fn record(&mut self, disk: &dyn Disk, path: &Path, durable: Lsn, has_note: bool) {
        let notes = if has_note { durable } else { self.reach.notes };
        self.reach = Reach { entries: durable, notes };
        let file = self.file.take().or_else(|| disk.open(path, OpenMode::Create).ok());
        self.file = file.filter(|file| file.write_all_at(&self.reach.encode(), 0).is_ok());
    }
}
