//! Looking at groups from outside: their members, their offsets and their lag.

use std::collections::BTreeSet;
use std::sync::Arc;

use lowwater_access::Resource;
use lowwater_coordinator::{GroupMetadata, State};
use lowwater_record::{Offset, Timestamp};
use lowwater_retention::Backlog;

use super::Groups;
use crate::{Error, GroupError};

/// Who is in a group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    pub state: State,
    pub group_metadata: GroupMetadata,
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

impl Groups {
    /// A group's offsets, lag and members.
    pub fn get(&self, name: &str) -> Result<Group, Error> {
        self.user.authorize_group(None, name)?;
        let shards = self.store.shards();
        let positions = shards.iter().flat_map(|(_, shard)| shard.offsets().of_group(name));
        let mut offsets: Vec<_> = (positions.filter_map(|(id, position)| {
            let partition = self.store.partitions().get(id)?;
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
        if offsets.is_empty() && membership.group_metadata.members.is_empty() {
            return Err(Error::Group(GroupError::NotFound { group: name.into(), topic: None }));
        }
        offsets.retain(|it| self.user.may(None, Resource::Topic, &it.topic));
        offsets.sort_by(|a, b| (&a.topic, a.partition).cmp(&(&b.topic, b.partition)));
        Ok(Group { name: name.into(), offsets, membership })
    }

    /// The groups that the user has any grant on, by name.
    pub fn list(&self) -> Vec<Group> {
        self.names().iter().filter_map(|name| self.get(name).ok()).collect()
    }

    /// Who is in a group, if it has members or offsets, or had members a short while ago.
    pub fn membership(&self, group: &str) -> Option<Membership> {
        if !self.user.may(None, Resource::Group, group) {
            return None;
        }
        if let Some(live) = self.registry.members(group) {
            return Some(
                live.with(|it| Membership {
                    state: it.state(),
                    group_metadata: it.group_metadata(),
                }),
            );
        }
        let saved = self.saved_metadata(group);
        (saved.is_some() || self.has_offsets(group)).then(|| {
            let mut group_metadata = saved.map(Arc::unwrap_or_clone).unwrap_or_default();
            // They are there only if saving their departure failed.
            group_metadata.members.clear();
            Membership { state: State::Empty, group_metadata }
        })
    }

    /// The groups that [`Self::membership`] knows.
    pub fn names(&self) -> BTreeSet<Arc<str>> {
        let mut names = BTreeSet::from_iter(self.registry.with_members());
        let shards = self.store.shards();
        names.extend(shards.iter().flat_map(|(_, shard)| shard.offsets().groups()).cloned());
        names.retain(|name| self.user.may(None, Resource::Group, name));
        names
    }

    pub(super) fn has_offsets(&self, group: &str) -> bool {
        let shards = self.store.shards();
        shards.iter().any(|(_, shard)| shard.offsets().of_group(group).next().is_some())
    }

    /// The topics and partitions in which an open transaction may yet move a group.
    pub fn pending_commits(&self, group: &str) -> BTreeSet<(Arc<str>, u32)> {
        let shards = self.store.shards();
        let pending = shards.iter().flat_map(|(_, shard)| shard.prepared_commits());
        pending
            .filter(|it| &*it.group == group && self.user.may(None, Resource::Group, group))
            .map(|it| (self.cache.name_of(it.partition), it.partition.index))
            .filter(|(topic, _)| self.user.may(None, Resource::Topic, topic))
            .collect()
    }
}
