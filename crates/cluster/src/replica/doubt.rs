//! Remembering that a node has lost the end of its journal, until the other nodes have told it whether
//! that had been acknowledged. Recovery leaves no trace for a second start to find.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::{Disk, OpenMode, layout};
use lowwater_journal::{End, JournalError, Lsn};
use parking_lot::Mutex;

use super::witness::{Reach, Witness};

/// Notices when a node's journal ends earlier than it did.
pub(super) struct Guard {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    witness_path: PathBuf,
    witness: Mutex<Witness>,
}

impl Guard {
    pub(super) fn new(disk: Arc<dyn Disk>, dir: &Path) -> Self {
        let witness_path = dir.join(layout::JOURNAL).join(layout::WITNESS);
        Self { disk, dir: dir.into(), witness_path, witness: Mutex::default() }
    }

    pub(super) fn note_durable(&self, durable: Lsn, has_note: bool) {
        self.witness.lock().record(&*self.disk, &self.witness_path, durable, has_note);
    }

    /// Puts the node in doubt if it may have lost entries. A lost vote is damage, since no peer can tell it.
    pub(super) fn judge_end(&self, end: End<'_>) -> Result<(), JournalError> {
        let reach = Reach::read(&*self.disk, &self.witness_path).unwrap_or_default();
        if end.next_lsn < reach.notes {
            return Err(JournalError::Damaged { path: end.path.into(), position: end.position });
        } else if !end.is_torn && end.next_lsn >= reach.entries {
            return Ok(());
        }
        let path = self.dir.join(layout::IN_DOUBT);
        self.disk.open(&path, OpenMode::Create).map_err(JournalError::io("create", &path))?;
        self.disk.sync_dir(&self.dir).map_err(JournalError::sync(&self.dir))
    }
}
