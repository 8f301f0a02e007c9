//! Gives a group its hold on the topics that it, or its members, subscribe to.
//!
//! Members subscribe by name, and may hear late of a topic that is made, or made again. So the names
//! are stored with the group metadata, and a new topic has its holds before it has partitions.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lowwater_access::{Resource, Right};
use lowwater_coordinator::GroupMetadata;
use lowwater_state::{Command, ShardId};
use lowwater_store::{Proposal, StoreError};

use super::Groups;
use crate::{Error, Isolation, Scope, Start, Topic};

impl Groups {
    /// Commits `start` in each partition of these topics where the group has no offset. From then
    /// on the group holds what it has not read, in partitions that they gain later too.
    pub(crate) async fn subscribe(
        &self,
        group: &str,
        topics: &[String],
        start: Start,
    ) -> Result<(), Error> {
        self.user.authorize_group(Right::Read, group)?;
        let mut proposals = Vec::new();
        for name in BTreeSet::from_iter(topics) {
            let topic = self.cache.get(&self.user, Right::Read, name)?;
            if self.is_subscribed(group, &topic) {
                continue;
            }
            self.make_room_for_groups(&[group]).await?;
            self.catch_up.on(Scope::Topic(name), true).await?;
            // Every shard hears of it, since any may be given a partition later.
            let mut starts = BTreeMap::from_iter(ShardId::all().map(|shard| (shard, Vec::new())));
            for (index, partition) in (0..).zip(&topic.partitions) {
                let offset = self
                    .scanner
                    .locate(partition, start, Isolation::default())
                    .await?
                    .checked_in(partition)?;
                starts.entry(topic.shard_of(index)).or_default().push((index, offset));
            }
            proposals.extend(starts.into_iter().map(|(shard, starts)| {
                Proposal::new(
                    shard,
                    Command::Subscribe { group: group.into(), topic: topic.id(), starts },
                )
            }));
        }
        if !self.proposer.propose_all(proposals).await?.is_empty() {
            self.registry.wake_workers(group);
        }
        Ok(())
    }

    fn is_subscribed(&self, group: &str, topic: &Topic) -> bool {
        let shards = self.store.shards();
        let mut partitions = topic.partitions.iter().map(|partition| partition.id());
        shards.is_subscribed(group, topic.id())
            && partitions
                .all(|id| shards[topic.shard_of(id.index)].offsets().get(group, id).is_some())
    }

    /// Subscribes a group to those of a member's topics that its user may read.
    pub(super) async fn subscribe_member(
        &self,
        group: &str,
        mut topics: BTreeSet<Arc<str>>,
    ) -> Result<(), StoreError> {
        topics.retain(|topic| self.user.may(Right::Read, Resource::Topic, topic));
        // The names go first. A topic that is made meanwhile then finds them, or is found.
        if !topics.is_empty() {
            let command = Command::AddMemberTopics { group: group.into(), topics: topics.clone() };
            _ = self.proposer.propose(ShardId::home_of(group), command).await?;
        }
        self.proposer.propose_all(self.holds_on(group, &topics)).await.map(drop)
    }

    /// What gives a group the holds that it lacks on these topics, which need not exist.
    pub(crate) fn holds_on(&self, group: &str, topics: &BTreeSet<Arc<str>>) -> Vec<Proposal> {
        let data_shards = || ShardId::all().filter(|shard| *shard != ShardId::METADATA);
        let mut unheld = {
            let shards = self.store.shards();
            let entries = topics.iter().filter_map(|name| shards.catalog().get(name));
            let is_held = |id| shards.is_subscribed(group, id);
            Vec::from_iter(entries.filter(|it| !it.is_deleting && !is_held(it.id)).cloned())
        };
        // An excluded group would hold nothing, and each console consumer would leave one behind.
        let defaults = self.cache.defaults();
        unheld.retain(|entry| {
            defaults.config(&entry.overrides).is_ok_and(|it| !it.excluded_groups.matches(group))
        });
        let topics = Vec::from_iter(unheld.iter().map(|entry| entry.id));
        // Every shard hears of it, since any may be given a partition later.
        let hold = |shard| {
            Proposal::new(shard, Command::Hold { group: group.into(), topics: topics.clone() })
        };
        data_shards().filter(|_| !topics.is_empty()).map(hold).collect()
    }

    /// Has the groups whose members wait for a topic of this name hold it.
    pub(crate) async fn hold_for_members(&self, topic: &Arc<str>) -> Result<(), StoreError> {
        let (mut groups, topics) = (self.registry.with_members(), BTreeSet::from([topic.clone()]));
        {
            let shards = self.store.shards();
            let topics_of = |group: &str| shards[ShardId::home_of(group)].member_topics(group);
            groups.retain(|group| topics_of(group).is_some_and(|names| names.contains(topic)));
        }
        let holds = groups.iter().flat_map(|group| self.holds_on(group, &topics));
        self.proposer.propose_all(holds.collect()).await.map(drop)
    }

    /// Completes the holds of a group whose members have outlived a start or a coordinator.
    pub(super) async fn resubscribe(
        &self,
        group: &str,
        group_metadata: &GroupMetadata,
    ) -> Result<(), StoreError> {
        let stored = self.store.shards()[ShardId::home_of(group)].member_topics(group).cloned();
        let mut proven = stored.unwrap_or_default();
        // Group metadata of format version 1 does not say what its users may read. A commit does.
        let offsets = self.get(group).map(|group| group.offsets).unwrap_or_default();
        proven.extend(offsets.into_iter().map(|offset| offset.topic));
        let may_read = |topic: &&str| !self.accounts.requires_sign_in() || proven.contains(*topic);
        let topics = group_metadata.topics().into_iter().flatten().filter(may_read).map(Arc::from);
        self.subscribe_member(group, topics.collect()).await
    }
}
