//! The consumer-offset store: where each group stands in each partition of one shard.
//!
//! - A position is the next offset to read. Only the latest is kept, so size follows the live pairs.
//! - Positions never expire. They go with their group or their topic, and in no other way.
//! - The store is plain data: the journal and snapshots make it durable.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lowwater_partition::{PartitionId, TopicId};
use lowwater_record::{Offset, Timestamp};
use serde::{Deserialize, Serialize};

/// Where a group stands in one partition.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub offset: Offset,
    /// The client's own note, handed back unread.
    pub metadata: Option<String>,
    pub committed_at: Timestamp,
}

type Positions = BTreeMap<PartitionId, BTreeMap<Arc<str>, Position>>;

/// The positions of all groups, to be found by partition or by group.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "Positions", into = "Positions")]
pub struct OffsetStore {
    positions: Positions,
    partitions_by_group: BTreeMap<Arc<str>, BTreeSet<PartitionId>>,
}

impl From<Positions> for OffsetStore {
    fn from(positions: Positions) -> Self {
        let mut store = Self::default();
        for (partition, groups) in positions {
            groups
                .into_iter()
                .for_each(|(group, position)| store.commit(group, partition, position));
        }
        store
    }
}

impl From<OffsetStore> for Positions {
    fn from(store: OffsetStore) -> Self {
        store.positions
    }
}

impl OffsetStore {
    /// Sets a group's position.
    pub fn commit(&mut self, group: Arc<str>, partition: PartitionId, position: Position) {
        if self.positions.entry(partition).or_default().insert(group.clone(), position).is_none() {
            self.partitions_by_group.entry(group).or_default().insert(partition);
        }
    }

    /// A group's position, if it has committed one.
    pub fn get(&self, group: &str, partition: PartitionId) -> Option<&Position> {
        self.positions.get(&partition)?.get(group)
    }

    /// The groups that have a position here, by name.
    pub fn groups(&self) -> impl Iterator<Item = &Arc<str>> {
        self.partitions_by_group.keys()
    }

    /// All positions of one group.
    pub fn of_group<'a>(
        &'a self,
        group: &'a str,
    ) -> impl Iterator<Item = (PartitionId, &'a Position)> {
        let partitions = self.partitions_by_group.get(group).into_iter().flatten();
        partitions.filter_map(|partition| Some((*partition, self.get(group, *partition)?)))
    }

    /// All groups' positions in one partition.
    pub fn in_partition(
        &self,
        partition: PartitionId,
    ) -> impl Iterator<Item = (&Arc<str>, &Position)> {
        self.positions.get(&partition).into_iter().flatten()
    }

    /// Forgets one position.
    pub fn remove(&mut self, group: &str, partition: PartitionId) {
        if let Some(groups) = self.positions.get_mut(&partition) {
            groups.remove(group);
            if groups.is_empty() {
                self.positions.remove(&partition);
            }
        }
        if let Some(partitions) = self.partitions_by_group.get_mut(group) {
            partitions.remove(&partition);
            if partitions.is_empty() {
                self.partitions_by_group.remove(group);
            }
        }
    }

    /// Forgets a group's positions: on one topic, or on all.
    pub fn remove_group(&mut self, group: &str, topic: Option<TopicId>) {
        let partitions = self.of_group(group).map(|(partition, _)| partition);
        let doomed: Vec<_> =
            partitions.filter(|it| topic.is_none_or(|topic| it.topic == topic)).collect();
        doomed.into_iter().for_each(|partition| self.remove(group, partition));
    }

    /// Forgets every position on a topic.
    pub fn remove_topic(&mut self, topic: TopicId) {
        let groups = self.positions.range(topic.partitions()).flat_map(|(_, groups)| groups.keys());
        let groups: BTreeSet<_> = groups.cloned().collect();
        groups.iter().for_each(|group| self.remove_group(group, Some(topic)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn store(commits: &[(&str, u128, u64)]) -> OffsetStore {
        let mut store = OffsetStore::default();
        for (group, topic, offset) in commits {
            let position =
                Position { offset: Offset(*offset), metadata: None, committed_at: Timestamp(0) };
            store.commit(
                (*group).into(),
                PartitionId { topic: TopicId(*topic), index: 0 },
                position,
            );
        }
        store
    }

    fn listing(store: &OffsetStore) -> Vec<(&str, u128, u64)> {
        let of_group =
            |group| store.of_group(group).map(move |(at, it)| (group, at.topic.0, it.offset.0));
        store.groups().flat_map(|group| of_group(&**group)).collect()
    }

    #[test]
    fn only_the_latest_commit_is_kept() {
        assert_eq!(listing(&store(&[("a", 1, 5), ("a", 1, 9), ("a", 1, 2)])), [("a", 1, 2)]);
    }

    #[test]
    fn a_group_goes_with_its_last_position() {
        let mut store = store(&[("a", 1, 5), ("a", 2, 6), ("b", 1, 7), ("c", 2, 8)]);
        store.remove_topic(TopicId(1));
        store.remove_group("c", None);
        assert_eq!(listing(&store), [("a", 2, 6)]);
        assert_eq!(store.groups().count(), 1);
    }
}
