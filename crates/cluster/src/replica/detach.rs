//! Making a lone broker's directory of a node's, when its cluster is lost for good.
//!
//! All that its logs have is applied, as if it had been elected in every shard. Its last
//! checkpoint makes the change, so one that is interrupted can be repeated.

use std::path::{Path, PathBuf};

use futures_util::future::try_join_all;
use lowwater_disk::{layout, remove_if_present};

use lowwater_state::ShardId;
use lowwater_store::{Environment, OpenError, Options, StoreError, files};

use super::Replica;

const READ_BYTES: u64 = 1 << 20;

/// Why a directory was not detached.
#[derive(Debug, thiserror::Error)]
pub enum DetachError {
    #[error("{} belongs to no cluster; `lowwater serve` runs it as it is", .0.display())]
    NotClustered(PathBuf),
    #[error(
        "{} lacks the records of {lacking} of the {} shards, so it was not detached; \
         take a node that has them all, or restore a backup",
        dir.display(),
        ShardId::DATA_SHARDS
    )]
    Incomplete { dir: PathBuf, lacking: usize },
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Takes a stopped node's directory out of its cluster, which it can then never rejoin.
pub async fn detach(
    environment: Environment,
    dir: &Path,
    options: Options,
) -> Result<(), DetachError> {
    // A start would make a directory that is not there.
    let (disk, root) = (environment.disk.clone(), dir.to_owned());
    let snapshot = environment.blocking(move || files::read_snapshot(&*disk, &root)).await?;
    if snapshot.is_none_or(|(_, snapshot)| snapshot.notes.is_none()) {
        return Err(DetachError::NotClustered(dir.into()));
    }
    let replica = Replica::open(environment.clone(), dir, options).await?;
    let lacking = ShardId::all().filter(|shard| !replica.is_whole(*shard)).count();
    if lacking > 0 {
        replica.store.close().await?;
        return Err(DetachError::Incomplete { dir: dir.into(), lacking });
    }
    // Together, since one may wait for another to delete a directory.
    try_join_all(ShardId::all().map(|shard| apply_to_the_end(&replica, shard))).await?;
    {
        let mut shards = replica.store.edit_shards();
        shards.leave_cluster();
        replica.logs.lock().reset(None);
        replica.store.begin_timeline();
    }
    // Left there, these could have a later start take the directory for one that others make up for.
    let witness = dir.join(layout::JOURNAL).join(layout::WITNESS);
    let paths = [dir.join(layout::MEMBER), dir.join(layout::IN_DOUBT), witness];
    let (disk, root) = (environment.disk.clone(), dir.to_owned());
    let remove = move || {
        let removed = paths.iter().try_for_each(|path| remove_if_present(&*disk, path));
        removed.and_then(|()| disk.sync_dir(&root)).map_err(OpenError::io("change", &root))
    };
    environment.blocking(remove).await?;
    Ok(replica.store.close().await?)
}

async fn apply_to_the_end(replica: &Replica, shard: ShardId) -> Result<(), StoreError> {
    loop {
        let next = replica.store.shards()[shard].applied().map_or(0, |it| it.index + 1);
        let entries = replica.read(shard, next..u64::MAX, READ_BYTES).await?;
        if entries.is_empty() {
            return Ok(());
        }
        for (id, content) in entries {
            replica.apply(shard, id, content, None).await?;
        }
    }
}
