//! The state of a stopped node, for the tools that check, repair and restore its directory.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use lowwater_disk::Disk;
use lowwater_journal::snapshot::Body;
use lowwater_journal::{Entry, Lsn};
use lowwater_offsets::{Commit, Position};
use lowwater_partition::{PartitionId, PartitionManager, PartitionSnapshot, TopicId};
use lowwater_record::{Offset, Timestamp};
use lowwater_retention::Overrides;
use lowwater_segment::OpenFiles;

pub use crate::backup::access::Access;
pub use crate::backup::restore::{Restore, RestoreError, Restored, Until};
use crate::checkpoint::{ShardSnapshot, Snapshot};
use crate::recovery::{self, Layout};
use crate::replica::{Content, Logs, NOTES_SHARD};
use crate::time::Saved;
use crate::work::Prepared;
use crate::{
    Catalog, ClusterSettings, Command, Environment, FileShares, OffsetCommit, ProducerEpoch, Shard,
    ShardId, Shards, StoreError, Timeline, TopicEntry, Work, WorkId, payload, stored,
};

/// The time and the command in a journal entry.
pub fn decode(entry: &Entry) -> Result<(Timestamp, Command), String> {
    let (stamp, command) = payload::decode(&entry.payload).map_err(|error| error.to_string())?;
    Ok((stamp.at(), command))
}

/// What a journal entry holds. A node that once ran alone may have both kinds in one journal.
pub enum Logged {
    /// A command of a lone broker.
    Alone(Timestamp, Box<Command>),
    /// An entry of a Raft log.
    Raft(Content),
    /// The end of a Raft log was cut off, from this entry's index.
    Cut,
    /// What a node of a cluster notes for itself, as MessagePack.
    Note(Bytes),
}

impl Logged {
    /// Tells the kinds apart by the entry alone: no command begins as a Raft entry does.
    pub fn read(entry: &Entry) -> Result<Self, String> {
        Ok(match Content::decode(entry.payload.clone()) {
            _ if entry.id.shard == NOTES_SHARD => Self::Note(entry.payload.clone()),
            _ if entry.payload.is_empty() => Self::Cut,
            Ok(content) => Self::Raft(content),
            Err(_) => decode(entry).map(|(at, command)| Self::Alone(at, Box::new(command)))?,
        })
    }
}

pub(crate) fn manager(disk: Arc<dyn Disk>, dir: &Path) -> PartitionManager {
    let open_files = FileShares::of(&*disk).segments;
    PartitionManager::new(OpenFiles::new(disk, open_files), Layout::new(dir).topics)
}

/// A snapshot that can be edited.
pub struct Image(pub(crate) Snapshot);

impl Image {
    /// The state of a new directory.
    pub fn empty(now: Timestamp) -> Self {
        Self(Snapshot::empty(now))
    }

    /// Reads the body of a snapshot file.
    pub fn decode(body: &Body) -> Result<Self, String> {
        stored::decode_snapshot(body).map(Self)
    }

    /// All topics.
    pub fn catalog(&self) -> &Catalog {
        &self.0.shards[0].state.catalog
    }

    /// Whether it is that of a node of a cluster.
    pub fn is_clustered(&self) -> bool {
        self.0.notes.is_some()
    }

    /// All partitions that have files here.
    pub fn partitions(&self) -> impl Iterator<Item = &PartitionSnapshot> {
        self.partitions_and_outlines().filter(|it| !it.is_outline())
    }

    /// Those, and the ones whose records are only on other nodes, shard by shard.
    pub fn partitions_and_outlines(&self) -> impl Iterator<Item = &PartitionSnapshot> {
        self.0.shards.iter().flat_map(|shard| &shard.partitions)
    }

    /// All partitions that have files here, to be changed.
    pub fn partitions_mut(&mut self) -> impl Iterator<Item = &mut PartitionSnapshot> {
        self.0
            .shards
            .iter_mut()
            .flat_map(|shard| &mut shard.partitions)
            .filter(|it| !it.is_outline())
    }

    /// The directories of deleted partitions, which a start erases.
    pub fn deleted_directories(&self) -> &[String] {
        &self.0.deleted_directories
    }

    /// Begins a replay that writes its segments to `scratch`, as if they were under `dir`.
    pub fn replay(self, scratch: Arc<dyn Disk>, dir: &Path) -> Result<Replay, StoreError> {
        let (taken_at, deleted) = (self.0.taken_at, self.0.deleted_directories.clone());
        let (timeline, manager) = (self.0.timeline, manager(scratch, dir));
        Ok(Replay {
            time: self.0.time,
            logs: Logs::new(self.0.notes.clone()),
            shards: recovery::load(self.0, &manager)?,
            manager,
            taken_at,
            deleted,
            timeline,
        })
    }

    /// Adds an empty partition that begins at `low`. If its topic is not known, `topic` is it.
    /// Its directory is no longer one to erase.
    pub fn adopt(&mut self, name: Arc<str>, topic: TopicEntry, index: u32, low: Offset) {
        let (now, existing) = (self.0.taken_at, self.partitions().count());
        let entry = self.0.shards[0].state.catalog.entry(name.clone()).or_insert(topic);
        let missing = (index as usize + 1).saturating_sub(entry.shards.len());
        entry.shards.extend((existing..).take(missing).map(ShardId::data));
        let (id, shard) = (PartitionId { topic: entry.id, index }, entry.shards[index as usize]);
        let partition = PartitionSnapshot::starting_at(id, name, low, now);
        self.0.deleted_directories.retain(|it| *it != partition.directory_name());
        self.0.shards[usize::from(shard.0)].partitions.push(partition);
    }

    /// Sets a group's position, if its partition exists and reaches that far. Says whether it did.
    pub fn restore_commit(&mut self, commit: OffsetCommit) -> bool {
        let OffsetCommit { group, partition, offset, metadata, .. } = commit;
        for ShardSnapshot { state, partitions } in &mut self.0.shards {
            let found = partitions.iter().find(|it| it.id == partition);
            if let Some(found) = found.filter(|it| offset <= it.active.next_offset()) {
                state.time.catch_up(self.0.taken_at, self.0.time.uptime);
                let position = Position {
                    offset,
                    commit: Some(Commit { offset, metadata, leader_epoch: None }),
                    changed_at: state.time.clock,
                    stalled_since: found.has_records_from(offset).then(|| state.stall_from_now()),
                    ..Position::default()
                };
                state.offsets.set(group, partition, position);
                return true;
            }
        }
        false
    }

    /// Leaves each open transaction as work that nobody has decided, which a start aborts.
    pub fn abandon_transactions(&mut self) {
        for ShardSnapshot { state, partitions } in &mut self.0.shards {
            state.transactors.retain(|_, transactor| transactor.open().is_none());
            state.transactor_times.retain(|name, _| state.transactors.contains_key(name));
            state.prepared.values_mut().for_each(|prepared| prepared.work.enlists.clear());
            for partition in partitions {
                for (id, epoch, transaction) in partition.enlisted() {
                    let lost = || Prepared { home: ShardId::data(0), work: Work::default() };
                    let prepared = state.prepared.entry(WorkId(transaction)).or_insert_with(lost);
                    prepared.work.enlists.push((partition.id, ProducerEpoch { id, epoch }));
                }
            }
        }
    }

    /// Who can get at the data, as it stood before the entry `next`.
    pub fn access(&self, next: Lsn) -> Access {
        Access::of(&self.0.shards[0].state, next)
    }

    /// Keeps what entries that are given up had done to protect the data: the defaults for topics
    /// in `clues`, and what they took away up to `later`.
    pub fn keep_protection(&mut self, clues: &Clues, later: &Access) {
        let (now, metadata) = (self.access(Lsn(0)), &mut self.0.shards[0].state);
        if let Some(topic_defaults) = clues.topic_defaults.clone() {
            let settings =
                ClusterSettings { topic_defaults, ..metadata.cluster_settings_or_implied() };
            metadata.cluster_settings = Some(settings);
        }
        now.revoke(later, metadata);
    }

    /// Puts every shard's term above its own, and above `seen`.
    pub fn raise_terms(&mut self, seen: u64) {
        for shard in &mut self.0.shards {
            shard.state.term = shard.state.term.max(seen).saturating_add(1);
        }
    }

    /// Begins a new timeline, since backups no longer lead up to these files.
    pub fn end_timeline(&mut self, env: &Environment) {
        self.0.timeline = self.0.timeline.map(|ended| Timeline::draw(env, Some(ended)));
    }

    /// Durably replaces the snapshot of the data directory `dir`.
    pub fn write(&self, disk: &dyn Disk, dir: &Path, lsn: Lsn) -> Result<(), StoreError> {
        self.0.write(disk, &Layout::new(dir), lsn)
    }

    /// Does to the segment files what a start would do, once this snapshot is durable.
    pub fn settle_files(self, disk: Arc<dyn Disk>, dir: &Path) -> Result<(), StoreError> {
        recovery::load(self.0, &manager(disk, dir)).map(drop)
    }
}

/// A replay that changes no real file.
pub struct Replay {
    shards: Shards,
    logs: Logs,
    manager: PartitionManager,
    taken_at: Timestamp,
    time: Saved,
    deleted: Vec<String>,
    timeline: Option<Timeline>,
}

impl Replay {
    /// Applies the next entry.
    pub fn apply(&mut self, entry: &Entry) -> Result<(), String> {
        recovery::replay(&mut self.shards, &mut self.logs, &self.manager, entry)
    }

    /// The state that a checkpoint would capture now.
    pub fn finish(self) -> Result<Image, StoreError> {
        self.manager.write_out()?;
        let capture = |state: Shard| {
            let partitions = state.partitions.values().map(|it| it.capture().0).collect();
            ShardSnapshot { state, partitions }
        };
        let taken_at =
            self.shards.0.iter().map(|it| it.time.clock).fold(self.taken_at, Timestamp::max);
        let shards = self.shards.0.into_iter().map(capture).collect();
        let (deleted_directories, timeline) = (Vec::new(), self.timeline);
        let mut image = Image(Snapshot {
            taken_at,
            time: self.time,
            shards,
            deleted_directories,
            timeline,
            notes: self.logs.capture().0,
        });
        let mut deleted = BTreeSet::from_iter(self.deleted);
        deleted.extend(self.manager.deleted_directories());
        image.partitions().for_each(|reused| _ = deleted.remove(&reused.directory_name()));
        image.0.deleted_directories.extend(deleted);
        Ok(image)
    }
}

/// What entries still tell when the state that they apply to is lost.
#[derive(Default)]
pub struct Clues {
    pub topics: Catalog,
    pub topic_ids: BTreeMap<Arc<str>, TopicId>,
    pub commits: BTreeMap<(Arc<str>, PartitionId), OffsetCommit>,
    pub topic_defaults: Option<Overrides>,
    /// The highest term of any entry.
    pub term: u64,
    /// Whether any entry is that of a node of a cluster.
    pub is_clustered: bool,
}

impl Clues {
    /// Takes in the next entry.
    pub fn note(&mut self, entry: &Entry) {
        self.term = self.term.max(entry.id.term);
        self.is_clustered |= !matches!(Logged::read(entry), Ok(Logged::Alone(..)) | Err(_));
        match decode(entry).map(|(_, command)| command) {
            Ok(Command::SetTopic { name, entry }) => {
                self.topic_ids.remove(&name);
                match entry.filter(|it| !it.is_deleting) {
                    Some(entry) => self.topics.insert(name, entry),
                    None => self.topics.remove(&name),
                };
            }
            Ok(Command::SetClusterSettings { settings }) => {
                self.topic_defaults = Some(settings.topic_defaults);
            }
            Ok(Command::Configure { topic, name, .. }) => _ = self.topic_ids.insert(name, topic),
            // A fenced commit may have been refused, and would then skip unread records.
            Ok(Command::Do(work)) if work.expects.is_empty() => {
                for commit in work.commits.into_iter().filter(|it| it.fence.is_none()) {
                    self.commits.insert((commit.group.clone(), commit.partition), commit);
                }
            }
            Ok(Command::DropGroup { group, topic }) => self.commits.retain(|(name, id), _| {
                *name != group || topic.is_some_and(|topic| topic != id.topic)
            }),
            Ok(Command::Uncommit { group, partition }) => {
                self.commits.remove(&(group, partition));
            }
            Ok(Command::DropOffsets { group, partitions }) => {
                self.commits.retain(|(name, id), _| *name != group || !partitions.contains(id))
            }
            _ => {}
        }
    }
}
