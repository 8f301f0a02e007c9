//! A file that exists to be removed.
//!
//! The reserve keeps our own records from filling the disk, but not another process. Freeing space
//! takes some first: a command in the journal, and a new snapshot. The ballast gives way to those,
//! and a later checkpoint lays it again. Its bytes mean nothing, so it is never synced or read.

use std::sync::atomic::Ordering::Relaxed;

use lowwater_disk::OpenMode;

use crate::StoreError;
use crate::shared::Shared;

/// For the journal. Room for two snapshots is added.
const BASE_BYTES: u64 = 4 << 20;

impl Shared {
    /// Brings the ballast up to its size, if one is kept and there is room. Blocks on the disk.
    pub(crate) fn lay_ballast(&self) {
        if !self.keeps_ballast.load(Relaxed) {
            return;
        }
        let (disk, path) = (&self.environment.disk, &self.layout.ballast);
        let size = |path| disk.open(path, OpenMode::Read).and_then(|it| it.size()).unwrap_or(0);
        let reserve = self.sizing.reserve_bytes;
        let wanted =
            (BASE_BYTES + 2 * size(&self.layout.snapshot)).next_multiple_of(1 << 20).min(reserve);
        let laid = size(path);
        if laid >= wanted
            || !self.unpromised_bytes().is_ok_and(|free| free >= reserve + wanted - laid)
        {
            return;
        }
        // A file system that compresses would keep no room for zeros.
        let mut noise = vec![0; (wanted - laid) as usize];
        fastrand::Rng::with_seed(laid).fill(&mut noise);
        let file = disk.open(path, if laid == 0 { OpenMode::Create } else { OpenMode::Write });
        if let Err(error) = file.and_then(|file| file.write_all_at(&noise, laid)) {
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

    /// Removes the ballast, and says whether there was one. Blocks on the disk.
    pub(crate) fn drop_ballast(&self) -> bool {
        let was_there = self.environment.disk.remove_file(&self.layout.ballast).is_ok();
        if was_there {
            tracing::warn!("the disk has no room at all, so the ballast file was given up");
        }
        was_there
    }
}
