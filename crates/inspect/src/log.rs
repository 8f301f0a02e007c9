//! Reading a file through a window, with the journal's copy of its newest bytes laid over it.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::{Disk, DiskFile, OpenMode};
use lowwater_record::{BatchError, BatchHeader, HEADER_BYTES};

use crate::scratch::Tail;
use crate::{Error, Result, if_present};

const WINDOW_BYTES: u64 = 1 << 20;

pub(crate) struct Log<'a> {
    pub path: PathBuf,
    file: Option<Arc<dyn DiskFile>>,
    /// The length of the file itself.
    pub size: u64,
    tail: Option<&'a Tail>,
    window: Vec<u8>,
    start: u64,
}

impl<'a> Log<'a> {
    /// A missing file is read as an empty one.
    pub fn open(disk: &dyn Disk, path: &Path, tail: Option<&'a Tail>) -> Result<Self> {
        let file = if_present(disk.open(path, OpenMode::Read), path)?;
        let size = file.as_ref().map_or(Ok(0), |it| it.size()).map_err(Error::io("read", path))?;
        Ok(Self { path: path.into(), file, size, tail, window: Vec::new(), start: 0 })
    }

    pub fn is_missing(&self) -> bool {
        self.file.is_none()
    }

    /// The first position from `position` on that the file or the journal has.
    pub fn present_from(&self, position: u64) -> u64 {
        match self.tail.map(Tail::range) {
            _ if position < self.size => position,
            Some(tail) if position < tail.end => position.max(tail.start),
            _ => u64::MAX,
        }
    }

    /// These bytes, with zeros for any that are missing.
    pub fn read(&mut self, range: Range<u64>) -> Result<&[u8]> {
        if range.start < self.start || range.end > self.start + self.window.len() as u64 {
            let known = self.size.max(self.tail.map_or(0, |tail| tail.range().end));
            let (start, end) = (range.start, range.end.max(known.min(range.start + WINDOW_BYTES)));
            self.window.clear();
            self.start = start;
            if let Some(file) = &self.file {
                let len = end.min(self.size).saturating_sub(start) as usize;
                let read = file.append_read(&mut self.window, start, len);
                read.map_err(Error::io("read", &self.path))?;
            }
            self.window.resize((end - start) as usize, 0);
            if let Some(tail) = self.tail {
                let (from, to) = (start.max(tail.start), end.min(tail.range().end));
                if from < to {
                    let within = |origin| (from - origin) as usize..(to - origin) as usize;
                    self.window[within(start)].copy_from_slice(&tail.bytes[within(tail.start)]);
                }
            }
        }
        Ok(&self.window[(range.start - self.start) as usize..(range.end - self.start) as usize])
    }

    /// The header at `position`, not yet checked, in a log that ends at `end`.
    pub fn header(&mut self, position: u64, end: u64) -> Result<Result<BatchHeader, BatchError>> {
        let end = end.clamp(position, position + HEADER_BYTES as u64);
        Ok(BatchHeader::parse(self.read(position..end)?))
    }

    /// Writes `range` to `target` from `position` on.
    pub fn copy(
        &mut self,
        range: Range<u64>,
        (target, path): (&dyn DiskFile, &Path),
        position: u64,
    ) -> Result<()> {
        for start in range.clone().step_by(WINDOW_BYTES as usize) {
            let bytes = self.read(start..range.end.min(start + WINDOW_BYTES))?;
            let written = target.write_all_at(bytes, position + (start - range.start));
            written.map_err(Error::io("write to", path))?;
        }
        Ok(())
    }
}
