//! The state of all shards at one moment, as a checkpoint takes it and a start loads it.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use lowwater_partition::{Capture, Partition, PartitionSnapshot};
use lowwater_record::Timestamp;

use crate::{Catalog, SavedTime, Shard, ShardId, Shards, Timeline};

/// What a node of a cluster keeps for itself, such as its votes, by name.
pub type Notes = BTreeMap<String, Bytes>;

/// What the snapshot file contains.
#[derive(Clone)]
pub struct Snapshot {
    pub taken_at: Timestamp,
    pub time: SavedTime,
    pub shards: Vec<ShardSnapshot>,
    /// The only directories that recovery may erase.
    pub deleted_directories: Vec<String>,
    /// `None` asks the next start for a new one.
    pub timeline: Option<Timeline>,
    /// `Some` on a node of a cluster, whose journal contains the shards' Raft logs.
    pub notes: Option<Notes>,
}

/// One shard at one moment: its state, and the segments of its partitions.
#[derive(Clone, Default)]
pub struct ShardSnapshot {
    pub state: Shard,
    pub partitions: Vec<PartitionSnapshot>,
}

impl ShardSnapshot {
    /// A shard as it is now, and the files of each of its partitions.
    pub fn of(shard: &Shard) -> (Self, Vec<Capture>) {
        let (partitions, files) = shard.partitions.values().map(|it| it.capture()).unzip();
        (Self { state: shard.clone(), partitions }, files)
    }

    /// The same for a metadata replica.
    pub fn stripped(mut self) -> Self {
        self.state.is_metadata_only = true;
        self.partitions.iter_mut().for_each(PartitionSnapshot::strip);
        self
    }
}

impl Snapshot {
    /// The state of a new directory.
    pub fn empty(taken_at: Timestamp) -> Self {
        let shards = ShardId::all().map(|_| ShardSnapshot::default()).collect();
        let (time, deleted_directories) = (SavedTime::at(taken_at), Vec::new());
        Self { taken_at, time, shards, deleted_directories, timeline: None, notes: None }
    }

    /// The shard with the topics, the users and the cluster settings.
    pub fn metadata(&self) -> &Shard {
        &self.shards[0].state
    }

    /// All topics.
    pub fn catalog(&self) -> &Catalog {
        &self.metadata().catalog
    }

    /// All partitions that have files here.
    pub fn partitions(&self) -> impl Iterator<Item = &PartitionSnapshot> {
        self.all_partitions().filter(|it| !it.is_metadata_only())
    }

    /// Those, and the ones whose records are only on other nodes, shard by shard.
    pub fn all_partitions(&self) -> impl Iterator<Item = &PartitionSnapshot> {
        self.shards.iter().flat_map(|shard| &shard.partitions)
    }
}

impl Shards {
    /// Brings the shards of a snapshot to life. `open` does that for each partition.
    pub fn load<E>(
        snapshots: Vec<ShardSnapshot>,
        mut open: impl FnMut(PartitionSnapshot) -> Result<Arc<Partition>, E>,
    ) -> Result<Self, E> {
        let known_keys = Arc::default();
        let load = |(id, ShardSnapshot { mut state, partitions })| {
            for partition in partitions {
                state.partitions.insert(partition.id, open(partition)?);
            }
            state.idempotency_records.join(&known_keys, id);
            Ok(state)
        };
        ShardId::all().zip(snapshots).map(load).collect::<Result<_, _>>().map(Self)
    }

    /// Every shard as it is now, and the files of all their partitions, in the same order.
    pub fn capture(&self) -> (Vec<ShardSnapshot>, Vec<Capture>) {
        let (shards, files): (_, Vec<_>) = self.0.iter().map(ShardSnapshot::of).unzip();
        (shards, files.into_iter().flatten().collect())
    }
}
