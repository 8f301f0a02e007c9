//! A topic as clients see it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use lowwater_partition::{Partition, Survey, TopicId};
use lowwater_record::Offset;
use lowwater_retention::{Overrides, TopicConfig};
use lowwater_state::{ShardId, TopicEntry};
use lowwater_store::Store;

use crate::{Error, TopicError};

/// The most partitions that one topic may have.
pub const MAX_PARTITIONS: u32 = 10_000;

/// A topic at one moment. A change of its settings or partition count makes a new one.
pub struct Topic {
    name: Arc<str>,
    pub(super) entry: TopicEntry,
    pub(crate) config: Arc<TopicConfig>,
    pub(crate) partitions: Vec<Arc<Partition>>,
    turns_taken: AtomicU32,
}

/// What a topic is like, or would be after a change.
#[derive(Clone, Debug)]
pub struct Shape {
    pub partitions: u32,
    pub overrides: Overrides,
}

/// What one partition has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartitionInfo {
    pub partition: u32,
    pub low: Offset,
    /// Where its oldest open transaction begins, or else `high`.
    pub last_stable: Offset,
    pub high: Offset,
    pub bytes: u64,
    pub segments: usize,
}

impl Topic {
    /// It must have a partition.
    pub(super) fn new(
        name: Arc<str>,
        entry: TopicEntry,
        partitions: Vec<Arc<Partition>>,
    ) -> Option<Self> {
        let config = partitions.first()?.config();
        Some(Self { name, entry, config, partitions, turns_taken: 0.into() })
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        let mut pairs = self.partitions.iter().zip(&other.partitions);
        self.entry == other.entry
            && self.config == other.config
            && pairs.all(|(a, b)| Arc::ptr_eq(a, b))
    }

    /// Its name.
    pub fn name(&self) -> &Arc<str> {
        &self.name
    }

    /// Its id, which a later topic of the same name will not share.
    pub fn id(&self) -> TopicId {
        self.entry.id
    }

    /// Every setting that it runs under.
    pub fn config(&self) -> &TopicConfig {
        &self.config
    }

    /// The settings that were given for this topic itself.
    pub fn overrides(&self) -> &Overrides {
        &self.entry.overrides
    }

    /// How many partitions it has.
    pub fn partition_count(&self) -> u32 {
        self.partitions.len() as u32
    }

    /// Its partition count and its overrides.
    pub fn shape(&self) -> Shape {
        Shape { partitions: self.partition_count(), overrides: self.overrides().clone() }
    }

    /// What its partitions have now.
    pub fn describe(&self) -> Vec<PartitionInfo> {
        let describe = |partition: &Arc<Partition>| {
            // Read first, so that it is never above the high-water mark.
            let last_stable = partition.last_stable_offset();
            let (bounds, segments) = (partition.bounds(), partition.segments());
            PartitionInfo {
                partition: partition.id().index,
                low: bounds.low,
                last_stable,
                high: bounds.high,
                bytes: segments.iter().map(|segment| segment.bytes()).sum(),
                segments: segments.len(),
            }
        };
        self.partitions.iter().map(describe).collect()
    }

    /// Refuses unless it has this partition.
    pub fn check_partition(&self, partition: u32) -> Result<(), Error> {
        self.partition(partition).map(drop)
    }

    /// The offset that a partition's next record will get.
    pub fn high_water_mark(&self, partition: u32) -> Result<Offset, Error> {
        Ok(self.partition(partition)?.bounds().high)
    }

    /// Whether this node has a partition's records on its own disk.
    pub fn is_local(&self, partition: u32) -> bool {
        self.partition(partition).is_ok_and(|partition| !partition.is_metadata_only())
    }

    /// One of its partitions, as retention sees it.
    pub(crate) fn survey(&self, store: &Store, partition: &Partition) -> Survey {
        let (shard, now) = (self.shard_of(partition.id().index), store.now());
        store.shards()[shard].survey(partition, now)
    }

    pub(crate) fn partition(&self, index: u32) -> Result<&Arc<Partition>, Error> {
        self.partitions.get(index as usize).ok_or_else(|| {
            Error::Topic(TopicError::PartitionNotFound {
                topic: self.name.clone(),
                partition: index,
                count: self.partition_count(),
            })
        })
    }

    /// Counts requests, so that their keyless records go to each partition in turn.
    pub(crate) fn next_turn(&self) -> u32 {
        self.turns_taken.fetch_add(1, Ordering::Relaxed)
    }

    /// The shard of each partition, in order.
    pub(crate) fn shards(&self) -> &[ShardId] {
        &self.entry.shards
    }

    /// The shard of a partition that the topic has.
    pub(crate) fn shard_of(&self, index: u32) -> ShardId {
        self.entry.shards[index as usize]
    }
}

impl std::fmt::Debug for Topic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Topic").field("name", &self.name).field("entry", &self.entry).finish()
    }
}
