//! Reading one entry back, on any thread, without the journal and without the rest of its group.
//!
//! A group has one checksum for all of its entries. So whoever keeps a location also keeps the
//! payload's CRC-32, which shows damage, and also that the file has been released and reused.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use lowwater_disk::{Disk, DiskFile, OpenMode};

use crate::JournalError;
use crate::entry::ENTRY_HEADER_BYTES;
use crate::format::FRAME_BYTES;

/// Where an entry's payload lies.
#[derive(Clone, Debug)]
pub struct Location {
    path: Arc<Path>,
    position: u64,
}

impl Location {
    /// That of the first entry in the group whose frame begins at `position`.
    pub(crate) fn of_group(path: &Path, position: u64) -> Self {
        Self { path: path.into(), position: position + (FRAME_BYTES + ENTRY_HEADER_BYTES) as u64 }
    }

    /// Gives this location, and moves on to the group's next entry.
    pub fn advance(&mut self, payload_bytes: usize) -> Self {
        let current = self.clone();
        self.position += (payload_bytes + ENTRY_HEADER_BYTES) as u64;
        current
    }
}

/// Reads payloads by their locations, and keeps the last file open.
pub struct PayloadReader<'a> {
    disk: &'a dyn Disk,
    open: Option<(Arc<Path>, Arc<dyn DiskFile>)>,
}

impl<'a> PayloadReader<'a> {
    /// Opens nothing yet.
    pub fn new(disk: &'a dyn Disk) -> Self {
        Self { disk, open: None }
    }

    /// The payload at a location, which had this length and CRC-32 when it was written.
    pub fn read(&mut self, at: &Location, len: usize, crc: u32) -> Result<Bytes, JournalError> {
        let Location { path, position } = at;
        let file = match self.open.take().filter(|(open, _)| open == path) {
            Some((_, file)) => file,
            None => self.disk.open(path, OpenMode::Read).map_err(JournalError::io("open", path))?,
        };
        let mut payload = Vec::new();
        file.append_read(&mut payload, *position, len).map_err(JournalError::io("read", path))?;
        self.open = Some((path.clone(), file));
        if crc32fast::hash(&payload) != crc {
            return Err(JournalError::damaged(path, *position));
        }
        Ok(payload.into())
    }
}
