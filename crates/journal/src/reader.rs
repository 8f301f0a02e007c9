//! Reads the frames of one file, holding one window and one group in memory.

use std::path::Path;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use lowwater_disk::{Disk, DiskFile, OpenMode};

use crate::entry::decode_body;
use crate::format::{FRAME_BYTES, Frame, Header, Kind};
use crate::{Entry, JournalError, Lsn};

const WINDOW_BYTES: usize = 256 << 10;

pub(crate) struct Reader<'a> {
    file: Arc<dyn DiskFile>,
    path: &'a Path,
    size: u64,
    window: Vec<u8>,
    window_start: u64,
}

impl<'a> Reader<'a> {
    pub fn open(disk: &dyn Disk, path: &'a Path) -> Result<Self, JournalError> {
        let file = disk.open(path, OpenMode::Read).map_err(JournalError::io("open", path))?;
        let size = file.size().map_err(JournalError::io("read", path))?;
        Ok(Reader { file, path, size, window: Vec::new(), window_start: 0 })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Some bytes from `position` on: at least a frame header's worth, unless the file ends first.
    pub fn bytes_at(&mut self, position: u64) -> Result<&[u8], JournalError> {
        if self.cached(position).len() < FRAME_BYTES {
            let len = self.size.saturating_sub(position).min(WINDOW_BYTES as u64) as usize;
            self.window.clear();
            self.window_start = position;
            let read = self.file.append_read(&mut self.window, position, len);
            read.map_err(JournalError::io("read", self.path))?;
        }
        Ok(self.cached(position))
    }

    /// The frame at `position` with its entries, if all of it is good.
    pub fn frame_at(
        &mut self,
        header: &Header,
        position: u64,
    ) -> Result<Option<(Frame, Vec<Entry>)>, JournalError> {
        let Some(frame) = Frame::decode(self.bytes_at(position)?, header, position) else {
            return Ok(None);
        };
        let Kind::CommitGroup { entries, body_bytes, body_crc } = frame.kind else {
            return Ok(Some((frame, Vec::new())));
        };
        let body = self.body(position + FRAME_BYTES as u64, body_bytes)?;
        let body = body.filter(|body| crc32fast::hash(body) == body_crc);
        Ok(body.and_then(|body| decode_body(body, frame.lsn, entries)).map(|list| (frame, list)))
    }

    /// Like [`frame_at`](Self::frame_at), for a frame that is known to have been good.
    pub fn known_frame_at(
        &mut self,
        header: &Header,
        position: u64,
    ) -> Result<(Frame, Vec<Entry>), JournalError> {
        self.frame_at(header, position)?.ok_or_else(|| JournalError::damaged(self.path, position))
    }

    /// What has the shape of a frame header at `position`, in a file whose salt is lost.
    pub fn unchecked_frame_at(&mut self, position: u64) -> Result<Option<Frame>, JournalError> {
        let size = self.size;
        let Some(mut fields) = self.bytes_at(position)?.get(..FRAME_BYTES) else { return Ok(None) };
        let (tag, kind) = (fields.get_u32_le(), fields.get_u32_le());
        let [lsn, durable, number, body_bytes] = [(); 4].map(|()| fields.get_u64_le());
        let kind = match (kind, number, body_bytes, fields.get_u32_le()) {
            (1, entries @ 1.., _, body_crc) if entries < body_bytes && body_bytes < size => {
                Kind::CommitGroup { entries, body_bytes, body_crc }
            }
            (2, 0, 0, 0) => Kind::Idle,
            (3, 0, 0, 0) => Kind::Close,
            (4, next_generation @ 1.., 0, 0) => Kind::Seal { next_generation },
            _ => return Ok(None),
        };
        let frame = Frame { kind, lsn: Lsn(lsn), durable: Lsn(durable) };
        // Every tag is odd.
        Ok((tag % 2 == 1 && durable <= lsn).then_some(frame))
    }

    /// The first good frame header at or after `position`, whatever lies between.
    pub fn search(
        &mut self,
        header: &Header,
        mut position: u64,
    ) -> Result<Option<(u64, Frame)>, JournalError> {
        let tag = header.tag();
        loop {
            let bytes = self.bytes_at(position)?;
            if bytes.len() < FRAME_BYTES {
                return Ok(None);
            }
            position += match memchr::memmem::find(bytes, &tag) {
                Some(0) => match Frame::decode(bytes, header, position) {
                    Some(frame) => return Ok(Some((position, frame))),
                    None => 1,
                },
                Some(skip) => skip,
                None => bytes.len() - (tag.len() - 1),
            } as u64;
        }
    }

    pub fn is_zero_from(&mut self, mut position: u64) -> Result<bool, JournalError> {
        while position < self.size {
            let bytes = self.bytes_at(position)?;
            if bytes.iter().any(|&byte| byte != 0) {
                return Ok(false);
            }
            position += bytes.len() as u64;
        }
        Ok(true)
    }

    fn body(&self, position: u64, len: u64) -> Result<Option<Bytes>, JournalError> {
        let fits = len <= self.size.saturating_sub(position);
        let Some(len) = usize::try_from(len).ok().filter(|_| fits) else {
            return Ok(None);
        };
        if let Some(body) = self.cached(position).get(..len) {
            return Ok(Some(Bytes::copy_from_slice(body)));
        }
        let mut body = Vec::new();
        let read = self.file.append_read(&mut body, position, len);
        read.map_err(JournalError::io("read", self.path))?;
        Ok(Some(body.into()))
    }

    fn cached(&self, position: u64) -> &[u8] {
        let skip = position.checked_sub(self.window_start).and_then(|n| usize::try_from(n).ok());
        skip.and_then(|skip| self.window.get(skip..)).unwrap_or_default()
    }
}
