//! Remembering that a node has lost the end of its journal, until the other nodes have settled whether
//! that had been acknowledged. Recovery leaves no trace for a second start to find.

use std::io::ErrorKind;

use lowwater_disk::{Disk, OpenMode, remove_if_present};
use lowwater_journal::{End, JournalError};

use super::Replica;
use super::witness::Reach;
use crate::StoreError;
use crate::recovery::Layout;

/// Puts a node in doubt if it may have lost entries. A lost vote is damage, since no peer can tell it.
pub(crate) fn judge_end(
    disk: &dyn Disk,
    layout: &Layout,
    end: End<'_>,
) -> Result<(), JournalError> {
    let reach = Reach::read(disk, &layout.witness).unwrap_or_default();
    if end.next_lsn < reach.notes {
        return Err(JournalError::Damaged { path: end.path.into(), position: end.position });
    } else if !end.is_torn && end.next_lsn >= reach.entries {
        return Ok(());
    }
    let path = &layout.in_doubt;
    disk.open(path, OpenMode::Create).map_err(JournalError::io("create", path))?;
    disk.sync_dir(&layout.root).map_err(JournalError::sync(&layout.root))
}

impl Replica {
    /// Whether its logs may lack entries that it has acknowledged. Its notes lack none.
    pub async fn is_in_doubt(&self) -> bool {
        let shared = self.shared().clone();
        let look = move || shared.environment.disk.open(&shared.layout.in_doubt, OpenMode::Read);
        let found = self.store.environment().blocking(look).await;
        found.err().is_none_or(|error| error.kind() != ErrorKind::NotFound)
    }

    /// Its logs have all such entries again.
    pub async fn end_doubt(&self) -> Result<(), StoreError> {
        self.write_and_wait(|_| ()).await?;
        let shared = self.shared().clone();
        // Should a power cut bring the file back, the doubt is only settled once more.
        let remove = move || {
            let path = &shared.layout.in_doubt;
            remove_if_present(&*shared.environment.disk, path)
                .map_err(JournalError::io("remove", path))
        };
        Ok(self.store.environment().blocking(remove).await?)
    }
}
