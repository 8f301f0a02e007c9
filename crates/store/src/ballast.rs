//! A file that exists to be removed.
//!
//! The reserve keeps our own records from filling the disk, but not another process. Freeing space
//! takes some first: a command in the journal, and a new snapshot. On a file system that copies on
//! write, such as btrfs, so does a start. The ballast gives way to those, and a later checkpoint lays
//! it again. After its magic number its bytes mean nothing, so only that is synced.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_disk::{Disk, OpenMode, read_file};

use crate::StoreError;
use crate::shared::Shared;

/// For the journal. Room for two snapshots is added.
const BASE_BYTES: u64 = 4 << 20;
/// Tells it from a user's file of the same name, which is never touched.
const MAGIC: [u8; 8] = *b"\xd6\xf0\x59\x8d\x88\xcd\x45\x9a";

/// How much has been laid. Fails if the file is someone else's.
fn laid_bytes(disk: &dyn Disk, path: &Path) -> io::Result<u64> {
    let file = match disk.open(path, OpenMode::Read) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(0),
        file => file?,
    };
    let (size, mut magic) = (file.size()?, MAGIC);
    // A power cut before that sync may leave as many zeros.
    if size <= MAGIC.len() as u64 && read_file(disk, path)?.iter().all(|byte| *byte == 0) {
        return Ok(0);
    }
    file.read_exact_at(&mut magic, 0)?;
    if magic == MAGIC { Ok(size) } else { Err(io::Error::other("it is not the broker's")) }
}

/// Removes the ballast, and says whether there was one. Blocks on the disk.
pub(crate) fn give_up(disk: &dyn Disk, path: &Path) -> bool {
    let was_there = laid_bytes(disk, path).is_ok_and(|it| it > 0) && disk.remove_file(path).is_ok();
    if was_there {
        tracing::warn!("the disk has no room at all, so the ballast file was given up");
    }
    was_there
}

impl Shared {
    /// Keeps a ballast from now on, unless another file has its name. Blocks on the disk.
    pub(crate) fn keep_ballast(&self) {
        let path = &self.layout.ballast;
        match laid_bytes(&*self.environment.disk, path) {
            Ok(_) => self.keeps_ballast.store(true, Relaxed),
            Err(error) => tracing::warn!(
                ?path,
                %error,
                "this file is left alone, so no room is kept for a full disk; move it, and restart"
            ),
        }
        self.lay_ballast();
    }

    /// Brings the ballast up to its size, if one is kept and there is room. Blocks on the disk.
    pub(crate) fn lay_ballast(&self) {
        if !self.keeps_ballast.load(Relaxed) {
            return;
        }
        let (disk, path) = (&*self.environment.disk, &self.layout.ballast);
        let Ok(laid) = laid_bytes(disk, path) else { return };
        let snapshot = disk.open(&self.layout.snapshot, OpenMode::Read).and_then(|it| it.size());
        let reserve = self.sizing.reserve_bytes;
        let wanted =
            (BASE_BYTES + 2 * snapshot.unwrap_or(0)).next_multiple_of(1 << 20).min(reserve);
        if laid >= wanted
            || !self.unpromised_bytes().is_ok_and(|free| free >= reserve + wanted - laid)
        {
            return;
        }
        let lay = || {
            let file =
                disk.open(path, if laid == 0 { OpenMode::Create } else { OpenMode::Write })?;
            if laid == 0 {
                file.write_all_at(&MAGIC, 0)?;
                file.sync()?;
            }
            let from = laid.max(MAGIC.len() as u64);
            // A file system that compresses would keep no room for zeros.
            let mut noise = vec![0; wanted.saturating_sub(from) as usize];
            fastrand::Rng::with_seed(from).fill(&mut noise);
            file.write_all_at(&noise, from)
        };
        if let Err(error) = lay() {
            tracing::debug!(%error, "the ballast is left for the next checkpoint");
        }
    }

    /// Runs a step, and on a full disk once more in the ballast's room.
    pub(crate) fn with_last_room(
        &self,
        step: impl Fn() -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        match step() {
            Err(StoreError::DiskFull) if self.drop_ballast() => step(),
            done => done,
        }
    }

    /// As [`give_up`].
    pub(crate) fn drop_ballast(&self) -> bool {
        give_up(&*self.environment.disk, &self.layout.ballast)
    }
}
