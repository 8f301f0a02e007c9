//! Making a lone broker's directory of a node's, when its cluster is lost for good.
//!
//! All that its logs have is applied, as if it had been elected in every shard. Its last
//! checkpoint makes the change, so one that is interrupted can be repeated.

use std::path::{Path, PathBuf};

use futures_util::future::try_join_all;
use lowwater_disk::{layout, remove_if_present};

use super::{Logs, Replica, Replication};
use crate::recovery::{Layout, Purpose};
use crate::{Environment, OpenError, Options, ShardId, StoreError};

const READ_BYTES: u64 = 1 << 20;

/// Why a directory was not detached.
#[derive(Debug, thiserror::Error)]
pub enum DetachError {
    #[error("{} belongs to no cluster; `lowwater serve` runs it as it is", .0.display())]
    NotClustered(PathBuf),
    #[error(
        "{} lacks the records of {lacking} of the {} shards, so it was not detached; \
         take a node that holds them all, or restore a backup",
        dir.display(),
        ShardId::DATA_SHARDS
    )]
    Incomplete { dir: PathBuf, lacking: usize },
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Replica {
    /// Takes a stopped node's directory out of its cluster, which it can then never rejoin.
    pub async fn detach(
        environment: Environment,
        dir: &Path,
        options: Options,
    ) -> Result<(), DetachError> {
        // A start would make a directory that is not there.
        let (disk, layout) = (environment.disk.clone(), Layout::new(dir));
        let snapshot = environment.blocking(move || layout.read_snapshot(&*disk)).await?;
        if snapshot.is_none_or(|(_, snapshot)| snapshot.notes.is_none()) {
            return Err(DetachError::NotClustered(dir.into()));
        }
        let replica = Self::open_for(Purpose::Detach, environment, dir, options).await?;
        let lacking = ShardId::all().filter(|shard| !replica.is_whole(*shard)).count();
        if lacking > 0 {
            replica.store.close().await?;
            return Err(DetachError::Incomplete { dir: dir.into(), lacking });
        }
        // Together, since one may wait for another to delete a directory.
        try_join_all(ShardId::all().map(|shard| replica.apply_to_the_end(shard))).await?;
        replica.forget_cluster();
        let (disk, root) = (replica.store.environment().disk.clone(), dir.to_owned());
        let witness = replica.shared().layout.witness.clone();
        // Left there, these could have a later start take the directory for one that others make up for.
        let remove = move || {
            let names = [layout::MEMBER, layout::IN_DOUBT];
            let mut paths = names.map(|it| root.join(it)).into_iter().chain([witness]);
            let removed = paths.try_for_each(|path| remove_if_present(&*disk, &path));
            removed.and_then(|()| disk.sync_dir(&root)).map_err(OpenError::io("change", &root))
        };
        replica.store.environment().blocking(remove).await?;
        Ok(replica.store.close().await?)
    }

    async fn apply_to_the_end(&self, shard: ShardId) -> Result<(), StoreError> {
        loop {
            let next = self.store.shards()[shard].applied().map_or(0, |it| it.index + 1);
            let entries = self.read(shard, next..u64::MAX, READ_BYTES).await?;
            if entries.is_empty() {
                return Ok(());
            }
            for (id, content) in entries {
                self.apply(shard, id, content).await?;
            }
        }
    }

    fn forget_cluster(&self) {
        let mut shards = self.shared().shards.write();
        for id in ShardId::all() {
            // Other nodes may have given out offsets that this one gives out again.
            shards[id].term += 1;
            shards[id].replication = Replication::default();
        }
        *self.shared().logs.lock() = Logs::new(None);
    }
}
