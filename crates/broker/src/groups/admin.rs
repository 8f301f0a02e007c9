//! Deleting a group, or some of its offsets.

use std::collections::BTreeSet;

use lowwater_access::Right;
use lowwater_coordinator::{CONSUMER_PROTOCOL_TYPE, State};
use lowwater_state::Command;
use lowwater_store::StoreError;

use super::Groups;
use crate::turns::Turn;
use crate::{Error, GroupError};

fn not_found(group: &str) -> Error {
    Error::Group(GroupError::NotFound { group: group.into(), topic: None })
}

impl Groups {
    /// Forgets a group's offsets and its metadata, unless it has members.
    pub async fn delete(&self, group: &str) -> Result<(), Error> {
        let turn = self.turn_to_change(Right::Admin, group).await?;
        if self.membership(group).ok_or_else(|| not_found(group))?.state != State::Empty {
            return Err(Error::Group(GroupError::InUse { group: group.into() }));
        }
        Ok(self.drop_group(group, &turn).await?)
    }

    pub(super) async fn drop_group(&self, group: &str, turn: &Turn) -> Result<(), StoreError> {
        self.proposer.broadcast(|| Command::DropGroup { group: group.into(), topic: None }).await?;
        self.retire(group, turn);
        self.registry.wake_workers(group);
        self.forget_deleted();
        Ok(())
    }

    /// Forgets a group's offsets on a topic to which no member subscribes, and so ends its hold.
    pub async fn unsubscribe(&self, group: &str, topic: &str) -> Result<(), Error> {
        self.user.authorize_group(Right::Admin, group)?;
        let (offsets, topic) = (self.get(group)?.offsets, self.cache.get(&self.user, None, topic)?);
        let _without_members = self.without_readers_of(group, &[topic.name()]).await?;
        if !offsets.iter().any(|offset| offset.topic == *topic.name()) {
            return Err(Error::Group(GroupError::NotFound {
                group: group.into(),
                topic: Some(topic.name().clone()),
            }));
        }
        self.proposer
            .broadcast(|| Command::DropGroup { group: group.into(), topic: Some(topic.id()) })
            .await?;
        self.registry.wake_workers(group);
        self.forget_deleted();
        Ok(())
    }

    /// Forgets a group's offsets in these partitions, but not on topics that its members read.
    /// If a member's subscription cannot be made out, all topics count as read.
    pub async fn delete_offsets(
        &self,
        group: &str,
        partitions: &[(&str, u32)],
    ) -> Result<Vec<Result<(), Error>>, Error> {
        let _turn = self.turn_to_change(Right::Admin, group).await?;
        let group_metadata = self.membership(group).ok_or_else(|| not_found(group))?.group_metadata;
        if !group_metadata.members.is_empty()
            && group_metadata.protocol_type != CONSUMER_PROTOCOL_TYPE
        {
            return Err(Error::Group(GroupError::InUse { group: group.into() }));
        }
        let read = group_metadata.topics();
        let mut doomed = BTreeSet::new();
        let outcomes = Vec::from_iter(partitions.iter().map(|&(topic, partition)| {
            let id = self.cache.get(&self.user, Right::Read, topic)?.partition(partition)?.id();
            if read.as_ref().is_none_or(|read| read.contains(topic)) {
                return Err(Error::Group(GroupError::Subscribed));
            }
            doomed.insert(id);
            Ok(())
        }));
        if !doomed.is_empty() {
            // Every shard may have a subscription, which would bring the group back.
            let partitions = Vec::from_iter(doomed);
            let drop =
                || Command::DropOffsets { group: group.into(), partitions: partitions.clone() };
            self.proposer.broadcast(drop).await?;
            self.registry.wake_workers(group);
            self.forget_deleted();
        }
        Ok(outcomes)
    }
}
