//! A replay of the journal that changes no real file.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use lowwater_cluster::replica::RaftLogs;
use lowwater_disk::Disk;
use lowwater_journal::{Entry, Lsn};
use lowwater_partition::PartitionManager;
use lowwater_state::{Shards, Snapshot};
use lowwater_store::{Logs, files};

use crate::Result;

pub(crate) struct Replay {
    /// What it began with, less the shards.
    before: Snapshot,
    shards: Shards,
    /// They take a lone broker's entries too.
    logs: RaftLogs,
    manager: PartitionManager,
}

impl Replay {
    /// It writes its segments to `scratch`, as if they were under `dir`.
    pub(crate) fn begin(
        mut snapshot: Snapshot,
        scratch: Arc<dyn Disk>,
        dir: &Path,
    ) -> Result<Self> {
        let (manager, logs) = (files::manager(scratch, dir), RaftLogs::default());
        logs.load(dir, Lsn(0), snapshot.notes.clone())?;
        let shards = std::mem::take(&mut snapshot.shards);
        let shards = files::load(Snapshot { shards, ..snapshot.clone() }, &manager)?;
        Ok(Self { before: snapshot, shards, logs, manager })
    }

    /// Applies the next entry.
    pub(crate) fn apply(&mut self, entry: &Entry) -> Result<(), String> {
        files::bound_memory(&self.manager);
        self.logs.replay(&mut self.shards, &self.manager, entry, None)
    }

    /// The state that a checkpoint would capture now.
    pub(crate) fn finish(self) -> Result<Snapshot> {
        self.manager.write_out().map_err(lowwater_store::StoreError::from)?;
        let (taken_at, notes) = (self.before.taken_at.max(self.shards.clock()), self.logs.notes());
        let mut after =
            Snapshot { taken_at, notes, shards: self.shards.capture().0, ..self.before };
        let mut deleted = BTreeSet::from_iter(std::mem::take(&mut after.deleted_directories));
        deleted.extend(self.manager.deleted_directories());
        after.partitions().for_each(|reused| _ = deleted.remove(&reused.directory_name()));
        after.deleted_directories.extend(deleted);
        Ok(after)
    }
}
