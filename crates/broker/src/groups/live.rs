//! A group in memory, and the task that keeps its deadlines and saves its metadata.
//!
//! Requests only hand their event to the state machine, so a caller that goes away breaks nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::try_join_all;
use lowwater_coordinator::{ClassicGroup, GroupMetadata, Reply, Save, Ticket};
use lowwater_state::{Command, ShardId};
use lowwater_store::Proposal;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep_until};

use super::Groups;
use crate::Error;
use crate::turns::Turn;

/// How long a group with neither members nor offsets can still be seen, as in Kafka.
const LINGER: Duration = Duration::from_secs(10 * 60);
/// Members' metadata and assignments are kept in memory for as long as their sessions last.
const MAX_BYTES_OF_ALL_GROUPS: usize = 128 << 20;
/// A group may have this much whatever others have, so that large ones cannot shut small ones out.
const ASSURED_BYTES: usize = 8 << 10;

pub(super) fn now() -> std::time::Instant {
    Instant::now().into_std()
}

fn set_group_metadata(group: &Arc<str>, group_metadata: Option<GroupMetadata>) -> Vec<Proposal> {
    let command = Command::SetGroupMetadata {
        group: group.clone(),
        group_metadata: group_metadata.map(Arc::new),
    };
    vec![Proposal::new(ShardId::home_of(group), command)]
}

pub(super) struct Live {
    name: Arc<str>,
    group: Mutex<ClassicGroup>,
    /// Locked after `group`.
    waiters: Mutex<BTreeMap<Ticket, oneshot::Sender<Reply>>>,
    changed: Notify,
    /// Its part of `all_bytes`. Changed only while `group` is locked.
    bytes: AtomicUsize,
    /// The size of all groups' members.
    all_bytes: Arc<AtomicUsize>,
}

impl Drop for Live {
    fn drop(&mut self) {
        self.note_bytes(0);
    }
}

impl Live {
    fn note_bytes(&self, bytes: usize) {
        self.all_bytes.fetch_add(bytes, Relaxed);
        self.all_bytes.fetch_sub(self.bytes.swap(bytes, Relaxed), Relaxed);
    }

    /// How large its members may be, given what the other groups leave. It can always stay as it is.
    pub(super) fn room(&self, max_bytes: usize) -> usize {
        let free = MAX_BYTES_OF_ALL_GROUPS.saturating_sub(self.all_bytes.load(Relaxed));
        (self.bytes.load(Relaxed) + free).max(ASSURED_BYTES).min(max_bytes)
    }

    /// For steps that answer nobody else and bring no deadline nearer.
    pub(super) fn with<T>(&self, step: impl FnOnce(&mut ClassicGroup) -> T) -> T {
        step(&mut self.group.lock())
    }

    pub(super) fn change<T>(&self, step: impl FnOnce(&mut ClassicGroup) -> T) -> T {
        self.changed.notify_one();
        self.advance(step)
    }

    pub(super) fn ask(
        &self,
        step: impl FnOnce(&mut ClassicGroup) -> Ticket,
    ) -> oneshot::Receiver<Reply> {
        let (waiter, reply) = oneshot::channel();
        self.change(|group| {
            let ticket = step(group);
            self.waiters.lock().insert(ticket, waiter);
        });
        reply
    }

    fn advance<T>(&self, step: impl FnOnce(&mut ClassicGroup) -> T) -> T {
        let mut group = self.group.lock();
        let before = group.state();
        let outcome = step(&mut group);
        self.note_bytes(group.bytes());
        let mut waiters = self.waiters.lock();
        for (ticket, reply) in group.take_replies() {
            if let Some(waiter) = waiters.remove(&ticket) {
                _ = waiter.send(reply);
            }
        }
        if group.state() != before {
            tracing::debug!(group = ?self.name, state = ?group.state(), "a group changed state");
        }
        outcome
    }
}

impl Groups {
    pub(super) fn saved_metadata(&self, group: &str) -> Option<Arc<GroupMetadata>> {
        self.store.shards()[ShardId::home_of(group)].saved_groups().get(group).cloned()
    }

    /// The group in memory, brought there if need be. The turn must have been taken alone.
    pub(super) fn enliven(&self, group: &str, _turn: &Turn) -> Arc<Live> {
        self.registry.members(group).unwrap_or_else(|| {
            let group_metadata =
                self.saved_metadata(group).map(Arc::unwrap_or_clone).unwrap_or_default();
            let live = Arc::new(Live {
                name: group.into(),
                group: Mutex::new(ClassicGroup::restore(
                    self.settings.groups.clone(),
                    group_metadata,
                    now(),
                )),
                waiters: Mutex::default(),
                changed: Notify::new(),
                bytes: AtomicUsize::new(0),
                all_bytes: self.registry.bytes.clone(),
            });
            live.with(|group| live.note_bytes(group.bytes()));
            self.registry.add_members(live.name.clone(), live.clone());
            tokio::spawn(self.unrestricted().drive(live.clone()));
            live
        })
    }

    /// Takes a group out of memory, and so ends its task. The turn must have been taken alone.
    pub(super) fn retire(&self, group: &str, _turn: &Turn) {
        self.registry.remove_members(group).inspect(|live| live.changed.notify_one());
    }

    /// Brings back the groups that had members, with fresh sessions.
    pub(crate) async fn restore(&self) -> Result<(), Error> {
        let groups = self.saved_groups(|group_metadata| !group_metadata.members.is_empty());
        let saved_groups =
            Vec::from_iter(groups.iter().filter_map(|it| Some((it, self.saved_metadata(it)?))));
        try_join_all(
            saved_groups
                .iter()
                .map(|(group, group_metadata)| self.resubscribe(group, group_metadata)),
        )
        .await?;
        self.enliven_all(groups).await;
        self.let_spent_groups_lapse();
        Ok(())
    }

    /// Starts the time of the groups that have lost their last offsets, and are only metadata.
    pub(crate) fn let_spent_groups_lapse(&self) {
        let mut spent = self.saved_groups(|group_metadata| group_metadata.members.is_empty());
        spent.retain(|group| self.registry.members(group).is_none() && !self.has_offsets(group));
        if !spent.is_empty() {
            let this = self.unrestricted();
            tokio::spawn(async move { this.enliven_all(spent).await });
        }
    }

    fn saved_groups(&self, is_wanted: fn(&GroupMetadata) -> bool) -> Vec<Arc<str>> {
        let shards = self.store.shards();
        let saved_groups = shards.iter().flat_map(|(_, shard)| shard.saved_groups());
        saved_groups
            .filter(|(_, group_metadata)| is_wanted(group_metadata))
            .map(|(group, _)| group.clone())
            .collect()
    }

    async fn enliven_all(&self, groups: Vec<Arc<str>>) {
        for group in groups {
            self.enliven(&group, &self.registry.turns.alone(&group).await);
        }
    }

    async fn drive(self, live: Arc<Live>) {
        let mut lapses_at = None;
        while !self.stop.is_raised() {
            let turn = self.registry.turns.alone(&live.name).await;
            if !self
                .registry
                .members(&live.name)
                .is_some_and(|current| Arc::ptr_eq(&current, &live))
            {
                return;
            }
            let (save, deadline, is_idle) = live.advance(|group| {
                group.expire(now());
                (group.take_save(), group.next_deadline(), group.is_idle())
            });
            if let Some(save) = save {
                lapses_at = None;
                self.save(&live, save, turn).await;
                continue;
            }
            lapses_at = is_idle.then(|| lapses_at.unwrap_or(Instant::now() + LINGER));
            if let Some(lapses_at) = lapses_at {
                if self.has_offsets(&live.name) || self.saved_metadata(&live.name).is_none() {
                    return self.retire(&live.name, &turn);
                } else if lapses_at <= Instant::now() {
                    // If this fails, the next start does it again.
                    _ = self.proposer.propose_all(set_group_metadata(&live.name, None)).await;
                    return self.retire(&live.name, &turn);
                }
            }
            drop(turn);
            let wake_at = deadline.map(Instant::from_std).or(lapses_at);
            tokio::select! {
                biased;
                () = self.stop.raised() => {}
                () = live.changed.notified() => {}
                () = sleep_until(wake_at.unwrap_or_else(Instant::now)), if wake_at.is_some() => {}
            }
        }
    }

    async fn save(&self, live: &Live, Save { id, group_metadata }: Save, turn: Turn) {
        let queued =
            self.proposer.submit(set_group_metadata(&live.name, Some(group_metadata))).await;
        // Whoever is given a partition next must find the commits that were let in before.
        let commits = self.proposer.barrier();
        drop(turn);
        let outcome = async { queued?.await.and(commits.await) }.await;
        if let Err(error) = &outcome {
            tracing::warn!(group = ?live.name, %error, "cannot save a group's members");
        }
        live.advance(|group| group.saved(id, outcome.is_ok(), now()));
    }
}
