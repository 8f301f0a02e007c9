//! An open file on the simulated disk. It keeps the inode, so it outlives the file's name.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::tree::Inode;
use super::volume::Volume;
use super::{Fault, OperationKind, SimDisk};
use crate::DiskFile;

#[derive(Debug)]
pub(super) struct Handle {
    disk: SimDisk,
    inode: Inode,
    path: PathBuf,
    writable: bool,
}

impl Handle {
    pub fn new(
        disk: &SimDisk,
        volume: &mut Volume,
        inode: Inode,
        path: &Path,
        writable: bool,
    ) -> Self {
        volume.open_handle(inode);
        Handle { disk: disk.clone(), inode, path: path.into(), writable }
    }

    fn read(&self, position: u64, len: usize, take: impl FnOnce(&[u8])) -> io::Result<()> {
        let mut volume = self.disk.volume();
        let bytes = volume.content(self.inode).bytes();
        let rest = usize::try_from(position).ok().and_then(|start| bytes.get(start..));
        take(rest.unwrap_or_default().get(..len).ok_or(ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn require_writable(&self) -> io::Result<()> {
        if self.writable {
            Ok(())
        } else {
            Err(io::Error::other("the file is open for reading only"))
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.disk.volume().close_handle(self.inode);
    }
}

impl DiskFile for Handle {
    fn read_exact_at(&self, buf: &mut [u8], position: u64) -> io::Result<()> {
        self.read(position, buf.len(), |bytes| buf.copy_from_slice(bytes))
    }

    fn append_read(&self, out: &mut Vec<u8>, position: u64, len: usize) -> io::Result<()> {
        self.read(position, len, |bytes| out.extend_from_slice(bytes))
    }

    fn write_all_at(&self, bytes: &[u8], position: u64) -> io::Result<()> {
        self.require_writable()?;
        let (mut volume, number, fault) = self.disk.begin(OperationKind::Write, &self.path)?;
        match fault {
            Fault::None => volume.write(self.inode, bytes, position),
            Fault::Skip => Ok(()),
            Fault::Fail(kind) => {
                let written =
                    fastrand::Rng::with_seed(number).usize(..=2 * bytes.len()).min(bytes.len());
                volume.write(self.inode, &bytes[..written], position)?;
                Err(kind.into())
            }
        }
    }

    fn write_vectored_at(&self, chunks: &[&[u8]], position: u64) -> io::Result<()> {
        self.write_all_at(&chunks.concat(), position)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.volume().content(self.inode).bytes().len() as u64)
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.require_writable()?;
        self.disk.mutate(OperationKind::SetSize, &self.path, |v| v.set_size(self.inode, size))
    }

    fn sync(&self) -> io::Result<()> {
        let (mut volume, _, fault) = self.disk.begin(OperationKind::Sync, &self.path)?;
        match fault {
            Fault::None => volume.content(self.inode).sync(),
            Fault::Skip => {}
            Fault::Fail(kind) => {
                volume.content(self.inode).fail_sync();
                return Err(kind.into());
            }
        }
        Ok(())
    }

    fn start_writeback(&self, _range: Range<u64>) {}

    fn map(&self) -> io::Result<Bytes> {
        let mut volume = self.disk.volume();
        let bytes = volume.content(self.inode).bytes().to_vec();
        let handle = Handle::new(&self.disk, &mut volume, self.inode, &self.path, false);
        Ok(Bytes::from_owner(Mapping { bytes, _handle: handle }))
    }
}

/// A copy of a file that keeps it open, as a real mapping does.
struct Mapping {
    bytes: Vec<u8>,
    _handle: Handle,
}

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
