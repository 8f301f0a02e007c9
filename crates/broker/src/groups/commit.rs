//! Committing offsets. Who commits decides what is let through, and nothing else differs.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use lowwater_access::{Resource, Right};
use lowwater_coordinator::{Caller, MemberError};
use lowwater_partition::{PartitionId, TopicId};
use lowwater_record::Offset;
use lowwater_state::{Command, OffsetCommit, Refusal, ShardId, Work};
use lowwater_store::Proposal;

use super::Groups;
use super::error::MAX_METADATA_BYTES;
use super::live::now;
use crate::atomic::WorkByShard;
use crate::turns::Turn;
use crate::{Error, GroupError, Isolation, Start};

/// A group's new position in one partition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub topic: String,
    pub partition: u32,
    /// The next offset that it will read. `None` takes a member's commit away.
    pub offset: Option<Offset>,
    /// Of the last record that was read.
    pub leader_epoch: Option<i32>,
    pub metadata: Option<String>,
}

impl Commit {
    /// A commit with no note.
    pub fn new(topic: impl Into<String>, partition: u32, offset: Offset) -> Self {
        Self {
            topic: topic.into(),
            partition,
            offset: Some(offset),
            leader_epoch: None,
            metadata: None,
        }
    }
}

/// Who commits.
#[derive(Clone, Copy)]
pub enum CommitBy<'a> {
    /// Someone outside the group. All commits are made or none, none may pass the high-water mark,
    /// and none may be on a topic to which a member subscribes.
    Outsider,
    /// As Kafka has it: a member of the current generation, or anyone while there is none. Each
    /// commit succeeds or fails by itself, and may pass the high-water mark.
    Member(Caller<'a>),
}

/// A commit that the user may make, on a partition that exists.
pub(crate) struct Checked {
    pub(crate) shard: ShardId,
    pub(crate) partition: PartitionId,
    pub(crate) topic: Arc<str>,
    /// `None` takes the commit away.
    commit: Option<OffsetCommit>,
}

impl Checked {
    pub(crate) fn add_to(self, work: &mut WorkByShard) {
        work.entry(self.shard).or_default().commits.extend(self.commit);
    }
}

impl Groups {
    /// Commits a group's offsets, and gives an outcome for each. An error is that of them all.
    pub async fn commit(
        &self,
        group: &str,
        by: CommitBy<'_>,
        commits: Vec<Commit>,
    ) -> Result<Vec<Result<(), Error>>, Error> {
        self.user.authorize(Right::Read, Resource::Group, group)?;
        let group = Arc::from(group);
        let checked = commits.into_iter().map(|commit| self.check(&group, by, commit));
        let outcomes = match by {
            CommitBy::Outsider => {
                crate::names::check_group(&group)?;
                self.commit_together(&group, checked.collect::<Result<_, _>>()?).await?
            }
            CommitBy::Member(caller) => self.commit_each(&group, caller, checked.collect()).await,
        };
        self.registry.wake_workers(&group);
        Ok(outcomes)
    }

    /// Checks one commit, and finds where it goes.
    pub(crate) fn check(
        &self,
        group: &Arc<str>,
        by: CommitBy<'_>,
        commit: Commit,
    ) -> Result<Checked, Error> {
        let Commit { topic, partition, offset, leader_epoch, metadata } = commit;
        let topic = self.cache.get(&self.user, Right::Read, &topic)?;
        let partition = topic.partition(partition)?.id();
        let is_member = matches!(by, CommitBy::Member(_));
        if metadata.as_ref().is_some_and(|metadata| metadata.len() > MAX_METADATA_BYTES) {
            return Err(Error::Group(GroupError::MetadataTooLarge));
        } else if offset.is_none() && !is_member {
            return Err(Error::InvalidRequest("a commit needs an offset; give one".into()));
        }
        let commit = offset.map(|offset| OffsetCommit {
            metadata,
            leader_epoch,
            may_pass_end: is_member,
            ..OffsetCommit::new(group.clone(), partition, offset)
        });
        Ok(Checked {
            shard: topic.shard_of(partition.index),
            partition,
            topic: topic.name().clone(),
            commit,
        })
    }

    fn explain(&self, refusal: Refusal, names: &BTreeMap<TopicId, Arc<str>>) -> Error {
        self.explainer.refusal(&self.user, refusal, |id| names[&id.topic].clone())
    }

    async fn commit_together(
        &self,
        group: &str,
        checked: Vec<Checked>,
    ) -> Result<Vec<Result<(), Error>>, Error> {
        let names =
            BTreeMap::from_iter(checked.iter().map(|it| (it.partition.topic, it.topic.clone())));
        let (outcomes, mut work) = (vec![Ok(()); checked.len()], WorkByShard::new());
        checked.into_iter().for_each(|commit| commit.add_to(&mut work));
        self.make_room_for_groups(&[group]).await?;
        let _turn =
            self.without_readers_of(group, &Vec::from_iter(names.values().map(|it| &**it))).await?;
        self.atomic.all_or_none(work).await?.map_err(|refusal| self.explain(refusal, &names))?;
        Ok(outcomes)
    }

    async fn commit_each(
        &self,
        group: &Arc<str>,
        caller: Caller<'_>,
        checked: Vec<Result<Checked, Error>>,
    ) -> Vec<Result<(), Error>> {
        let mut outcomes =
            Vec::from_iter(checked.iter().map(|it| it.as_ref().map(drop).map_err(Error::clone)));
        // Only a topic's deletion can refuse a commit, so one command takes all on it in a shard.
        let (mut by_topic, mut names) = (BTreeMap::<_, (Work, Vec<usize>)>::new(), BTreeMap::new());
        // These are applied last, so a later commit in the request must cancel one.
        let mut removals = BTreeSet::new();
        for (place, checked) in checked.into_iter().enumerate() {
            let Ok(Checked { shard, partition, topic, commit }) = checked else { continue };
            let Some(commit) = commit else {
                removals.insert((shard, partition));
                continue;
            };
            removals.remove(&(shard, partition));
            names.insert(partition.topic, topic);
            let (work, places) = by_topic.entry((shard, partition.topic)).or_default();
            work.commits.push(commit);
            places.push(place);
        }
        let (mut proposals, places): (Vec<_>, Vec<_>) = (by_topic.into_iter())
            .map(|((shard, _), (work, places))| (Proposal::new(shard, Command::Do(work)), places))
            .unzip();
        proposals.extend(removals.into_iter().map(|(shard, partition)| {
            Proposal::new(shard, Command::Uncommit { group: group.clone(), partition })
        }));
        let applied = async {
            let turn = self.admit(group, caller, false).await?;
            if proposals.is_empty() {
                return Ok(Vec::new());
            }
            let queued = self.proposer.submit(proposals).await?;
            drop(turn);
            Ok::<_, Error>(queued.await?)
        };
        match applied.await {
            Ok(applied) => {
                for (places, refusal) in
                    places.iter().zip(applied).filter_map(|(at, it)| Some((at, it.err()?)))
                {
                    let error = self.explain(refusal, &names);
                    places.iter().for_each(|place| outcomes[*place] = Err(error.clone()));
                }
            }
            Err(error) => {
                outcomes.iter_mut().filter(|it| it.is_ok()).for_each(|it| *it = Err(error.clone()))
            }
        }
        outcomes
    }

    /// Lets a member commit. Until the turn is dropped, it cannot be replaced.
    pub(crate) async fn admit(
        &self,
        group: &str,
        caller: Caller<'_>,
        is_in_transaction: bool,
    ) -> Result<Turn, Error> {
        self.user.authorize_group(Right::Read, group)?;
        let turn = self.registry.turns.shared(group).await;
        match self.registry.members(group) {
            Some(live) if is_in_transaction => {
                live.with(|it| it.admit_transactional_commit(caller))?
            }
            Some(live) => live.with(|it| it.admit_commit(caller, now()))?,
            None if caller.generation < 0 => self.make_room_for_groups(&[group]).await?,
            None if self.has_offsets(group) => return Err(MemberError::UnknownMember.into()),
            None => return Err(MemberError::IllegalGeneration.into()),
        }
        Ok(turn)
    }

    /// Moves a group to `to` in every partition of a topic, and subscribes it to the topic.
    pub async fn reset(&self, group: &str, topic: &str, to: Start) -> Result<(), Error> {
        self.user.authorize_group(Right::Read, group)?;
        let mut commits = Vec::new();
        for (index, partition) in
            (0..).zip(&self.cache.get(&self.user, Right::Read, topic)?.partitions)
        {
            let position = self.scanner.locate(partition, to, Isolation::default()).await?;
            commits.push(Commit::new(topic, index, position.offset_in(partition)));
        }
        self.commit(group, CommitBy::Outsider, commits).await?;
        self.proposer.propose_all(self.holds_on(group, &BTreeSet::from([topic.into()]))).await?;
        Ok(())
    }
}
