//! A file that grows in memory first and on disk later.
//!
//! ```text
//! 0                      written                          len
//! |------ in the file ------|-- chunks --|-- gathering ----|
//! ```
//!
//! Appending cannot fail and never waits for the disk. Reads see all three parts.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::Ordering;

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;

use crate::SegmentError;
use crate::open_files::LazyFile;

/// Smaller appends are copied together, so that many of them cost one write.
const GATHER_BELOW_BYTES: usize = 8 << 10;
/// The kernel is told to start writing this often, so that a sync finds little left to do. The
/// journal's syncs queue behind each step, so it is small.
const WRITEBACK_STEP_BYTES: u64 = 512 << 10;

pub(crate) struct AppendFile {
    pub(crate) file: LazyFile,
    tail: Mutex<Tail>,
    /// Held across writes and syncs.
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Tail {
    written: u64,
    len: u64,
    chunks: VecDeque<Bytes>,
    gathering: BytesMut,
}

struct Progress {
    is_created: bool,
    needs_sync: bool,
    writeback_from: u64,
}

impl Tail {
    fn close_gathering(&mut self) {
        if !self.gathering.is_empty() {
            self.chunks.push_back(std::mem::take(&mut self.gathering).freeze());
        }
    }

    /// The parts of `range` that are in memory, in order.
    fn pieces(&self, range: &Range<u64>) -> Vec<Bytes> {
        let mut start = self.written;
        let mut overlap = |len: usize| {
            let end = start + len as u64;
            let within = |position: u64| (position.clamp(start, end) - start) as usize;
            let overlap = within(range.start)..within(range.end);
            start = end;
            Some(overlap).filter(|overlap| !overlap.is_empty())
        };
        let mut pieces: Vec<Bytes> = self
            .chunks
            .iter()
            .filter_map(|chunk| Some(chunk.slice(overlap(chunk.len())?)))
            .collect();
        let gathered = overlap(self.gathering.len());
        pieces.extend(gathered.map(|part| Bytes::copy_from_slice(&self.gathering[part])));
        pieces
    }
}

impl AppendFile {
    /// A file that has `len` bytes already. With none, it is created by the first write-out.
    pub(crate) fn new(file: LazyFile, len: u64) -> Self {
        let progress = Progress { is_created: len > 0, needs_sync: false, writeback_from: len };
        let tail = Tail { written: len, len, ..Tail::default() };
        Self { file, tail: Mutex::new(tail), progress: Mutex::new(progress) }
    }

    pub(crate) fn append(&self, bytes: Bytes) {
        if bytes.len() < GATHER_BELOW_BYTES {
            return self.append_copy(&bytes);
        }
        let mut tail = self.grow(bytes.len());
        tail.close_gathering();
        tail.chunks.push_back(bytes);
    }

    pub(crate) fn append_copy(&self, bytes: &[u8]) {
        self.grow(bytes.len()).gathering.extend_from_slice(bytes);
    }

    fn grow(&self, bytes: usize) -> parking_lot::MutexGuard<'_, Tail> {
        self.file.files.unwritten_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        let mut tail = self.tail.lock();
        tail.len += bytes as u64;
        tail
    }

    /// Reads a range that has been appended.
    pub(crate) fn read(&self, range: Range<u64>) -> Result<Bytes, SegmentError> {
        let (written, mut pieces) = {
            let tail = self.tail.lock();
            (tail.written, tail.pieces(&range))
        };
        let from_file = written.min(range.end).saturating_sub(range.start) as usize;
        if from_file == 0 && pieces.len() <= 1 {
            return Ok(pieces.pop().unwrap_or_default());
        }
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        if from_file > 0 {
            let read = self.file.open()?.append_read(&mut bytes, range.start, from_file);
            read.map_err(|source| SegmentError::io("read", &self.file.path())(source))?;
        }
        pieces.iter().for_each(|piece| bytes.extend_from_slice(piece));
        Ok(bytes.into())
    }

    /// Whether nothing waits in memory.
    pub(crate) fn is_written(&self) -> bool {
        let tail = self.tail.lock();
        tail.written == tail.len
    }

    /// Hands what is in memory to the kernel. After a failure it is all still in memory.
    pub(crate) fn write_out(&self) -> Result<(), SegmentError> {
        let mut progress = self.progress.lock();
        if !progress.is_created {
            self.file.create()?;
            progress.is_created = true;
        }
        let (start, end, chunks) = {
            let mut tail = self.tail.lock();
            tail.close_gathering();
            (tail.written, tail.len, tail.chunks.clone())
        };
        if chunks.is_empty() {
            return Ok(());
        }
        let file = self.file.open_or_create()?;
        let slices: Vec<&[u8]> = chunks.iter().map(|chunk| &chunk[..]).collect();
        progress.needs_sync = true;
        file.write_vectored_at(&slices, start)
            .map_err(|source| SegmentError::io("write", &self.file.path())(source))?;
        {
            let mut tail = self.tail.lock();
            tail.chunks = tail.chunks.split_off(chunks.len());
            tail.written = end;
        }
        self.file.files.unwritten_bytes.fetch_sub(end - start, Ordering::Relaxed);
        let whole_steps = end - end % WRITEBACK_STEP_BYTES;
        if whole_steps > progress.writeback_from {
            file.start_writeback(progress.writeback_from..whole_steps);
            progress.writeback_from = whole_steps;
        }
        Ok(())
    }

    /// Asks the kernel to start on what a sync would have to wait for.
    pub(crate) fn start_writeback(&self) {
        let progress = self.progress.lock();
        if progress.needs_sync
            && let Ok(file) = self.file.open()
        {
            let written = self.tail.lock().written;
            file.start_writeback(progress.writeback_from..written);
        }
    }

    /// Makes what was written out durable. Says whether there was anything to do.
    ///
    /// Callers take turns: the lock is not held across the sync, so that write-out goes on.
    pub(crate) fn sync(&self) -> Result<bool, SegmentError> {
        let mut progress = self.progress.lock();
        if !progress.needs_sync {
            return Ok(false);
        }
        let file = self.file.open()?;
        progress.needs_sync = false;
        drop(progress);
        file.sync().map_err(SegmentError::sync(&self.file.path()))?;
        Ok(true)
    }

    /// Cuts off what a crash left past the known length. Returns the size that the file had.
    pub(crate) fn cut_to_len(&self) -> Result<u64, SegmentError> {
        let mut progress = self.progress.lock();
        let len = self.tail.lock().len;
        let (file, path) = (self.file.open()?, self.file.path());
        let size = file.size().map_err(SegmentError::io("measure", &path))?;
        if size > len {
            file.set_size(len).map_err(SegmentError::io("cut", &path))?;
            progress.needs_sync = true;
        }
        progress.is_created = true;
        Ok(size)
    }

    /// Puts `prefix` in place of the file's first bytes, which are bad. The file is written anew.
    pub(crate) fn replace_prefix(&self, prefix: Bytes) -> Result<(), SegmentError> {
        let mut progress = self.progress.lock();
        let len = self.tail.lock().len;
        let rest = self.read(prefix.len() as u64..len)?;
        let mut tail = self.tail.lock();
        let mut chunks = VecDeque::from([prefix, rest]);
        chunks.extend(tail.pieces(&(len..tail.len)));
        self.file.files.unwritten_bytes.fetch_add(tail.written, Ordering::Relaxed);
        *tail = Tail { written: 0, len: tail.len, chunks, gathering: BytesMut::new() };
        *progress = Progress { is_created: false, needs_sync: false, writeback_from: 0 };
        Ok(())
    }
}

impl Drop for AppendFile {
    fn drop(&mut self) {
        let tail = self.tail.get_mut();
        self.file.files.unwritten_bytes.fetch_sub(tail.len - tail.written, Ordering::Relaxed);
    }
}
