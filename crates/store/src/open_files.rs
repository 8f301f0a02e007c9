//! How the process's limit on open files is shared between the store and its clients' connections.

use std::num::NonZeroUsize;

use lowwater_disk::Disk;

/// With the other files, this leaves half of the common limit of 1,024 to connections.
const MOST_SEGMENT_FILES: usize = 384;
/// For the journal, snapshots, listeners, refusals, and segments that are being read or synced.
const MOST_OTHER_FILES: usize = 128;

/// What the store takes of the limit on open files.
#[derive(Clone, Copy, Debug)]
pub struct FileLimits {
    /// How many segment files stay open.
    pub(crate) segments: NonZeroUsize,
    /// How many are left for connections.
    pub spare: usize,
}

impl FileLimits {
    /// The shares under the limit that `disk` has now.
    pub fn of(disk: &dyn Disk) -> Self {
        let limit = disk.open_file_limit().unwrap_or(usize::MAX);
        let [segments, others] =
            [MOST_SEGMENT_FILES, MOST_OTHER_FILES].map(|most| most.min(limit / 8 * 3));
        let spare = limit - segments - others;
        Self { segments: NonZeroUsize::new(segments).unwrap_or(NonZeroUsize::MIN), spare }
    }
}
