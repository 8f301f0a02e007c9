//! Looking at groups from outside, and removing what they leave behind.

use std::collections::BTreeSet;
use std::sync::Arc;

use lowwater_coordinator::{CONSUMER_PROTOCOL_TYPE, Roster, State};
use lowwater_state::Command;
use lowwater_store::StoreError;

use super::{MembershipError, Turn, UNAVAILABLE};
use crate::{Broker, Error, Resource, Right};

/// Who is in a group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    pub state: State,
    pub roster: Roster,
}

impl Broker {
    /// Who is in a group, if it has members or offsets, or had members a short while ago.
    pub fn membership(&self, group: &str) -> Option<Membership> {
        if !self.may(None, Resource::Group, group) {
            return None;
        }
        if let Some(live) = self.live(group) {
            return Some(live.with(|it| Membership { state: it.state(), roster: it.roster() }));
        }
        let saved = self.saved_roster(group);
        (saved.is_some() || self.has_offsets(group)).then(|| {
            let mut roster = saved.map(Arc::unwrap_or_clone).unwrap_or_default();
            // They are there only if saving their departure failed.
            roster.members.clear();
            Membership { state: State::Empty, roster }
        })
    }

    /// The groups that [`Self::membership`] knows.
    pub fn group_names(&self) -> BTreeSet<Arc<str>> {
        let mut names: BTreeSet<_> =
            self.office().memberships.live.iter().map(|live| live.key().clone()).collect();
        let shards = self.store().shards();
        names.extend(shards.iter().flat_map(|(_, shard)| shard.offsets().groups()).cloned());
        names.retain(|name| self.may(None, Resource::Group, name));
        names
    }

    pub(super) fn has_offsets(&self, group: &str) -> bool {
        let shards = self.store().shards();
        shards.iter().any(|(_, shard)| shard.offsets().of_group(group).next().is_some())
    }

    /// Forgets a group that has no members, even if it has no offsets either.
    pub async fn delete_empty_group(&self, group: &str) -> Result<(), MembershipError> {
        let turn = self.turn_to_change(Right::Admin, group).await?;
        if self.membership(group).ok_or(MembershipError::NotFound)?.state != State::Empty {
            return Err(MembershipError::NotEmpty);
        }
        self.drop_group(group, &turn).await.map_err(|_| UNAVAILABLE)
    }

    /// Forgets a group's offsets and its roster, unless it has members.
    pub(crate) async fn forget_group(&self, group: &str) -> Result<(), Error> {
        let turn = self.office().memberships.turns.alone(group).await;
        if self.has_members(group) {
            return Err(Error::GroupInUse { group: group.into() });
        }
        Ok(self.drop_group(group, &turn).await?)
    }

    pub(super) async fn drop_group(&self, group: &str, turn: &Turn) -> Result<(), StoreError> {
        self.broadcast(|| Command::DropGroup { group: group.into(), topic: None }).await?;
        self.retire(group, turn);
        self.wake_workers(group);
        self.forget_workers_of_deleted_groups();
        Ok(())
    }

    /// Forgets a group's offsets in these partitions, but not on topics that its members read.
    /// If a member's subscription cannot be made out, all topics count as read.
    pub async fn delete_offsets(
        &self,
        group: &str,
        partitions: &[(&str, u32)],
    ) -> Result<Vec<Result<(), MembershipError>>, MembershipError> {
        let _turn = self.turn_to_change(Right::Admin, group).await?;
        let roster = self.membership(group).ok_or(MembershipError::NotFound)?.roster;
        if !roster.members.is_empty() && roster.protocol_type != CONSUMER_PROTOCOL_TYPE {
            return Err(MembershipError::NotEmpty);
        }
        let read = roster.topics();
        let mut doomed = BTreeSet::new();
        let outcomes = Vec::from_iter(partitions.iter().map(|&(topic, partition)| {
            let (_, id) = self.place(topic, partition)?;
            if read.as_ref().is_none_or(|read| read.contains(topic)) {
                return Err(MembershipError::Subscribed);
            }
            doomed.insert(id);
            Ok(())
        }));
        if !doomed.is_empty() {
            // Every shard may hold a subscription, which would bring the group back.
            let partitions = Vec::from_iter(doomed);
            let drop =
                || Command::DropOffsets { group: group.into(), partitions: partitions.clone() };
            self.broadcast(drop).await.map_err(|_| UNAVAILABLE)?;
            self.wake_workers(group);
            self.forget_workers_of_deleted_groups();
        }
        Ok(outcomes)
    }
}
