//! The disk's raw sync rate: the most that one writer could get from any broker.

use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::error::{Result, failure};

const WRITE_BYTES: u64 = 100;
const PAGE_BYTES: u64 = 4096;
const FILE_PAGES: u64 = 256;

/// How many times a second 100 bytes can be written and synced, in a file that is already written.
pub fn sync_rate(directory: &Path, duration: Duration) -> Result<f64> {
    measure(directory, duration).map_err(|error| {
        failure!("cannot measure syncs in {directory:?}: {error}; choose another with --sync-dir")
    })
}

fn measure(directory: &Path, duration: Duration) -> io::Result<f64> {
    let mut file = tempfile::tempfile_in(directory)?;
    // One large write may be cached as one large folio, which every sync would then write whole.
    for _ in 0..FILE_PAGES {
        file.write_all(&[0; PAGE_BYTES as usize])?;
    }
    file.sync_all()?;
    let slots = FILE_PAGES * PAGE_BYTES / WRITE_BYTES;
    let started = Instant::now();
    let mut syncs = 0;
    while started.elapsed() < duration {
        file.write_all_at(&[b'x'; WRITE_BYTES as usize], syncs % slots * WRITE_BYTES)?;
        file.sync_data()?;
        syncs += 1;
    }
    Ok(syncs as f64 / started.elapsed().as_secs_f64())
}
