//! What Kafka's members ask of their group, and keeping others out of one that has members.

use std::sync::Arc;

use lowwater_access::Right;
use lowwater_coordinator::{
    Caller, ClassicGroup, GroupMetadata, Identity, Join, Joined, MemberError, Reply, Sync, Synced,
};
use lowwater_store::StoreError;
use tokio::sync::oneshot;

use super::Groups;
use super::live::{Live, now};
use crate::errands::not_coordinating;
use crate::turns::Turn;
use crate::{Error, GroupError};

/// Assignments are saved with the members' metadata, and so share its limit.
fn check_assignments(
    group_metadata: &GroupMetadata,
    sync: &Sync,
    max_bytes: usize,
) -> Result<(), MemberError> {
    let protocols = group_metadata.members.values().flat_map(|seat| &seat.profile.protocols);
    let metadata: usize = protocols.map(|it| it.metadata.len()).sum();
    let assigned: usize = sync.assignments.values().map(|it| it.len()).sum();
    if metadata + assigned > max_bytes { Err(MemberError::Full) } else { Ok(()) }
}

impl Groups {
    /// Joins a group, and returns when its next generation has formed. By then the group holds the
    /// topics that the member subscribes to.
    pub async fn join(&self, group: &str, join: Join) -> Result<Joined, Error> {
        let turn = self.turn_to_change(Right::Read, group).await?;
        if !self.dismiss_idle_workers(group) {
            return Err(Error::Group(GroupError::LeasedToWorkers));
        }
        self.make_room_for_groups(&[group]).await?;
        let random = self.store.random_id();
        let topics = join.topics().into_iter().flatten().map(Arc::from).collect();
        let live = self.enliven(group, &turn);
        let reply = self.with_room(&live, |room| {
            live.ask(|group| {
                group.set_max_bytes(room);
                group.join(join, random, now())
            })
        });
        drop(turn);
        match self.await_reply(reply).await {
            Reply::Joined(joined) => {
                self.subscribe_member(group, topics).await?;
                Ok(joined)
            }
            Reply::Refused(error) => Err(error.into()),
            Reply::Synced(_) => unreachable!("a join was answered as a sync"),
        }
    }

    /// Returns a member's assignment, once the leader has made it and it is durable.
    pub async fn sync(&self, group: &str, sync: Sync<'_>) -> Result<Synced, Error> {
        let turn = self.turn_to_change(Right::Read, group).await?;
        let live = self.registry.members(group).ok_or(MemberError::UnknownMember)?;
        let reply = self.with_room(&live, |room| {
            if !sync.assignments.is_empty() {
                check_assignments(&live.with(|group| group.group_metadata()), &sync, room)?;
            }
            Ok::<_, MemberError>(live.ask(|group| group.sync(&sync, now())))
        })?;
        drop(turn);
        match self.await_reply(reply).await {
            Reply::Synced(synced) => Ok(synced),
            Reply::Refused(error) => Err(error.into()),
            Reply::Joined(_) => unreachable!("a sync was answered as a join"),
        }
    }

    /// Keeps a member's session alive, and tells it if it must join again.
    pub fn heartbeat(&self, group: &str, caller: Caller) -> Result<(), Error> {
        self.user.authorize_group(Right::Read, group)?;
        let live = self.registry.members(group).ok_or(MemberError::UnknownMember)?;
        Ok(live.with(|group| group.heartbeat(caller, now()))?)
    }

    /// Removes members from a group. Gives an outcome for each.
    pub async fn leave(
        &self,
        group: &str,
        leavers: &[Identity<'_>],
    ) -> Result<Vec<Result<(), MemberError>>, Error> {
        let _turn = self.turn_to_change(Right::Read, group).await?;
        Ok(match self.registry.members(group) {
            Some(live) => live.change(|group| group.leave(leavers, now())),
            None => vec![Err(MemberError::UnknownMember); leavers.len()],
        })
    }

    /// Refuses if the group has members. None can join until the turn is dropped.
    pub(crate) async fn without_members(&self, group: &str) -> Result<Turn, Error> {
        self.turn_unless(group, ClassicGroup::has_members).await
    }

    /// As [`Self::without_members`], but for members that subscribe only to other topics.
    pub(crate) async fn without_readers_of(
        &self,
        group: &str,
        topics: &[&str],
    ) -> Result<Turn, Error> {
        let is_read = |group: &ClassicGroup| {
            let group_metadata = group.group_metadata();
            group_metadata
                .topics()
                .is_none_or(|read| topics.iter().any(|topic| read.contains(topic)))
        };
        self.turn_unless(group, is_read).await
    }

    async fn turn_unless(
        &self,
        group: &str,
        is_in_use: impl FnOnce(&ClassicGroup) -> bool,
    ) -> Result<Turn, Error> {
        if !self.proposer.is_coordinator() {
            return Err(not_coordinating().into());
        }
        let turn = self.registry.turns.shared(group).await;
        if self.registry.members(group).is_some_and(|live| live.with(|group| is_in_use(group))) {
            return Err(Error::Group(GroupError::InUse { group: group.into() }));
        }
        Ok(turn)
    }

    /// Runs a step that may make a group larger, and tells it how large.
    fn with_room<T>(&self, live: &Live, step: impl FnOnce(usize) -> T) -> T {
        let _one_at_a_time = self.registry.growing.lock();
        step(live.room(self.settings.groups.max_bytes))
    }

    pub(super) async fn turn_to_change(&self, right: Right, group: &str) -> Result<Turn, Error> {
        self.user.authorize_group(right, group)?;
        let turn = self.registry.turns.alone(group).await;
        self.proposer.check_open()?;
        if self.stop.is_raised() { Err(StoreError::Closed.into()) } else { Ok(turn) }
    }

    async fn await_reply(&self, reply: oneshot::Receiver<Reply>) -> Reply {
        let unavailable = Reply::Refused(MemberError::Unavailable);
        tokio::select! {
            biased;
            reply = reply => reply.unwrap_or(unavailable),
            () = self.stop.raised() => unavailable,
        }
    }
}
