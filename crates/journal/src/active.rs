//! The file being written.
//!
//! A write that fails may still have stored a whole frame. That frame is wiped, durably, before
//! another takes its place: otherwise a power cut could bring it back among later ones.

use std::io;
use std::sync::Arc;

use lowwater_disk::DiskFile;

use crate::format::{FRAME_BYTES, Frame, RESERVE, RESERVE_BYTES};
use crate::slots::LiveFile;
use crate::{CommitGroup, JournalError};

/// A sync is about twice as fast when the file need not grow, so small groups get zeros written
/// ahead of them. For large ones, writing everything twice would cost more than it saves.
const FILL_BYTES: u64 = 1 << 20;
const FILL_FOR_GROUPS_BELOW_BYTES: u64 = 64 << 10;

#[derive(Debug)]
pub(crate) struct Active {
    pub live: LiveFile,
    file: Arc<dyn DiskFile>,
    has_failed_frame: bool,
}

impl Active {
    pub fn new(live: LiveFile, file: Arc<dyn DiskFile>) -> Active {
        Active { live, file, has_failed_frame: false }
    }

    /// What groups can take without the file growing or passing `file_bytes`.
    pub fn room(&self, file_bytes: u64) -> u64 {
        self.live.slot.size.min(file_bytes).saturating_sub(self.live.end + RESERVE_BYTES)
    }

    pub fn write_group(
        &mut self,
        frame: Frame,
        group: &mut CommitGroup,
        file_bytes: u64,
    ) -> Result<(), JournalError> {
        self.wipe_failed_frame()?;
        let position = self.live.end;
        let needed = position + frame.bytes() + RESERVE_BYTES;
        if needed > self.live.slot.size && frame.bytes() < FILL_FOR_GROUPS_BELOW_BYTES {
            self.fill_to((needed + FILL_BYTES).min(file_bytes));
        }
        group.set_header(&frame.encode(&self.live.header, position));
        let grows = needed > self.live.slot.size;
        let written = match group.contiguous() {
            Some(bytes) if !grows => self.file.write_all_at(bytes, position),
            _ => {
                let chunks = group.chunks_from(0).chain(grows.then_some(&RESERVE[..]));
                self.file.write_vectored_at(&chunks.collect::<Vec<_>>(), position)
            }
        };
        self.advance(written, frame)?;
        self.live.slot.size = self.live.slot.size.max(needed);
        Ok(())
    }

    /// Writes a frame that has no body.
    pub fn write_mark(&mut self, frame: Frame) -> Result<(), JournalError> {
        self.wipe_failed_frame()?;
        let bytes = frame.encode(&self.live.header, self.live.end);
        let written = self.file.write_all_at(&bytes, self.live.end);
        self.advance(written, frame)
    }

    #[track_caller]
    pub fn sync(&self) -> Result<(), JournalError> {
        self.file.sync().map_err(JournalError::sync(&self.live.slot.path))
    }

    pub fn erase_stale_bytes(&mut self) -> Result<(), JournalError> {
        if self.live.slot.has_stale_bytes {
            self.live.slot.erase_from(&*self.file, self.live.end)?;
        }
        Ok(())
    }

    fn advance(&mut self, written: io::Result<()>, frame: Frame) -> Result<(), JournalError> {
        if let Err(error) = written {
            self.has_failed_frame = true;
            self.live.slot.has_stale_bytes = true;
            self.refresh_size();
            return Err(match self.wipe_failed_frame() {
                Err(fatal) if fatal.is_fatal() => fatal,
                // If the wipe failed too, the next write tries it again.
                _ => JournalError::io("write to", &self.live.slot.path)(error),
            });
        }
        self.live.end += frame.bytes();
        self.live.slot.size = self.live.slot.size.max(self.live.end);
        Ok(())
    }

    fn wipe_failed_frame(&mut self) -> Result<(), JournalError> {
        if self.has_failed_frame {
            let LiveFile { slot, end, .. } = &self.live;
            // Only what is there, because a full disk would refuse more.
            let size = self.file.size().map_err(JournalError::io("read", &slot.path))?;
            let zeros = &RESERVE[..size.saturating_sub(*end).min(FRAME_BYTES as u64) as usize];
            self.file
                .write_all_at(zeros, *end)
                .map_err(JournalError::io("write to", &slot.path))?;
            self.sync()?;
            self.has_failed_frame = false;
        }
        Ok(())
    }

    /// Only for speed, so a failure is left for the group's own write to meet.
    fn fill_to(&mut self, size: u64) {
        static ZEROS: [u8; 16 << 10] = [0; 16 << 10];
        let start = self.live.slot.size;
        if start < size {
            let starts = (start..size).step_by(ZEROS.len());
            let chunks = starts.map(|at| &ZEROS[..ZEROS.len().min((size - at) as usize)]);
            match self.file.write_vectored_at(&chunks.collect::<Vec<_>>(), start) {
                Ok(()) => self.live.slot.size = size,
                Err(_) => self.refresh_size(),
            }
        }
    }

    fn refresh_size(&mut self) {
        self.live.slot.size = self.file.size().unwrap_or(self.live.slot.size);
    }
}
