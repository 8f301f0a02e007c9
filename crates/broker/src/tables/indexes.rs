//! Keeps each table's index up with its log, and its snapshot close enough for a quick start.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use lowwater_disk::{create_dir_durably, remove_if_present};
use lowwater_partition::{Partition, PartitionId, TopicId};
use lowwater_record::{Offset, partition_for_key};
use lowwater_segment::SegmentError;
use lowwater_store::{Environment, Store};
use lowwater_table::{Index, Snapshot};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::recent::{LastWrite, RecentKeys};
use crate::read::{Horizon, Position, Room, Scanner, Unstable, likely_bytes};
use crate::stop::StopSignal;
use crate::topics::TopicCache;
use crate::{Charge, Chunk, Error, Isolation, ReadOptions, TableError, Topic};

const FOLLOW_EVERY: Duration = Duration::from_secs(1);
const STEP: ReadOptions = ReadOptions {
    max_records: 50_000,
    max_bytes: 2 << 20,
    wait: Duration::ZERO,
    isolation: Isolation::ReadCommitted,
};
/// A snapshot is due when the records since the last number one in this many of its keys.
const SHARE_WHILE_WRITTEN: u64 = 4;
const SHARE_WHEN_QUIET: u64 = 64;

/// One partition's index.
#[derive(Default)]
struct Follower {
    /// `None` until it is first needed.
    /// With how often the partition's segments had been replaced when it was loaded.
    index: tokio::sync::Mutex<Option<(u32, Index)>>,
    recent: tokio::sync::Mutex<RecentKeys>,
    /// Held while the snapshot is written or removed. True once it is removed for good.
    file_turn: tokio::sync::Mutex<bool>,
}

/// The indexes of the tables whose records this node has.
pub(crate) struct Indexes {
    store: Arc<Store>,
    cache: Arc<TopicCache>,
    scanner: Scanner,
    dir: PathBuf,
    followers: Mutex<BTreeMap<PartitionId, Arc<Follower>>>,
    added: Notify,
}

impl Indexes {
    pub(crate) fn new(cache: Arc<TopicCache>, scanner: Scanner, dir: PathBuf) -> Self {
        Self {
            store: scanner.store.clone(),
            cache,
            scanner,
            dir,
            followers: Mutex::default(),
            added: Notify::new(),
        }
    }

    fn path(&self, id: PartitionId) -> PathBuf {
        self.dir.join(snapshot_name(id))
    }

    pub(super) fn follows(&self, partition: &Partition) -> bool {
        self.followers.lock().contains_key(&partition.id())
    }

    /// Blocks on the disk. A node knows nothing of a partition whose records it lacks.
    pub(super) async fn last_write(
        &self,
        partition: &Partition,
        unstable: &Unstable,
        key: &[u8],
        charge: &mut Charge,
    ) -> Result<LastWrite, Error> {
        let Ok(follower) = self.follower(partition) else { return Ok(LastWrite::Unknown) };
        follower.recent.lock().await.last_write(partition, unstable, key, charge).await
    }

    fn follower(&self, partition: &Partition) -> Result<Arc<Follower>, Error> {
        let follower = self.followers.lock().get(&partition.id()).cloned();
        follower.ok_or_else(|| {
            Error::Table(TableError::NotATable { topic: partition.topic_name().clone() })
        })
    }
}

fn snapshot_name(id: PartitionId) -> String {
    format!("{:032x}-{}.keys", id.topic.0, id.index)
}

/// Whose snapshot a file is, finished or not.
fn partition_of(file_name: &str) -> Option<PartitionId> {
    let name = file_name.strip_suffix(".tmp").unwrap_or(file_name);
    let (topic, index) = name.strip_suffix(".keys")?.split_once('-')?;
    let topic = TopicId(u128::from_str_radix(topic, 16).ok()?);
    Some(PartitionId { topic, index: index.parse().ok()? }).filter(|id| snapshot_name(*id) == name)
}

/// Reads one step further. Keys in the wrong partition date from before the topic was a table.
async fn advance(
    index: &mut Index,
    partition: &Partition,
    count: u32,
    horizon: Horizon,
    charge: &mut Charge,
) -> Result<(), Error> {
    charge.hope_for(
        likely_bytes(partition, index.next_offset(), STEP.max_records).min(STEP.max_bytes),
    );
    let step = ReadOptions { max_bytes: STEP.max_bytes.min(charge.allowed_bytes() / 2), ..STEP };
    let position = Position::AtLeast(index.next_offset());
    let chunk = Chunk::read(partition, position, horizon, &mut Room::new(step, charge)).await?;
    let keyed = chunk.records().filter_map(|it| Some((it.key?, it.value.map(|_| it.offset))));
    let at_home = keyed.filter(|(key, _)| partition_for_key(key, count) == partition.id().index);
    index.extend(at_home, chunk.next_offset);
    Ok(())
}

impl Indexes {
    fn load_index(&self, partition: &Partition) -> Index {
        let path = self.path(partition.id());
        match Snapshot::open(&*self.store.environment().disk, &path).map(Index::new) {
            // A copy of another node's segments may lack tombstones that it has not seen.
            Ok(index) if index.next_offset() < partition.compacted_elsewhere() => {}
            Ok(index) if index.next_offset() <= partition.bounds().high => return index,
            Ok(_) => tracing::warn!(?path, "a table's index is ahead of its log, and is rebuilt"),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => {
                tracing::warn!(?path, %error, "a table's index cannot be used, and is rebuilt")
            }
        }
        Index::default()
    }

    /// Brings a partition's index up to its last stable offset, and looks at it with the low-water mark.
    pub(super) async fn with_index<T: Send + 'static>(
        self: &Arc<Self>,
        topic: &Topic,
        partition: &Arc<Partition>,
        look: impl Fn(&Index, Offset) -> T + Send + Sync + 'static,
    ) -> Result<T, Error> {
        let (follower, look) = (self.follower(partition)?, Arc::new(look));
        let (count, horizon) =
            (topic.partition_count(), self.scanner.horizon(partition, Isolation::ReadCommitted));
        loop {
            let (this, source, follower, look) =
                (self.clone(), partition.clone(), follower.clone(), look.clone());
            let step = self.scanner.run_scan(move |charge| {
                let (this, source, follower, look) =
                    (this.clone(), source.clone(), follower.clone(), look.clone());
                Box::pin(async move {
                    // With no transaction open, the index is about to have every key.
                    if horizon.until == source.bounds().high {
                        *follower.recent.lock().await = RecentKeys::default();
                    }
                    let (mut loaded, replacements) =
                        (follower.index.lock().await, source.replacements());
                    loaded.take_if(|(seen, _)| *seen != replacements);
                    let (_, index) =
                        loaded.get_or_insert_with(|| (replacements, this.load_index(&source)));
                    if index.next_offset() < horizon.until {
                        advance(index, &source, count, horizon, charge).await?;
                    }
                    if source.replacements() != replacements {
                        *loaded = None;
                        return Ok((None, false));
                    }
                    let seen = (index.next_offset() >= horizon.until)
                        .then(|| look(index, source.bounds().low));
                    Ok((seen, index.is_behind_by(1)))
                })
            });
            match step.await? {
                (Some(seen), _) => return Ok(seen),
                // A long way to go: saving on the way bounds the memory. Reads work without it.
                (None, true) => _ = self.save_index(partition).await,
                (None, false) => {}
            }
        }
    }

    async fn save_index(self: &Arc<Self>, partition: &Arc<Partition>) -> Result<(), Error> {
        let (this, partition) = (self.clone(), partition.clone());
        Environment::uninterrupted(async move {
            let (follower, environment) = (this.follower(&partition)?, this.store.environment());
            let is_removed = follower.file_turn.lock().await;
            let merging = follower.clone();
            let merge = environment
                .stepwise(async move {
                    let mut loaded = merging.index.lock().await;
                    loaded.as_mut().map(|(seen, index)| (*seen, index.begin_merge()))
                })
                .await;
            let Some((replacements, merge)) = merge.filter(|_| !*is_removed) else { return Ok(()) };
            // Offsets that were never synced may be given out again after a power cut.
            this.store.sync().await?;
            let (this, follower) = (this.clone(), follower.clone());
            let write = async move {
                let (disk, tables) = (&*this.store.environment().disk, &*this);
                this.store.check_space_to_stage()?;
                let path = tables.path(partition.id());
                let written = create_dir_durably(disk, &tables.dir)
                    .and_then(|()| merge.write(disk, &path, partition.bounds().low));
                let snapshot = written.map_err(SegmentError::io("write", &path))?;
                if let Some((_, index)) =
                    follower.index.lock().await.as_mut().filter(|it| it.0 == replacements)
                {
                    index.finish_merge(snapshot);
                }
                Ok(())
            };
            environment.stepwise(write).await
        })
        .await
    }

    /// Makes sure that a table's snapshot has seen the tombstones below `offset`, so that they may go.
    pub(crate) async fn save_index_through(
        self: &Arc<Self>,
        topic: &Topic,
        partition: &Arc<Partition>,
        offset: Offset,
    ) -> Result<(), Error> {
        if partition.config().table
            && self.with_index(topic, partition, |index, _| index.saved_until()).await? < offset
        {
            self.save_index(partition).await?;
        }
        Ok(())
    }

    /// Starts following a topic's partitions.
    pub(crate) fn follow(&self, topic: &Topic) {
        let mut followers = self.followers.lock();
        let local = topic.partitions.iter().filter(|partition| !partition.is_metadata_only());
        local.for_each(|partition| _ = followers.entry(partition.id()).or_default());
        self.added.notify_one();
    }

    /// Forgets a topic's indexes and removes their snapshots, which would go stale unfollowed.
    pub(crate) async fn drop_topic(self: &Arc<Self>, topic: TopicId) -> Result<(), Error> {
        self.drop_indexes(move |id| id.topic == topic).await
    }

    /// Forgets the indexes of all but the tables' partitions whose records this node has.
    pub(crate) async fn drop_strays(self: &Arc<Self>) -> Result<(), Error> {
        let this = self.clone();
        let is_kept = move |id: PartitionId| {
            let is_table = this.cache.with_id(id.topic).is_some_and(|it| it.config.table);
            is_table && this.store.partitions().get(id).is_some_and(|it| !it.is_metadata_only())
        };
        self.drop_indexes(move |id| !is_kept(id)).await?;

        Ok(())
    }

    async fn drop_indexes(
        self: &Arc<Self>,
        is_dropped: impl Fn(PartitionId) -> bool + Send + 'static,
    ) -> Result<(), Error> {
        let followers =
            Vec::from_iter(self.followers.lock().extract_if(.., |id, _| is_dropped(*id)));
        for (_, follower) in followers {
            *follower.file_turn.lock().await = true;
        }
        let this = self.clone();
        let remove = move || {
            let (disk, dir) = (&*this.store.environment().disk, &this.dir);
            let remove = || {
                for entry in disk.list(dir)? {
                    if partition_of(&entry.name).is_some_and(&is_dropped) {
                        remove_if_present(disk, &dir.join(entry.name))?;
                    }
                }
                disk.sync_dir(dir)
            };
            match remove() {
                Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                removed => removed.map_err(SegmentError::io("remove a file from", dir)),
            }
        };
        Ok(self.store.environment().blocking(remove).await?)
    }

    /// Sets no timer while there is no table.
    pub(crate) async fn keep_following(self: Arc<Self>, stop: Arc<StopSignal>) {
        let mut last_seen = BTreeMap::new();
        while self.store.check_running().is_ok() {
            let mut seen = BTreeMap::new();
            for topic in self.cache.all().iter().filter(|topic| topic.config.table) {
                for partition in topic
                    .partitions
                    .iter()
                    .filter(|it| !it.is_metadata_only())
                    .take_while(|_| !stop.is_raised())
                {
                    let bounds = partition.bounds();
                    let is_quiet = last_seen.get(&partition.id()) == Some(&bounds);
                    seen.insert(partition.id(), bounds);
                    let share = if is_quiet { SHARE_WHEN_QUIET } else { SHARE_WHILE_WRITTEN };
                    let is_due = move |index: &Index, low| {
                        index.is_behind_by(share) || index.has_keys_below(low)
                    };
                    // A failure is met again, and reported, by the next read or compaction.
                    if self.with_index(topic, partition, is_due).await.unwrap_or(false) {
                        _ = self.save_index(partition).await;
                    }
                }
            }
            last_seen = seen;
            tokio::select! {
                biased;
                () = stop.raised() => return,
                () = self.added.notified() => {}
                () = sleep(FOLLOW_EVERY), if !last_seen.is_empty() => {}
            }
        }
    }
}
