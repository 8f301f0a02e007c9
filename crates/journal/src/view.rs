//! Reading durable groups beside the journal's owner, without holding it up.
//!
//! A view pins nothing. If a file is released and reused meanwhile, its frames fail their
//! checksums, so a stale view gives an error and never other entries.

use lowwater_disk::Disk;

use crate::format::{FIRST_POSITION, Frame, Kind};
use crate::reader::Reader;
use crate::slots::LiveFile;
use crate::{Entry, JournalError, Lsn};

/// The journal's files at one moment.
#[derive(Clone, Debug)]
pub struct View {
    /// Oldest first, and never empty.
    pub(crate) files: Vec<LiveFile>,
    /// Every entry in them is below this.
    pub(crate) durable_lsn: Lsn,
}

/// Where a frame begins.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// The first entry from there on.
    pub lsn: Lsn,
    generation: u64,
    position: u64,
}

impl View {
    /// Whether every durable entry from `lsn` on is in these files.
    pub fn reaches(&self, lsn: Lsn) -> bool {
        (self.files[0].header.first_lsn..=self.durable_lsn).contains(&lsn)
    }

    /// The place of the group that contains `lsn`, or of the end. The view must [reach](Self::reaches) it.
    pub fn seek(&self, disk: &dyn Disk, lsn: Lsn) -> Result<Place, JournalError> {
        let after = self.files.partition_point(|file| file.header.first_lsn <= lsn);
        let LiveFile { slot, header, end } = &self.files[after.saturating_sub(1)];
        let generation = header.generation;
        if lsn >= self.durable_lsn {
            return Ok(Place { lsn, generation, position: *end });
        }
        let mut reader = Reader::open(disk, &slot.path)?;
        let mut place = Place { lsn: header.first_lsn, generation, position: FIRST_POSITION };
        while place.lsn < lsn {
            let frame = Frame::decode(reader.bytes_at(place.position)?, header, place.position);
            let frame = frame.ok_or_else(|| JournalError::damaged(&slot.path, place.position))?;
            let next = match frame.kind {
                Kind::CommitGroup { entries, .. } => frame.lsn.after(entries),
                _ => frame.lsn,
            };
            if next > lsn {
                break;
            }
            place = Place { lsn: next, generation, position: place.position + frame.bytes() };
        }
        Ok(place)
    }

    /// About how many bytes of entries lie from `place` on. Exactly 0 at the end.
    pub fn bytes_from(&self, place: Place) -> u64 {
        let bytes = |file: &LiveFile| match file.header.generation.cmp(&place.generation) {
            std::cmp::Ordering::Less => 0,
            std::cmp::Ordering::Equal => file.end.saturating_sub(place.position),
            std::cmp::Ordering::Greater => file.end,
        };
        if place.lsn < self.durable_lsn { self.files.iter().map(bytes).sum() } else { 0 }
    }

    /// The durable groups from `place` on, and the place after them. They come to at most
    /// `max_bytes`, unless the first alone is larger.
    pub fn read(
        &self,
        disk: &dyn Disk,
        mut place: Place,
        max_bytes: u64,
    ) -> Result<(Vec<Vec<Entry>>, Place), JournalError> {
        let (mut groups, mut bytes, first) = (Vec::new(), 0, place.generation);
        for LiveFile { slot, header, .. } in
            self.files.iter().filter(|file| file.header.generation >= first)
        {
            if header.generation > place.generation {
                (place.generation, place.position) = (header.generation, FIRST_POSITION);
            }
            let mut reader = Reader::open(disk, &slot.path)?;
            while place.lsn < self.durable_lsn {
                let (frame, entries) = reader.known_frame_at(header, place.position)?;
                if frame.lsn != place.lsn {
                    return Err(JournalError::damaged(&slot.path, place.position));
                }
                match frame.kind {
                    Kind::Seal { .. } => break,
                    Kind::Idle | Kind::Close => {}
                    Kind::CommitGroup { .. } if bytes > 0 && bytes + frame.bytes() > max_bytes => {
                        return Ok((groups, place));
                    }
                    Kind::CommitGroup { entries: count, .. } => {
                        bytes += frame.bytes();
                        place.lsn = place.lsn.after(count);
                        groups.push(entries);
                    }
                }
                place.position += frame.bytes();
            }
            if place.lsn >= self.durable_lsn {
                break;
            }
        }
        Ok((groups, place))
    }
}
