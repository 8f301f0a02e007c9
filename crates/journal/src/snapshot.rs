//! A snapshot file: opaque bytes, and the LSN at which replay goes on from them.
//!
//! ```text
//! magic 8 | version 4 | LSN 8 | body | CRC-32 of all before 4
//! ```

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use bytes::Buf;
use lowwater_disk::{Disk, OpenMode, read_file};

use crate::{JournalError, Lsn, OpenError};

const MAGIC: &[u8; 8] = b"LOWWSNAP";
/// The version that is written. Every earlier one can be read.
pub const VERSION: u32 = 2;
const HEADER_BYTES: usize = 20;

/// What a snapshot contains.
#[derive(Debug, PartialEq, Eq)]
pub struct Body {
    /// The format of the bytes, from 1 to [`VERSION`].
    pub version: u32,
    pub bytes: Vec<u8>,
}

/// Replaces the snapshot durably, by way of `<path>.tmp`. A crash leaves the old or the new.
pub fn write(disk: &dyn Disk, path: &Path, lsn: Lsn, body: &[u8]) -> Result<(), JournalError> {
    let mut staged = path.as_os_str().to_owned();
    staged.push(".tmp");
    let staged = PathBuf::from(staged);
    if let Err(error) = stage(disk, &staged, lsn, body) {
        // The disk may be full, so give the space back. The first error is the one to report.
        let _ = disk.remove_file(&staged);
        return Err(error);
    }
    disk.rename(&staged, path).map_err(JournalError::io("replace", path))?;
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    disk.sync_dir(dir).map_err(JournalError::sync(dir))
}

/// The snapshot's LSN and body, or `None` if there is no such file.
pub fn read(disk: &dyn Disk, path: &Path) -> Result<Option<(Lsn, Body)>, OpenError> {
    let mut bytes = match read_file(disk, path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        result => result.map_err(JournalError::io("read", path))?,
    };
    let checked = bytes.split_last_chunk().filter(|(content, crc)| {
        content.len() >= HEADER_BYTES && **crc == crc32fast::hash(content).to_le_bytes()
    });
    let mut rest = checked
        .and_then(|(content, _)| content.strip_prefix(MAGIC))
        .ok_or_else(|| JournalError::damaged(path, 0))?;
    let (version, lsn) = (rest.get_u32_le(), Lsn(rest.get_u64_le()));
    if !(1..=VERSION).contains(&version) {
        return Err(OpenError::UnknownVersion { path: path.into(), version });
    }
    bytes.truncate(HEADER_BYTES + rest.len());
    bytes.drain(..HEADER_BYTES);
    Ok(Some((lsn, Body { version, bytes })))
}

fn stage(disk: &dyn Disk, path: &Path, lsn: Lsn, body: &[u8]) -> Result<(), JournalError> {
    let header = [&MAGIC[..], &VERSION.to_le_bytes(), &lsn.0.to_le_bytes()].concat();
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&header);
    hasher.update(body);
    let file = disk.open(path, OpenMode::Create).map_err(JournalError::io("create", path))?;
    let written = file.write_vectored_at(&[&header, body, &hasher.finalize().to_le_bytes()], 0);
    written.map_err(JournalError::io("write to", path))?;
    file.sync().map_err(JournalError::sync(path))
}
