//! The operating system's file system, on Linux and macOS.
//!
//! Short and interrupted reads and writes are continued here, so callers never see them.

use std::any::Any;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use rustix::io::retry_on_intr;
use rustix::process::{Resource, getrlimit};

use crate::lock::DirLock;
use crate::{DirEntry, Disk, DiskFile, OpenMode, Space};

/// The most buffers that one `pwritev` takes, on both systems.
const IOV_MAX: usize = 1024;
/// Files contain records and the hashes of tokens, so only their owner may read them.
pub(crate) const FILE_MODE: u32 = 0o600;
const DIR_MODE: u32 = 0o700;

/// The real file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct RealDisk;

impl Disk for RealDisk {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn DiskFile>> {
        let create = mode == OpenMode::Create;
        let mut options = OpenOptions::new();
        options
            .read(true)
            .write(mode != OpenMode::Read)
            .create(create)
            .truncate(create)
            .mode(FILE_MODE);
        Ok(Arc::new(RealFile(options.open(path)?)))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        DirBuilder::new().mode(DIR_MODE).create(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<DirEntry>> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            let kind = entry.file_type()?;
            let is_dir = kind.is_dir() || (kind.is_symlink() && entry.path().is_dir());
            entries.push(DirEntry { name: entry.file_name().to_string_lossy().into(), is_dir });
        }
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(entries)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        let volume = rustix::fs::statvfs(dir)?;
        Ok(Space {
            free_bytes: volume.f_bavail.saturating_mul(volume.f_frsize),
            total_bytes: volume.f_blocks.saturating_mul(volume.f_frsize),
        })
    }

    fn is_one_volume(&self, one: &Path, other: &Path) -> io::Result<bool> {
        // Two mounts of one device differ only to a rename, which Linux refuses between them before
        // it looks for the file. No file has a name this long, so nothing is ever moved.
        let name = "-".repeat(1024);
        let renamed = fs::rename(one.join(&name), other.join(&name));
        let crosses_mounts = renamed.is_err_and(|error| error.kind() == ErrorKind::CrossesDevices);
        Ok(!crosses_mounts && one.metadata()?.dev() == other.metadata()?.dev())
    }

    fn make_private(&self, dir: &Path) -> io::Result<()> {
        // Access for a group alone was given on purpose, as to a backup agent.
        match dir.metadata()?.mode() & 0o007 {
            0 => Ok(()),
            _ => fs::set_permissions(dir, Permissions::from_mode(DIR_MODE)),
        }
    }

    fn open_file_limit(&self) -> Option<usize> {
        getrlimit(Resource::Nofile).current?.try_into().ok()
    }

    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        Ok(Box::new(DirLock::to_write(dir)?))
    }

    fn lock_to_read(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        Ok(Box::new(DirLock::to_read(dir)?))
    }
}

#[derive(Debug)]
struct RealFile(File);

impl DiskFile for RealFile {
    fn read_exact_at(&self, buf: &mut [u8], position: u64) -> io::Result<()> {
        self.0.read_exact_at(buf, position)
    }

    #[expect(unsafe_code, reason = "zeroing the buffer first would slow every fetch")]
    fn append_read(&self, out: &mut Vec<u8>, position: u64, len: usize) -> io::Result<()> {
        out.try_reserve(len)?;
        let mut filled = 0;
        while filled < len {
            let rest = &mut out.spare_capacity_mut()[filled..len];
            match rustix::io::pread(&self.0, rest, position.saturating_add(filled as u64)) {
                Ok(([], _)) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok((read, _)) => filled += read.len(),
                Err(rustix::io::Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        // SAFETY: `len` spare bytes were reserved, and the loop initialised every one of them.
        unsafe { out.set_len(out.len() + len) };
        Ok(())
    }

    fn write_all_at(&self, bytes: &[u8], position: u64) -> io::Result<()> {
        self.0.write_all_at(bytes, position)
    }

    fn write_vectored_at(&self, chunks: &[&[u8]], mut position: u64) -> io::Result<()> {
        if let [only] = chunks {
            return self.write_all_at(only, position);
        }
        let mut slices: Vec<_> =
            chunks.iter().filter(|chunk| !chunk.is_empty()).map(|c| IoSlice::new(c)).collect();
        let mut rest = slices.as_mut_slice();
        while !rest.is_empty() {
            let batch = &rest[..rest.len().min(IOV_MAX)];
            let written = retry_on_intr(|| rustix::io::pwritev(&self.0, batch, position))?;
            if written == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            position += written as u64;
            IoSlice::advance_slices(&mut rest, written);
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        // The standard library calls `fdatasync` on Linux and `F_FULLFSYNC` on macOS.
        self.0.sync_data()
    }

    #[cfg(target_os = "linux")]
    #[expect(unsafe_code, reason = "rustix does not wrap sync_file_range")]
    fn start_writeback(&self, range: Range<u64>) {
        use std::os::fd::AsRawFd;

        let len = range.end.saturating_sub(range.start);
        // To the kernel, a length of zero means the rest of the file.
        let (Ok(start), Ok(len @ 1..)) = (i64::try_from(range.start), i64::try_from(len)) else {
            return;
        };
        // SAFETY: the call takes no pointers, and the descriptor is open while `self` lives.
        // Without a WAIT flag it consumes no write error, so the next sync still reports one.
        unsafe {
            libc::sync_file_range(self.0.as_raw_fd(), start, len, libc::SYNC_FILE_RANGE_WRITE);
        }
    }

    #[cfg(not(target_os = "linux"))]
    fn start_writeback(&self, _range: Range<u64>) {}

    #[expect(unsafe_code, reason = "mapping a file is unsafe by nature")]
    fn map(&self) -> io::Result<Bytes> {
        // SAFETY: only sealed files are mapped, and those never change in place. The lock on the
        // data directory keeps other brokers away.
        let mapping = unsafe { memmap2::Mmap::map(&self.0) }?;
        Ok(Bytes::from_owner(mapping))
    }
}
