//! Commits as Kafka has them: fenced by generation, and each partition on its own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lowwater_coordinator::{Caller, GroupError};
use lowwater_partition::{PartitionId, TopicId};
use lowwater_record::Offset;
use lowwater_state::{Command, OffsetCommit, ShardId, Work};
use lowwater_store::Proposal;

use super::live::now;
use super::{MembershipError, Turn, UNAVAILABLE};
use crate::groups::MAX_METADATA_BYTES;
use crate::transactions::Shares;
use crate::{Broker, Error, ProducerEpoch, Resource, Right};

/// A group's new position in one partition.
#[derive(Clone, Copy, Debug)]
pub struct MemberCommit<'a> {
    pub topic: &'a str,
    pub partition: u32,
    /// May be past the high-water mark. `None` takes the commit away.
    pub offset: Option<Offset>,
    /// Of the last record that was read.
    pub leader_epoch: Option<i32>,
    pub metadata: Option<&'a str>,
}

/// The commits on one topic in one shard. Only the topic's deletion can refuse them.
#[derive(Default)]
struct Share {
    work: Work,
    /// Their places in the request.
    places: Vec<usize>,
}

impl Broker {
    /// Commits for a member, or for anyone while the group has none. Gives an outcome for each.
    pub async fn commit_as(
        &self,
        group: &str,
        caller: Caller<'_>,
        commits: &[MemberCommit<'_>],
    ) -> Vec<Result<(), MembershipError>> {
        if !self.may(Right::Read, Resource::Group, group) {
            return vec![Err(MembershipError::Forbidden(Resource::Group)); commits.len()];
        }
        let group: Arc<str> = group.into();
        let mut shares = BTreeMap::<(ShardId, TopicId), Share>::new();
        // These are applied last, so a later commit in the request must cancel one.
        let mut drops = BTreeSet::new();
        let mut outcomes = vec![Ok(()); commits.len()];
        for (place, commit) in commits.iter().enumerate() {
            match self.translate(&group, commit) {
                Err(error) => outcomes[place] = Err(error),
                Ok((shard, partition, None)) => _ = drops.insert((shard, partition)),
                Ok((shard, partition, Some(commit))) => {
                    drops.remove(&(shard, partition));
                    let share = shares.entry((shard, partition.topic)).or_default();
                    share.places.push(place);
                    share.work.commits.push(commit);
                }
            }
        }
        let (mut proposals, places): (Vec<_>, Vec<_>) = (shares.into_iter())
            .map(|((shard, _), it)| (Proposal::new(shard, Command::Do(it.work)), it.places))
            .unzip();
        proposals.extend(drops.into_iter().map(|(shard, partition)| {
            Proposal::new(shard, Command::Uncommit { group: group.clone(), partition })
        }));
        let applied = async {
            let turn = self.admit_commit(&group, caller).await?;
            if proposals.is_empty() {
                return Ok(Vec::new());
            }
            let queued = self.submit(proposals).await.map_err(|_| UNAVAILABLE)?;
            drop(turn);
            queued.await.map_err(|_| UNAVAILABLE)
        };
        match applied.await {
            Ok(applied) => {
                let refused = places.iter().zip(applied).filter(|(_, outcome)| outcome.is_err());
                for place in refused.flat_map(|(places, _)| places) {
                    outcomes[*place] = Err(MembershipError::UnknownPartition);
                }
                self.wake_workers(&group);
            }
            Err(error) => {
                outcomes.iter_mut().filter(|it| it.is_ok()).for_each(|it| *it = Err(error.clone()));
            }
        }
        outcomes
    }

    async fn admit_commit(&self, group: &str, caller: Caller<'_>) -> Result<Turn, MembershipError> {
        self.check_group(Right::Read, group)?;
        let turn = self.office().memberships.turns.shared(group).await;
        match self.live(group) {
            Some(live) => live.with(|group| group.admit_commit(caller, now()))?,
            None => self.admit_to_empty_group(group, caller).await?,
        }
        Ok(turn)
    }

    /// Checks one commit, and finds where it goes.
    fn translate(
        &self,
        group: &Arc<str>,
        commit: &MemberCommit,
    ) -> Result<(ShardId, PartitionId, Option<OffsetCommit>), MembershipError> {
        let (shard, partition) = self.place(commit.topic, commit.partition)?;
        if commit.metadata.is_some_and(|it| it.len() > MAX_METADATA_BYTES) {
            return Err(MembershipError::MetadataTooLarge);
        }
        let to = |offset| OffsetCommit {
            metadata: commit.metadata.map(str::to_owned),
            leader_epoch: commit.leader_epoch,
            may_pass_end: true,
            ..OffsetCommit::new(group.clone(), partition, offset)
        };
        Ok((shard, partition, commit.offset.map(to)))
    }

    /// Prepares offsets that take effect if the producer's transaction commits, and release nothing
    /// until then. Gives an outcome for each, unless the transaction refuses them all.
    pub async fn commit_in_transaction(
        &self,
        transactional_id: &str,
        producer: ProducerEpoch,
        group: &str,
        caller: Caller<'_>,
        commits: &[MemberCommit<'_>],
    ) -> Result<Vec<Result<(), MembershipError>>, Error> {
        let _turn = match self.admit_transactional_commit(group, caller).await {
            Ok(turn) => turn,
            Err(error) => return Ok(vec![Err(error); commits.len()]),
        };
        let (group, mut shares) = (Arc::from(group), Shares::new());
        let add = |commit| {
            let (shard, _, commit) = self.translate(&group, commit)?;
            shares.entry(shard).or_default().commits.extend(commit);
            Ok(())
        };
        let outcomes = commits.iter().map(add).collect();
        self.prepare_commits(transactional_id, producer, group, shares).await?;
        Ok(outcomes)
    }

    /// While the turn is held, the caller cannot be replaced.
    async fn admit_transactional_commit(
        &self,
        group: &str,
        caller: Caller<'_>,
    ) -> Result<Turn, MembershipError> {
        self.check_group(Right::Read, group)?;
        let turn = self.office().memberships.turns.shared(group).await;
        match self.live(group) {
            Some(live) => live.with(|group| group.admit_transactional_commit(caller))?,
            None => self.admit_to_empty_group(group, caller).await?,
        }
        Ok(turn)
    }

    async fn admit_to_empty_group(
        &self,
        group: &str,
        caller: Caller<'_>,
    ) -> Result<(), MembershipError> {
        match caller.generation {
            ..0 => self.make_room_for_group(group).await,
            _ if self.has_offsets(group) => Err(GroupError::UnknownMember.into()),
            _ => Err(GroupError::IllegalGeneration.into()),
        }
    }

    pub(super) fn place(
        &self,
        topic: &str,
        partition: u32,
    ) -> Result<(ShardId, PartitionId), MembershipError> {
        if !self.may(Right::Read, Resource::Topic, topic) {
            return Err(MembershipError::Forbidden(Resource::Topic));
        }
        let topic = self.topic(topic).map_err(|_| MembershipError::UnknownPartition)?;
        let found = topic.partition(partition).map_err(|_| MembershipError::UnknownPartition)?;
        Ok((topic.shard_of(partition), found.id()))
    }
}
