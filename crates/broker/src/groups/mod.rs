//! Consumer groups: their committed offsets, their subscriptions and their lag.

mod leases;
mod poll;
mod workers;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lowwater_partition::TopicId;
use lowwater_record::{Offset, Timestamp};
use lowwater_state::{Command, OffsetCommit, ShardId};
use lowwater_store::Proposal;

pub use leases::Receipt;
pub use poll::{Delivery, Gap, Poll};
pub(crate) use workers::Workers;

use crate::transactions::Shares;
use crate::{
    Backlog, Broker, Error, Isolation, Membership, Resource, Right, Scope, Start, Topic, names,
};

/// Kafka's limit on the note that a client keeps with an offset.
pub(crate) const MAX_METADATA_BYTES: usize = 4096;

/// A group's new position in one partition: the next offset that it will read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub topic: String,
    pub partition: u32,
    pub offset: Offset,
    pub metadata: Option<String>,
}

/// A group, and where it stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub name: Arc<str>,
    /// By topic and partition.
    pub offsets: Vec<GroupOffset>,
    pub membership: Membership,
}

/// Where a group stands in one partition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupOffset {
    pub topic: Arc<str>,
    pub partition: u32,
    /// Its commit, or else where its hold begins.
    pub offset: Offset,
    /// False where it subscribes and has not committed.
    pub is_committed: bool,
    /// Where its hold begins, and a poll reads from. A commit past the end lies beyond it.
    pub held_from: Offset,
    /// How many records it has yet to read.
    pub lag: u64,
    /// How many were removed before it read them.
    pub lost: u64,
    pub metadata: Option<String>,
    pub leader_epoch: Option<i32>,
    /// When it committed, or else when its hold began.
    pub committed_at: Timestamp,
}

impl Broker {
    /// Refuses unless the user has `right` on the group, and the name is valid.
    pub(crate) fn authorize_group(
        &self,
        right: impl Into<Option<Right>>,
        group: &str,
    ) -> Result<(), Error> {
        self.authorize(right, Resource::Group, group)?;
        names::check_group(group)
    }

    /// Commits a group's offsets, all or none. Refused on a topic that its members subscribe to.
    pub async fn commit(&self, group: &str, commits: Vec<Commit>) -> Result<(), Error> {
        self.commit_and_hold(group, commits, &BTreeSet::new()).await
    }

    /// Also subscribes the group to the topics of `held`.
    async fn commit_and_hold(
        &self,
        group: &str,
        commits: Vec<Commit>,
        held: &BTreeSet<Arc<str>>,
    ) -> Result<(), Error> {
        self.authorize_group(Right::Read, group)?;
        let (mut shares, mut names) = (Shares::new(), BTreeMap::new());
        commits
            .into_iter()
            .try_for_each(|it| self.add_commit(&mut shares, &mut names, group, it))?;
        self.make_room_for_groups(&[group]).await?;
        let topics = Vec::from_iter(names.values().map(|name: &Arc<str>| &**name));
        let _without_members = self.without_readers_of(group, &topics).await?;
        let outcome = self.all_or_none(shares).await?;
        self.wake_workers(group);
        outcome.map_err(|it| self.explain_refusal(it, |id| names[&id.topic].clone()))?;
        self.propose_all(self.holds_on(group, held)).await?;
        Ok(())
    }

    /// Checks a commit and adds it to its shard's share. `names` learns the name of its topic.
    pub(crate) fn add_commit(
        &self,
        shares: &mut Shares,
        names: &mut BTreeMap<TopicId, Arc<str>>,
        group: &str,
        Commit { topic, partition, offset, metadata }: Commit,
    ) -> Result<(), Error> {
        self.authorize_group(Right::Read, group)?;
        if metadata.as_ref().is_some_and(|metadata| metadata.len() > MAX_METADATA_BYTES) {
            let fault = format!("metadata may hold at most {MAX_METADATA_BYTES} bytes; shorten it");
            return Err(Error::InvalidRequest(fault));
        }
        let topic = self.topic_for(Right::Read, &topic)?;
        let partition = topic.partition(partition)?.id();
        let commit =
            OffsetCommit { metadata, ..OffsetCommit::new(group.into(), partition, offset) };
        shares.entry(topic.shard_of(partition.index)).or_default().commits.push(commit);
        names.insert(topic.id(), topic.name().clone());
        Ok(())
    }

    /// Commits `start` in each partition of these topics where the group has no offset. From then
    /// on the group holds what it has not read, in partitions that they gain later too.
    pub async fn subscribe(
        &self,
        group: &str,
        topics: &[String],
        start: Start,
    ) -> Result<(), Error> {
        self.authorize_group(Right::Read, group)?;
        let mut proposals = Vec::new();
        for name in BTreeSet::from_iter(topics) {
            let topic = self.topic_for(Right::Read, name)?;
            if self.is_subscribed(group, &topic) {
                continue;
            }
            self.make_room_for_groups(&[group]).await?;
            self.catch_up(Scope::Topic(name)).await?;
            // Every shard hears of it, since any may be given a partition later.
            let mut starts = BTreeMap::from_iter(ShardId::all().map(|shard| (shard, Vec::new())));
            for (index, partition) in (0..).zip(&topic.partitions) {
                let offset = self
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
        if !self.propose_all(proposals).await?.is_empty() {
            self.wake_workers(group);
        }
        Ok(())
    }

    fn is_subscribed(&self, group: &str, topic: &Topic) -> bool {
        let shards = self.store().shards();
        let mut partitions = topic.partitions.iter().map(|partition| partition.id());
        shards.is_subscribed(group, topic.id())
            && partitions
                .all(|id| shards[topic.shard_of(id.index)].offsets().get(group, id).is_some())
    }

    /// A group's offsets, lag and members.
    pub fn group(&self, name: &str) -> Result<Group, Error> {
        self.authorize_group(None, name)?;
        let shards = self.store().shards();
        let positions = shards.iter().flat_map(|(_, shard)| shard.offsets().of_group(name));
        let mut offsets: Vec<_> = (positions.filter_map(|(id, position)| {
            let partition = self.store().partitions().get(id)?;
            let Backlog { lag, lost } = partition.backlog(position.offset, &position.missed);
            let commit = position.commit.as_ref();
            Some(GroupOffset {
                topic: partition.topic_name().clone(),
                partition: id.index,
                offset: commit.map_or(position.offset, |commit| commit.offset),
                is_committed: commit.is_some(),
                held_from: position.offset,
                lag,
                lost,
                metadata: commit.and_then(|commit| commit.metadata.clone()),
                leader_epoch: commit.and_then(|commit| commit.leader_epoch),
                committed_at: position.changed_at,
            })
        }))
        .collect();
        drop(shards);
        let membership = self.membership(name).unwrap_or_default();
        if offsets.is_empty() && membership.roster.members.is_empty() {
            return Err(Error::GroupNotFound { group: name.into(), topic: None });
        }
        offsets.retain(|it| self.may(None, Resource::Topic, &it.topic));
        offsets.sort_by(|a, b| (&a.topic, a.partition).cmp(&(&b.topic, b.partition)));
        Ok(Group { name: name.into(), offsets, membership })
    }

    /// The groups that the user has any grant on, by name.
    pub fn groups(&self) -> Vec<Group> {
        self.group_names().iter().filter_map(|name| self.group(name).ok()).collect()
    }

    /// Moves a group to `to` in every partition of a topic, and subscribes it to the topic.
    pub async fn reset_group(&self, group: &str, topic: &str, to: Start) -> Result<(), Error> {
        self.authorize_group(Right::Read, group)?;
        let mut commits = Vec::new();
        for (index, partition) in (0..).zip(&self.topic_for(Right::Read, topic)?.partitions) {
            let offset =
                self.locate(partition, to, Isolation::default()).await?.offset_in(partition);
            commits.push(Commit {
                topic: topic.to_owned(),
                partition: index,
                offset,
                metadata: None,
            });
        }
        self.commit_and_hold(group, commits, &BTreeSet::from([topic.into()])).await
    }

    /// Forgets a group that has no members, or its offsets on a topic that none subscribes to.
    pub async fn delete_group(&self, group: &str, topic: Option<&str>) -> Result<(), Error> {
        self.authorize_group(Right::Admin, group)?;
        let Group { name: group, offsets, .. } = self.group(group)?;
        let Some(topic) = topic else { return self.forget_group(&group).await };
        let topic = self.topic(topic)?;
        let _without_members = self.without_readers_of(&group, &[topic.name()]).await?;
        if !offsets.iter().any(|offset| offset.topic == *topic.name()) {
            return Err(Error::GroupNotFound { group, topic: Some(topic.name().clone()) });
        }
        let topic = Some(topic.id());
        self.broadcast(|| Command::DropGroup { group: group.clone(), topic }).await?;
        self.wake_workers(&group);
        self.forget_workers_of_deleted_groups();
        Ok(())
    }
}
