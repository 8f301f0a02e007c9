//! A sorted file of keys. All numbers are big-endian.
//!
//! ```text
//! magic "LWTABLE\0" | version u32
//! entries, by key:    offset u64 | length u32 | key
//! landmarks:          the position of every 16th entry, u64
//! entry count u64 | covered offset u64 | low-water mark u64 | CRC-32 of all before it
//! ```

use std::io::{self, ErrorKind};
use std::path::Path;

use bytes::{Buf, BufMut, Bytes};
use lowwater_disk::{Disk, OpenMode, replace_file_with};
use lowwater_record::Offset;

const HEADER: &[u8; 12] = b"LWTABLE\0\0\0\0\x01";
const TRAILER_BYTES: usize = 24;
const ENTRIES_PER_LANDMARK: u64 = 16;
const WRITE_BYTES: usize = 1 << 20;

/// The keys of a partition as they were at one offset.
#[derive(Clone, Default)]
pub struct Snapshot {
    entries: Bytes,
    landmarks: Bytes,
    pub(crate) len: u64,
    /// Every record below this offset is accounted for, and none from it on.
    pub(crate) covered: Offset,
    /// No entry has a lower offset.
    pub(crate) low: Offset,
}

fn entries(mut bytes: &[u8]) -> impl Iterator<Item = (&[u8], Offset)> {
    std::iter::from_fn(move || {
        let (offset, length) = (bytes.try_get_u64().ok()?, bytes.try_get_u32().ok()?);
        Some((bytes.split_off(..length as usize)?, Offset(offset)))
    })
}

impl Snapshot {
    /// Maps a snapshot and checks it. Bad bytes are `InvalidData`.
    pub fn open(disk: &dyn Disk, path: &Path) -> io::Result<Self> {
        let file = disk.open(path, OpenMode::Read)?.map()?;
        Self::parse(&file).ok_or_else(|| {
            io::Error::new(ErrorKind::InvalidData, "it is damaged, or of a later version")
        })
    }

    fn parse(file: &Bytes) -> Option<Self> {
        let (checked, checksum) = file.split_last_chunk()?;
        let body = checked
            .strip_prefix(HEADER)
            .filter(|_| crc32fast::hash(checked).to_be_bytes() == *checksum)?;
        let (body, mut trailer) = body.split_at_checked(body.len().checked_sub(TRAILER_BYTES)?)?;
        let (len, covered, low) =
            (trailer.get_u64(), Offset(trailer.get_u64()), Offset(trailer.get_u64()));
        let landmark_bytes = usize::try_from(len.div_ceil(ENTRIES_PER_LANDMARK) * 8).ok()?;
        let (entries, landmarks) = body.split_at(body.len().checked_sub(landmark_bytes)?);
        Some(Self {
            entries: file.slice_ref(entries),
            landmarks: file.slice_ref(landmarks),
            len,
            covered,
            low,
        })
    }

    /// Replaces the file durably with these entries, which are in order.
    pub(crate) fn write<'a>(
        disk: &dyn Disk,
        path: &Path,
        entries: impl Iterator<Item = (&'a [u8], Offset)>,
        [covered, low]: [Offset; 2],
    ) -> io::Result<()> {
        replace_file_with(disk, path, |file| {
            let (mut buffer, mut landmarks) = (HEADER.to_vec(), Vec::new());
            let (mut checksum, mut written, mut len) = (crc32fast::Hasher::new(), 0, 0u64);
            for (key, offset) in entries {
                if buffer.len() >= WRITE_BYTES {
                    checksum.update(&buffer);
                    file.write_all_at(&buffer, written)?;
                    written += buffer.len() as u64;
                    buffer.clear();
                }
                if len % ENTRIES_PER_LANDMARK == 0 {
                    landmarks.put_u64(written + buffer.len() as u64 - HEADER.len() as u64);
                }
                buffer.put_u64(offset.0);
                buffer.put_u32(key.len() as u32);
                buffer.put_slice(key);
                len += 1;
            }
            buffer.append(&mut landmarks);
            [len, covered.0, low.0].into_iter().for_each(|number| buffer.put_u64(number));
            checksum.update(&buffer);
            buffer.put_u32(checksum.finalize());
            file.write_all_at(&buffer, written)
        })
    }

    /// The entries from the first whose key is not below `key`.
    pub(crate) fn entries_from<'a>(
        &'a self,
        key: &'a [u8],
    ) -> impl Iterator<Item = (&'a [u8], Offset)> {
        let at = |landmark: &[u8; 8]| {
            entries(self.entries.get(u64::from_be_bytes(*landmark) as usize..).unwrap_or_default())
        };
        let (landmarks, _) = self.landmarks.as_chunks();
        let after =
            landmarks.partition_point(|it| at(it).next().is_some_and(|(first, _)| first <= key));
        let start = landmarks.get(after.saturating_sub(1)).map_or_else(|| at(&[0; 8]), at);
        start.skip_while(move |(found, _)| *found < key)
    }
}
