//! Faults aimed at the header of the journal's next file, which chance alone seldom strikes.

use std::path::PathBuf;

use fastrand::Rng;
use lowwater_disk::{Disk, OpenMode, Operation, OperationKind, SimDisk, read_file};

const HEADER_BYTES: usize = 40;

/// Where a roll is stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RollFault {
    /// The header is synced, and no seal names it yet.
    Unsealed,
    /// The write of the header stores only a part of it.
    TornHeader,
}

/// Watches for the write of a header.
#[derive(Default)]
pub(crate) struct RollWatch {
    /// The journal file that the last operation wrote to, and the disk before it did.
    written: Option<(PathBuf, SimDisk)>,
}

/// A header that has just been written.
pub(crate) struct NewHeader {
    path: PathBuf,
    bytes: Vec<u8>,
    before: SimDisk,
}

impl RollWatch {
    /// Called before each operation. Gives the header, if the previous one wrote it.
    pub(crate) fn step(&mut self, disk: &SimDisk, next: &Operation) -> Option<NewHeader> {
        let is_journal_write = next.kind == OperationKind::Write
            && next.path.extension().is_some_and(|it| it == "wal");
        let now = is_journal_write.then(|| (next.path.clone(), disk.after_kill()));
        let (path, before) = std::mem::replace(&mut self.written, now)?;
        let header = |disk| Some(read_file(disk, &path).ok()?.get(..HEADER_BYTES)?.to_vec());
        let bytes = header(disk).filter(|new| Some(new) != header(&before).as_ref())?;
        Some(NewHeader { path, bytes, before })
    }
}

impl NewHeader {
    /// The disk, had the write failed part-way and the process ended there.
    pub(crate) fn torn(self, rng: &mut Rng) -> SimDisk {
        let file = self.before.open(&self.path, OpenMode::Write).expect("it was just written to");
        let part = &self.bytes[..rng.usize(..HEADER_BYTES)];
        file.write_all_at(part, 0).expect("there was room for all of it");
        self.before
    }
}
