//! Topics as clients see them.

mod admin;
mod config;
mod defaults;
mod key_homes;
mod publish;
mod settle;
mod spelling;
mod strict;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use dashmap::DashMap;
use lowwater_partition::{Partition, TopicId};
use lowwater_record::Offset;
use lowwater_retention::{Overrides, TopicConfig};
use lowwater_state::{ShardId, TopicEntry};

pub use admin::Creation;
pub use config::{Described, Edit, Source};
pub use strict::{Mode, NewTopic};

use crate::{Broker, Error, Resource, names};

/// The most partitions that one topic may have.
pub const MAX_PARTITIONS: u32 = 10_000;

/// A topic at one moment. A change of its settings or partition count makes a new one.
pub struct Topic {
    name: Arc<str>,
    entry: TopicEntry,
    pub(crate) config: Arc<TopicConfig>,
    pub(crate) partitions: Vec<Arc<Partition>>,
    turns_taken: AtomicU32,
}

/// What one partition holds.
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

    /// What its partitions hold now.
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

    /// The offset that a partition's next record will get.
    pub fn high_water_mark(&self, partition: u32) -> Result<Offset, Error> {
        Ok(self.partition(partition)?.bounds().high)
    }

    pub(crate) fn partition(&self, index: u32) -> Result<&Arc<Partition>, Error> {
        self.partitions.get(index as usize).ok_or_else(|| Error::PartitionNotFound {
            topic: self.name.clone(),
            partition: index,
            count: self.partition_count(),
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

/// The topics that are ready for use.
#[derive(Default)]
pub(crate) struct Topics {
    by_name: DashMap<Arc<str>, Arc<Topic>>,
    by_id: DashMap<TopicId, Arc<Topic>>,
    /// Held while a topic is read off the shards and put here.
    publishing: parking_lot::Mutex<()>,
}

impl Topics {
    pub(crate) fn get(&self, name: &str) -> Option<Arc<Topic>> {
        self.by_name.get(name).map(|topic| topic.clone())
    }
}

impl Broker {
    /// Finds a topic that the user has any grant on.
    pub fn topic(&self, name: &str) -> Result<Arc<Topic>, Error> {
        self.authorize(None, Resource::Topic, name)?;
        self.find_topic(name)
    }

    pub(crate) fn find_topic(&self, name: &str) -> Result<Arc<Topic>, Error> {
        self.inner.topics.get(name).ok_or_else(|| match names::check_topic(name) {
            Ok(()) => Error::TopicNotFound { topic: name.into() },
            Err(invalid) => invalid,
        })
    }

    /// Finds a topic by its id.
    pub fn topic_by_id(&self, id: TopicId) -> Option<Arc<Topic>> {
        self.inner
            .topics
            .by_id
            .get(&id)
            .map(|topic| topic.clone())
            .filter(|topic| self.may(None, Resource::Topic, &topic.name))
    }

    /// Whether the topic is unchanged since it was looked up.
    pub(crate) fn is_current(&self, topic: &Arc<Topic>) -> bool {
        self.inner.topics.get(&topic.name).is_some_and(|current| Arc::ptr_eq(&current, topic))
    }

    /// The topics that the user has any grant on, by name.
    pub fn topics(&self) -> Vec<Arc<Topic>> {
        let mut topics: Vec<_> =
            self.inner.topics.by_name.iter().map(|topic| topic.clone()).collect();
        topics.retain(|topic| self.may(None, Resource::Topic, &topic.name));
        topics.sort_by(|a, b| a.name.cmp(&b.name));
        topics
    }
}
