//! A disk in memory that can lose power, fill up and fail.
//!
//! - It promises no more than POSIX does, so a missing sync shows as lost data.
//! - The same calls and the same seed give the same result.
//! - Every call that changes or syncs something is an [`Operation`], numbered from 0. Reads are
//!   not counted, and no fault strikes them.

mod content;
mod handle;
mod luck;
mod tree;
mod volume;

use std::any::Any;
use std::fmt;
use std::io::{self, ErrorKind};
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use self::handle::Handle;
use self::luck::Luck;
use self::tree::Inode;
use self::volume::Volume;
use crate::{DirEntry, Disk, DiskFile, OpenMode, Space};

/// A call that changes or syncs something.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Operation {
    /// How many operations came before it.
    pub number: u64,
    /// Which call it is.
    pub kind: OperationKind,
    /// What it acts on: a rename's or a link's target, or the path by which a file was opened.
    pub path: PathBuf,
    /// For a sync, the line that asked for it.
    pub site: &'static Location<'static>,
}

/// The calls that count as operations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OperationKind {
    /// [`Disk::open`] with [`OpenMode::Create`].
    Create,
    /// [`Disk::create_dir`].
    CreateDir,
    /// [`Disk::rename`].
    Rename,
    /// [`Disk::hard_link`].
    HardLink,
    /// [`Disk::remove_file`].
    RemoveFile,
    /// [`Disk::remove_dir`].
    RemoveDir,
    /// [`Disk::sync_dir`].
    SyncDir,
    /// [`DiskFile::write_all_at`] and [`DiskFile::write_vectored_at`].
    Write,
    /// [`DiskFile::set_size`].
    SetSize,
    /// [`DiskFile::sync`].
    Sync,
}

/// What goes wrong with an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Nothing.
    None,
    /// It fails. A write may store any prefix of its bytes. A file's sync drops the dirty pages
    /// as Linux does: they can still be read, but no later sync writes them.
    Fail(ErrorKind),
    /// It reports success and does nothing.
    Skip,
}

type FaultPlan = Box<dyn FnMut(&Operation) -> Fault + Send>;

/// A simulated disk, at first an empty `/`. A clone is the same disk.
#[derive(Clone, Default)]
pub struct SimDisk {
    state: Arc<Mutex<State>>,
    /// Under its own lock, so that a plan may read the disk, or stall while other threads do.
    plan: Arc<Mutex<Option<FaultPlan>>>,
}

#[derive(Default)]
struct State {
    volume: Volume,
    operations: u64,
    power_cut_at: Option<u64>,
}

impl State {
    fn has_lost_power(&self) -> bool {
        self.power_cut_at.is_some_and(|cut| self.operations > cut)
    }
}

impl SimDisk {
    /// An empty disk.
    pub fn new() -> SimDisk {
        SimDisk::default()
    }

    /// An empty disk on which names that differ only in case are the same, as on macOS.
    pub fn ignoring_case() -> SimDisk {
        let disk = SimDisk::new();
        disk.volume().tree.ignores_case = true;
        disk
    }

    /// One state that a power cut now could leave behind, as a separate disk with the same
    /// capacity, no faults and no operations counted.
    ///
    /// Any unsynced 512-byte sectors, file lengths and directory changes may survive: sometimes
    /// all of them, sometimes none. Changes to one name survive in their order.
    pub fn after_power_cut(&self, rng: &mut fastrand::Rng) -> SimDisk {
        SimDisk::holding(self.volume().after_power_cut(&mut Luck::new(rng)))
    }

    /// What the next process would find if this one were killed now, as a separate disk. Nothing
    /// is lost, but what was unsynced still is. Locks and handles are gone.
    pub fn after_kill(&self) -> SimDisk {
        SimDisk::holding(self.volume().after_kill())
    }

    /// How many operations have been tried, which is also the number of the next.
    pub fn operations(&self) -> u64 {
        self.state.lock().operations
    }

    /// Makes operation `number` and all later ones fail and change nothing.
    pub fn cut_power_at(&self, number: u64) {
        self.state.lock().power_cut_at = Some(number);
    }

    /// Whether an operation has reached the cut set by [`cut_power_at`](Self::cut_power_at).
    pub fn has_lost_power(&self) -> bool {
        self.state.lock().has_lost_power()
    }

    /// Asks `plan` about each operation from now on, one at a time.
    pub fn set_fault(&self, plan: impl FnMut(&Operation) -> Fault + Send + 'static) {
        *self.plan.lock() = Some(Box::new(plan));
    }

    /// Limits the files' total length. A write stores what fits, then fails with `StorageFull`.
    pub fn set_capacity(&self, bytes: u64) {
        self.volume().capacity = Some(bytes);
    }

    /// Damages the byte at `position`, in the cache and on the drive. A second call mends it.
    ///
    /// # Panics
    /// If there is no such byte, since the test would otherwise prove nothing.
    pub fn flip_bit(&self, path: impl AsRef<Path>, position: u64) {
        let (path, mut volume) = (path.as_ref(), self.volume());
        let inode = volume.tree.find_file(path);
        let flipped = inode.is_ok_and(|inode| volume.content(inode).flip_bit(position as usize));
        assert!(flipped, "{} has no byte {position}", path.display());
    }

    /// How many handles and mappings are alive.
    pub fn open_files(&self) -> usize {
        self.volume().handles()
    }

    fn holding(volume: Volume) -> SimDisk {
        let state = State { volume, operations: 0, power_cut_at: None };
        SimDisk { state: Arc::new(Mutex::new(state)), plan: Arc::default() }
    }

    fn volume(&self) -> MappedMutexGuard<'_, Volume> {
        MutexGuard::map(self.state.lock(), |state| &mut state.volume)
    }

    /// Numbers an operation and decides its fate.
    #[track_caller]
    fn begin(
        &self,
        kind: OperationKind,
        path: &Path,
    ) -> io::Result<(MappedMutexGuard<'_, Volume>, u64, Fault)> {
        let mut plan = self.plan.lock();
        let (number, site) = (self.operations(), Location::caller());
        let fault = plan
            .as_mut()
            .map_or(Fault::None, |plan| plan(&Operation { number, kind, path: path.into(), site }));

        let mut state = self.state.lock();
        state.operations += 1;
        if state.has_lost_power() {
            return Err(io::Error::other("the simulated disk has lost power"));
        }
        Ok((MutexGuard::map(state, |state| &mut state.volume), number, fault))
    }

    /// Runs an operation that happens whole or not at all.
    #[track_caller]
    fn mutate(
        &self,
        kind: OperationKind,
        path: &Path,
        act: impl FnOnce(&mut Volume) -> io::Result<()>,
    ) -> io::Result<()> {
        match self.begin(kind, path)? {
            (mut volume, _, Fault::None) => act(&mut volume),
            (_, _, Fault::Fail(kind)) => Err(kind.into()),
            (_, _, Fault::Skip) => Ok(()),
        }
    }
}

impl fmt::Debug for SimDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SimDisk").finish_non_exhaustive()
    }
}

impl Disk for SimDisk {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Arc<dyn DiskFile>> {
        let (inode, mut volume) = if mode == OpenMode::Create {
            match self.begin(OperationKind::Create, path)? {
                (mut volume, _, Fault::None) => (volume.create_file(path)?, volume),
                (mut volume, _, Fault::Skip) => (volume.new_file(), volume),
                (_, _, Fault::Fail(kind)) => return Err(kind.into()),
            }
        } else {
            let volume = self.volume();
            (volume.tree.find_file(path)?, volume)
        };
        Ok(Arc::new(Handle::new(self, &mut volume, inode, path, mode != OpenMode::Read)))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.mutate(OperationKind::CreateDir, path, |volume| volume.create_dir(path))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<DirEntry>> {
        let volume = self.volume();
        Ok(volume.tree.list(volume.tree.find_dir(dir)?).collect())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.mutate(OperationKind::Rename, to, |volume| volume.rename(from, to))
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.mutate(OperationKind::HardLink, to, |volume| volume.hard_link(from, to))
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.mutate(OperationKind::RemoveFile, path, |volume| volume.remove_file(path))
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.mutate(OperationKind::RemoveDir, path, |volume| volume.remove_dir(path))
    }

    fn sync_dir(&self, path: &Path) -> io::Result<()> {
        self.mutate(OperationKind::SyncDir, path, |volume| volume.sync_dir(path))
    }

    fn space(&self, dir: &Path) -> io::Result<Space> {
        let volume = self.volume();
        volume.tree.find(dir).map(|_| volume.space())
    }

    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        let mut volume = self.volume();
        let dir = volume.tree.find_dir(dir)?;
        if !volume.locked.insert(dir) {
            return Err(ErrorKind::WouldBlock.into());
        }
        Ok(Box::new(DirLock { disk: self.clone(), dir }))
    }
}

struct DirLock {
    disk: SimDisk,
    dir: Inode,
}

impl Drop for DirLock {
    fn drop(&mut self) {
        self.disk.volume().locked.remove(&self.dir);
    }
}
