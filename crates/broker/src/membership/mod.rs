//! Groups whose members keep a session and share out the work themselves, as Kafka's clients do.
//!
//! The rules are in `lowwater_coordinator`. This gives them the time, ids and a place on disk.
//!
//! - Whatever changes who is in a group holds the group's turn alone. A commit shares the turn from
//!   its check until it is queued. So it is applied before any later generation is saved, and the
//!   member that takes over a partition reads it.
//! - A group has either members or polling workers, never both. From outside, it can be moved only
//!   on topics to which no member subscribes.

mod admin;
mod commits;
mod live;
mod room;
mod subscriptions;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use dashmap::DashMap;
use lowwater_coordinator::{
    Caller, Group, GroupError, Identity, Join, Joined, Reply, Roster, Sync, Synced,
};
use parking_lot::Mutex;
use tokio::sync::oneshot;

pub use admin::Membership;
pub use commits::MemberCommit;

use self::live::{Live, now};
use crate::office::not_coordinating;
use crate::turns::{Turn, Turns};
use crate::{Broker, Error, Resource, Right, names};

/// Why a request about a group's members, or from one of them, failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MembershipError {
    #[error(transparent)]
    Group(#[from] GroupError),
    #[error("that is not a valid group name; use 1 to 255 bytes with no control characters")]
    InvalidName,
    #[error("workers are polling this group over HTTP; stop them, or use another group")]
    LeasedToWorkers,
    #[error("there is no such group; check the name")]
    NotFound,
    #[error("the group has members; stop them first")]
    NotEmpty,
    #[error("a member of the group is subscribed to this topic; stop or unsubscribe it first")]
    Subscribed,
    #[error("there is no such topic or partition; check the name and the number")]
    UnknownPartition,
    #[error("the offset's metadata is too long; shorten it")]
    MetadataTooLarge,
    #[error("the broker has its limit of groups; delete some, or raise max.groups")]
    TooManyGroups,
    #[error("the user has no grant for this on the {0}; ask the admin for a token that has one")]
    Forbidden(Resource),
}

const UNAVAILABLE: MembershipError = MembershipError::Group(GroupError::Unavailable);

#[derive(Default)]
pub(crate) struct Memberships {
    /// The groups that have members, expect some, or have just lost their last.
    live: DashMap<Arc<str>, Arc<Live>>,
    turns: Turns,
    /// The size of all groups' members.
    bytes: Arc<AtomicUsize>,
    /// Held from finding a group's room until it has taken its part.
    growing: Mutex<()>,
}

/// Assignments are saved with the members' metadata, and so share its limit.
fn check_assignments(roster: &Roster, sync: &Sync, max_bytes: usize) -> Result<(), GroupError> {
    let protocols = roster.members.values().flat_map(|seat| &seat.profile.protocols);
    let metadata: usize = protocols.map(|it| it.metadata.len()).sum();
    let assigned: usize = sync.assignments.values().map(|it| it.len()).sum();
    if metadata + assigned > max_bytes { Err(GroupError::Full) } else { Ok(()) }
}

impl Broker {
    /// Joins a group, and returns when its next generation has formed. By then the group holds the
    /// topics that the member subscribes to.
    pub async fn join_group(&self, group: &str, join: Join) -> Result<Joined, MembershipError> {
        let turn = self.turn_to_change(Right::Read, group).await?;
        if !self.dismiss_idle_workers(group) {
            return Err(MembershipError::LeasedToWorkers);
        }
        self.make_room_for_group(group).await?;
        let random = self.store().random_id();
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
                self.subscribe_member(group, topics).await.map_err(|_| UNAVAILABLE)?;
                Ok(joined)
            }
            Reply::Refused(error) => Err(error.into()),
            Reply::Synced(_) => unreachable!("a join was answered as a sync"),
        }
    }

    /// Returns a member's assignment, once the leader has made it and it is durable.
    pub async fn sync_group(&self, group: &str, sync: Sync<'_>) -> Result<Synced, MembershipError> {
        let turn = self.turn_to_change(Right::Read, group).await?;
        let live = self.live(group).ok_or(GroupError::UnknownMember)?;
        let reply = self.with_room(&live, |room| {
            if !sync.assignments.is_empty() {
                check_assignments(&live.with(|group| group.roster()), &sync, room)?;
            }
            Ok::<_, GroupError>(live.ask(|group| group.sync(&sync, now())))
        })?;
        drop(turn);
        match self.await_reply(reply).await {
            Reply::Synced(synced) => Ok(synced),
            Reply::Refused(error) => Err(error.into()),
            Reply::Joined(_) => unreachable!("a sync was answered as a join"),
        }
    }

    /// Keeps a member's session alive, and tells it if it must join again.
    pub fn heartbeat(&self, group: &str, caller: Caller) -> Result<(), MembershipError> {
        self.check_group(Right::Read, group)?;
        let live = self.live(group).ok_or(GroupError::UnknownMember)?;
        Ok(live.with(|group| group.heartbeat(caller, now()))?)
    }

    /// Removes members from a group. Gives an outcome for each.
    pub async fn leave_group(
        &self,
        group: &str,
        leavers: &[Identity<'_>],
    ) -> Result<Vec<Result<(), GroupError>>, MembershipError> {
        let _turn = self.turn_to_change(Right::Read, group).await?;
        Ok(match self.live(group) {
            Some(live) => live.change(|group| group.leave(leavers, now())),
            None => vec![Err(GroupError::UnknownMember); leavers.len()],
        })
    }

    /// Refuses if the group has members. None can join until the turn is dropped.
    pub(crate) async fn without_members(&self, group: &str) -> Result<Turn, Error> {
        self.turn_unless(group, Group::has_members).await
    }

    /// As [`Self::without_members`], but for members that subscribe only to other topics.
    pub(crate) async fn without_readers_of(
        &self,
        group: &str,
        topics: &[&str],
    ) -> Result<Turn, Error> {
        let is_read = |group: &Group| {
            let roster = group.roster();
            roster.topics().is_none_or(|read| topics.iter().any(|topic| read.contains(topic)))
        };
        self.turn_unless(group, is_read).await
    }

    async fn turn_unless(
        &self,
        group: &str,
        is_in_use: impl FnOnce(&Group) -> bool,
    ) -> Result<Turn, Error> {
        if !self.has_authority() {
            return Err(not_coordinating().into());
        }
        let turn = self.office().memberships.turns.shared(group).await;
        if self.live(group).is_some_and(|live| live.with(|group| is_in_use(group))) {
            return Err(Error::GroupInUse { group: group.into() });
        }
        Ok(turn)
    }

    /// Runs a step that may make a group larger, and tells it how large.
    fn with_room<T>(&self, live: &Live, step: impl FnOnce(usize) -> T) -> T {
        let _one_at_a_time = self.office().memberships.growing.lock();
        step(live.room(self.settings().groups.max_bytes))
    }

    fn has_members(&self, group: &str) -> bool {
        self.live(group).is_some_and(|live| live.with(|group| group.has_members()))
    }

    fn check_group(&self, right: Right, group: &str) -> Result<(), MembershipError> {
        if !self.may(right, Resource::Group, group) {
            return Err(MembershipError::Forbidden(Resource::Group));
        }
        names::check_group(group).map_err(|_| MembershipError::InvalidName)
    }

    async fn turn_to_change(&self, right: Right, group: &str) -> Result<Turn, MembershipError> {
        self.check_group(right, group)?;
        let turn = self.office().memberships.turns.alone(group).await;
        if self.is_running() && self.check_coordinating().is_ok() {
            Ok(turn)
        } else {
            Err(UNAVAILABLE)
        }
    }

    async fn await_reply(&self, reply: oneshot::Receiver<Reply>) -> Reply {
        let unavailable = Reply::Refused(GroupError::Unavailable);
        tokio::select! {
            biased;
            reply = reply => reply.unwrap_or(unavailable),
            () = self.office().stop.raised() => unavailable,
        }
    }
}
