//! The partitions of one node, and the `topics` directory that contains them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use dashmap::DashMap;
use lowwater_disk::ignores_case;
use lowwater_record::{Offset, Timestamp};
use lowwater_retention::TopicConfig;
use lowwater_segment::{OpenFiles, SegmentError, SegmentInfo};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::directory::{has_segments, remove_directory};
use crate::owners::Owners;
use crate::partition::{Custody, Ledger};
use crate::{Partition, PartitionId, PartitionSnapshot, Replicas};

pub(crate) fn directory_name(topic_name: &str, index: u32) -> String {
    format!("{topic_name}-{index}")
}

/// Creates, finds and deletes partitions.
pub struct PartitionManager {
    files: Arc<OpenFiles>,
    root: PathBuf,
    replicas: Arc<OnceLock<Box<dyn Replicas>>>,
    pub(crate) partitions: DashMap<PartitionId, Arc<Partition>>,
    pub(crate) owners: Mutex<Owners>,
    /// The first two topics that were given one directory.
    sharers: OnceLock<[Arc<str>; 2]>,
    awaiting_write_out: Mutex<Vec<Arc<Partition>>>,
    /// Deleted partitions whose directories wait for a checkpoint, by directory name.
    pub(crate) deleted: Mutex<BTreeMap<String, Arc<Partition>>>,
    over_cap: Mutex<BTreeSet<PartitionId>>,
    cap_passed: Notify,
}

impl PartitionManager {
    /// Manages partitions under `root`, which exists.
    pub fn new(files: Arc<OpenFiles>, root: PathBuf) -> Self {
        let (awaiting_write_out, deleted, over_cap, cap_passed) = Default::default();
        let owners = Mutex::new(Owners::new(ignores_case(files.disk(), &root)));
        Self {
            files,
            root,
            partitions: DashMap::new(),
            replicas: Arc::default(),
            owners,
            sharers: OnceLock::new(),
            awaiting_write_out,
            deleted,
            over_cap,
            cap_passed,
        }
    }

    fn dir(&self, topic_name: &str, index: u32) -> Arc<Path> {
        self.root.join(directory_name(topic_name, index)).into()
    }

    /// Says where metadata replicas find their records.
    pub fn read_remote_from(&self, replicas: impl Replicas + 'static) {
        _ = self.replicas.set(Box::new(replicas));
    }

    /// A partition that no reader can find yet. Does no I/O.
    pub(crate) fn load(&self, snapshot: PartitionSnapshot) -> Arc<Partition> {
        let dir = self.dir(&snapshot.topic_name, snapshot.id.index);
        Arc::new(Partition::load(&self.files, self.replicas.clone(), dir, snapshot))
    }

    pub(crate) fn load_empty(
        &self,
        id: PartitionId,
        topic_name: Arc<str>,
        config: Arc<TopicConfig>,
        is_metadata_only: bool,
    ) -> Arc<Partition> {
        let active = SegmentInfo::empty(Offset::ZERO, config.index_interval_bytes, Timestamp::NONE);
        let ledger = Ledger { config, ..Ledger::default() };
        let custody = Custody { is_metadata_only, ..Custody::default() };
        let (sealed, progress, aborted) = Default::default();
        self.load(PartitionSnapshot {
            id,
            topic_name,
            sealed,
            active,
            ledger,
            progress,
            aborted,
            custody,
        })
    }

    fn add(&self, partition: Arc<Partition>) -> Arc<Partition> {
        if !partition.is_metadata_only() {
            let (directory, mut owners) = (partition.directory_key(), self.owners.lock());
            owners.insert(&directory, partition.id().topic);
            // Only data from another disk or an earlier release can have such a pair.
            if let Some(other) = owners.namesake(&directory)
                && self.sharers.set([other, directory.0]).is_ok()
                && let Err(error) = self.check_nothing_is_shared()
            {
                tracing::error!("{error}");
            }
        }
        self.partitions.insert(partition.id(), partition.clone());
        partition
    }

    /// Whether the directory of a partition of this name still has the files of another topic.
    pub fn is_directory_taken(&self, topic_name: &Arc<str>, id: PartitionId) -> bool {
        self.owners.lock().is_taken(&(topic_name.clone(), id.index), id.topic)
    }

    /// Whether topics whose names differ only in case would share their directories.
    pub fn ignores_case(&self) -> bool {
        self.owners.lock().ignores_case()
    }

    /// Refuses if two topics have been given one directory.
    pub fn check_nothing_is_shared(&self) -> Result<(), SegmentError> {
        let Some([one, other]) = self.sharers.get() else { return Ok(()) };
        Err(SegmentError::SharedDirectory(one.to_string(), other.to_string()))
    }

    pub(crate) fn owns_directory(&self, partition: &Partition) -> bool {
        self.owners.lock().get(&partition.directory_key()) == Some(partition.id().topic)
    }

    pub(crate) fn give_up_directory(&self, partition: &Partition) {
        if self.owns_directory(partition) {
            self.owners.lock().remove(&partition.directory_key());
        }
    }

    /// Adds an empty partition whose records other nodes keep.
    pub fn create_metadata_replica(
        &self,
        id: PartitionId,
        topic_name: Arc<str>,
        config: Arc<TopicConfig>,
    ) -> Arc<Partition> {
        self.add(self.load_empty(id, topic_name, config, true))
    }

    /// Finds a partition.
    pub fn get(&self, id: PartitionId) -> Option<Arc<Partition>> {
        self.partitions.get(&id).map(|entry| entry.clone())
    }

    /// Adds an empty partition. Does no I/O.
    ///
    /// Its first write-out clears its directory. So the caller first rules out an
    /// [obstacle](Self::obstacle), and waits until a deleted partition of that name is erased.
    pub fn create(
        &self,
        id: PartitionId,
        topic_name: Arc<str>,
        config: Arc<TopicConfig>,
    ) -> Arc<Partition> {
        let partition = self.add(self.load_empty(id, topic_name, config, false));
        self.note_change(&partition);
        partition
    }

    /// Adds a partition from a snapshot, and puts its files back as they were then.
    pub fn recover(&self, snapshot: PartitionSnapshot) -> Result<Arc<Partition>, SegmentError> {
        let partition = self.load(snapshot);
        if !partition.is_metadata_only() {
            partition.recover()?;
        }
        Ok(self.add(partition))
    }

    /// Seals each active segment that [`Self::recover`] found cut short. For a start, before the
    /// journal is replayed.
    ///
    /// A read scans from an index entry, so it could not reach what was appended after the hole.
    /// No command's outcome depends on where segments end, so the replay means what it meant.
    pub fn seal_short_logs(&self) {
        for partition in self.partitions.iter() {
            let state = &mut *partition.state.write();
            if state.active.is_damaged() {
                partition.roll_locked(state);
                self.note_change(&partition);
            }
        }
    }

    /// Takes a partition away from its readers. Its files stay until a checkpoint erases them.
    pub fn delete(&self, partition: Arc<Partition>) {
        self.partitions.remove(&partition.id());
        partition.state.write().is_deleted = true;
        partition.watchers().wake();
        if self.owns_directory(&partition) {
            let name = directory_name(partition.topic_name(), partition.id().index);
            self.deleted.lock().entry(name).or_insert(partition);
        }
    }

    /// The directories of deleted partitions. A snapshot lists them before they are erased.
    pub fn deleted_directories(&self) -> Vec<String> {
        self.deleted.lock().keys().cloned().collect()
    }

    /// Erases directories that a durable snapshot lists as deleted.
    pub fn erase(&self, directories: &[String]) -> Result<(), SegmentError> {
        for name in directories {
            let partition = self.deleted.lock().get(name).cloned();
            match partition {
                Some(partition) => partition.erase()?,
                None => remove_directory(self.files.disk(), &self.root.join(name))?,
            }
        }
        if !directories.is_empty() {
            self.sync_root()?;
            let mut deleted = self.deleted.lock();
            for partition in directories.iter().filter_map(|name| deleted.remove(name)) {
                self.give_up_directory(&partition);
            }
        }
        Ok(())
    }

    /// Makes the names of the partitions' directories durable.
    #[track_caller]
    pub fn sync_root(&self) -> Result<(), SegmentError> {
        self.files.disk().sync_dir(&self.root).map_err(SegmentError::sync(&self.root))
    }

    /// Queues a partition that was appended to or rolled for [`Self::write_out`].
    pub fn note_change(&self, partition: &Arc<Partition>) {
        if !partition.awaits_write_out.swap(true, Ordering::AcqRel) {
            self.awaiting_write_out.lock().push(partition.clone());
        }
    }

    /// As [`Self::note_change`], and tells retention at once if the append passed a hard cap.
    pub fn note_append(&self, partition: &Arc<Partition>) {
        self.note_change(partition);
        if partition.is_over_cap() && self.over_cap.lock().insert(partition.id()) {
            self.cap_passed.notify_one();
        }
    }

    /// Waits for partitions to pass `retention.max.bytes`, and says which did.
    pub async fn passed_cap(&self) -> BTreeSet<PartitionId> {
        self.cap_passed.notified().await;
        std::mem::take(&mut self.over_cap.lock())
    }

    /// Whether [`Self::write_out`] has anything to do.
    pub fn needs_write_out(&self) -> bool {
        !self.awaiting_write_out.lock().is_empty()
    }

    /// Bytes that were appended and are still only in memory.
    pub fn unwritten_bytes(&self) -> u64 {
        self.files.unwritten_bytes()
    }

    /// Hands what all partitions have in memory to the kernel. Those that fail stay queued.
    pub fn write_out(&self) -> Result<(), SegmentError> {
        let changed = std::mem::take(&mut *self.awaiting_write_out.lock());
        let mut outcome = Ok(());
        for partition in changed {
            partition.awaits_write_out.swap(false, Ordering::AcqRel);
            if let Err(error) = partition.write_out() {
                self.note_change(&partition);
                outcome = outcome.and(Err(error));
            }
        }
        outcome
    }

    /// The directory that a new partition would take, if segments already lie in it.
    pub fn obstacle(&self, topic_name: &str, index: u32) -> Result<Option<PathBuf>, SegmentError> {
        let dir = self.dir(topic_name, index);
        Ok(has_segments(self.files.disk(), &dir)?.then(|| dir.to_path_buf()))
    }

    /// At a start: removes what an unfinished copy has left under the name of a metadata replica.
    pub fn clear_metadata_replicas(&self) -> Result<(), SegmentError> {
        let metadata_replicas = self.partitions.iter().filter(|it| it.is_metadata_only());
        let unowned =
            metadata_replicas.filter(|it| self.owners.lock().get(&it.directory_key()).is_none());
        let names =
            BTreeSet::from_iter(unowned.map(|it| directory_name(it.topic_name(), it.id().index)));
        if names.is_empty() {
            return Ok(());
        }
        let entries =
            self.files.disk().list(&self.root).map_err(SegmentError::io("list", &self.root))?;
        let mut left =
            entries.into_iter().filter(|entry| entry.is_dir && names.contains(&entry.name));
        left.try_for_each(|entry| remove_directory(self.files.disk(), &self.root.join(entry.name)))
    }

    /// The damaged partitions, if a read has found a damaged segment since this was last asked.
    pub fn take_news_of_damage(&self) -> Vec<PartitionId> {
        let all = self.files.take_news_of_damage().then(|| self.partitions.iter());
        all.into_iter().flatten().filter(|it| it.is_damaged()).map(|it| it.id()).collect()
    }

    /// Directories that belong to no partition. They are never touched.
    pub fn unknown_directories(&self) -> Result<Vec<PathBuf>, SegmentError> {
        let names = self.partitions.iter().map(|it| directory_name(it.topic_name(), it.id().index));
        let known: BTreeSet<String> = names.chain(self.deleted_directories()).collect();
        let entries =
            self.files.disk().list(&self.root).map_err(SegmentError::io("list", &self.root))?;
        let unknown =
            entries.into_iter().filter(|entry| entry.is_dir && !known.contains(&entry.name));
        Ok(unknown.map(|entry| self.root.join(entry.name)).collect())
    }
}
