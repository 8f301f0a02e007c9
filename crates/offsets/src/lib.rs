//! The consumer-offset store: where each group stands in each partition of one shard.
//!
//! - A position is the next offset to read. Only the latest is kept, so size follows the live pairs.
//! - Positions never expire. They go with their group or their topic, and in no other way.
//! - The store is plain data: the journal and snapshots make it durable.
//!
//! This crate is internal to lowwater, and any release may change it.

mod position;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lowwater_partition::{PartitionId, TopicId};
use lowwater_record::Offset;

pub use position::{Commit, Position, Stalled};

type Positions = BTreeMap<PartitionId, BTreeMap<Arc<str>, Position>>;
type Subscriptions = BTreeMap<TopicId, BTreeSet<Arc<str>>>;

/// The positions of all groups, to be found by partition or by group.
#[derive(Clone, Debug, Default)]
pub struct OffsetStore {
    positions: Positions,
    /// The groups that are to get a position in any partition that a topic gains.
    subscriptions: Subscriptions,
    partitions_by_group: BTreeMap<Arc<str>, BTreeSet<PartitionId>>,
    /// Where some group may have read everything, so that the next append starts its stall.
    caught_up: BTreeSet<PartitionId>,
}

impl OffsetStore {
    /// Sets a group's position.
    pub fn set(&mut self, group: Arc<str>, partition: PartitionId, position: Position) {
        if position.stalled_since.is_none() {
            self.caught_up.insert(partition);
        }
        if self.positions.entry(partition).or_default().insert(group.clone(), position).is_none() {
            self.partitions_by_group.entry(group).or_default().insert(partition);
        }
    }

    /// Starts the stall of each group in a partition that was caught up, and now has unread records.
    pub fn note_append(
        &mut self,
        partition: PartitionId,
        has_unread: impl Fn(Offset) -> bool,
        now: Stalled,
    ) {
        if self.caught_up.contains(&partition) {
            self.change_in(partition, |_, position| {
                if has_unread(position.offset) {
                    position.stalled_since.get_or_insert(now);
                }
            });
        }
    }

    /// Changes every group's position in a partition.
    pub fn change_in(
        &mut self,
        partition: PartitionId,
        mut change: impl FnMut(&Arc<str>, &mut Position),
    ) {
        self.caught_up.remove(&partition);
        for (group, position) in self.positions.get_mut(&partition).into_iter().flatten() {
            change(group, position);
            if position.stalled_since.is_none() {
                self.caught_up.insert(partition);
            }
        }
    }

    /// Every position, by partition and group.
    pub fn positions(&self) -> &Positions {
        &self.positions
    }

    /// The groups that subscribe to each topic.
    pub fn subscriptions(&self) -> &Subscriptions {
        &self.subscriptions
    }

    /// Notes that a group wants the partitions that a topic gains.
    pub fn subscribe(&mut self, group: Arc<str>, topic: TopicId) {
        self.subscriptions.entry(topic).or_default().insert(group);
    }

    /// Undoes [`Self::subscribe`].
    pub fn unsubscribe(&mut self, group: &str, topic: TopicId) {
        if let Some(groups) = self.subscriptions.get_mut(&topic) {
            groups.remove(group);
            if groups.is_empty() {
                self.subscriptions.remove(&topic);
            }
        }
    }

    /// The groups that are subscribed to a topic.
    pub fn subscribers(&self, topic: TopicId) -> impl Iterator<Item = &Arc<str>> {
        self.subscriptions.get(&topic).into_iter().flatten()
    }

    /// Whether a group is subscribed to a topic.
    pub fn is_subscribed(&self, group: &str, topic: TopicId) -> bool {
        self.subscriptions.get(&topic).is_some_and(|groups| groups.contains(group))
    }

    /// A group's position, if it has one.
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

    /// Forgets a group's positions and subscriptions: on one topic, or on all.
    pub fn remove_group(&mut self, group: &str, topic: Option<TopicId>) {
        self.subscriptions.retain(|subscribed, groups| {
            if topic.is_none_or(|topic| topic == *subscribed) {
                groups.remove(group);
            }
            !groups.is_empty()
        });
        let partitions = self.of_group(group).map(|(partition, _)| partition);
        let doomed: Vec<_> =
            partitions.filter(|it| topic.is_none_or(|topic| it.topic == topic)).collect();
        doomed.into_iter().for_each(|partition| self.remove(group, partition));
    }

    /// Forgets every position on a topic, and every subscription to it.
    pub fn remove_topic(&mut self, topic: TopicId) {
        self.subscriptions.remove(&topic);
        self.caught_up.retain(|partition| partition.topic != topic);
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
            let position = Position { offset: Offset(*offset), ..Position::default() };
            store.set((*group).into(), PartitionId { topic: TopicId(*topic), index: 0 }, position);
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
