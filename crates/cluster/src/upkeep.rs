//! What a node does a few times a second: report, purge its logs, and even out the leaders.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lowwater_store::ShardId;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::group::Group;
use crate::ids::MemberId;
use crate::node::Node;
use crate::placement::Placement;
use crate::raft::Types;
use crate::report::{Report, ShardReport};
use crate::wire::Request;

const ROUND: Duration = Duration::from_millis(250);
/// A node leads again only once it has been within reach this long, and is asked no more often.
const SETTLE_FOR: Duration = Duration::from_secs(3);
/// With no more entries than this on their way to it, a node can take over at once.
const CLOSE_BEHIND: u64 = 4;

/// What upkeep remembers of one shard.
#[derive(Default)]
struct Memory {
    leader: Option<(MemberId, u64)>,
    handed_over_at: Option<Instant>,
    has_stood: bool,
}

impl Node {
    pub(crate) async fn keep_up(self: Arc<Self>) {
        let (mut listeners, mut listening) = (JoinSet::new(), BTreeMap::new());
        let mut memories = Vec::from_iter(self.groups().iter().map(|_| Memory::default()));
        while self.replica.store().check_running().is_ok() {
            let placement = self.placement();
            for &member in placement.members.keys().filter(|member| **member != self.me) {
                listening
                    .entry(member)
                    .or_insert_with(|| listeners.spawn(self.clone().listen_to(member)));
            }
            self.renew_report(&placement).await;
            for (group, memory) in self.groups().iter().zip(&mut memories) {
                if let Err(error) = self.tend(group, &placement, memory).await {
                    self.replica.fail(format!("shard {} has stopped: {error}", group.shard.0));
                }
            }
            sleep(ROUND).await;
        }
    }

    async fn listen_to(self: Arc<Self>, member: MemberId) {
        loop {
            let answer = self.peers.ask(&self, member, &Request::Report, Vec::new());
            self.peers.note(member, answer.await.map(|(report, _)| report));
            sleep(ROUND).await;
        }
    }

    /// Marks the node as one that has been up to date since its start.
    pub(crate) async fn catch_up_once(self: Arc<Self>) {
        let shards = Vec::from_iter(ShardId::all());
        while self.catch_up(&shards).await.is_err() {
            sleep(ROUND).await;
        }
        self.has_caught_up.store(true, Relaxed);
    }

    /// Whether every shard has a leader, and this node is not far behind on any.
    pub(crate) fn is_ready(&self) -> bool {
        let is_well = |group: &Group| self.recent_leader(group).is_some() && !group.is_far_behind();
        self.has_caught_up.load(Relaxed) && self.groups().iter().all(is_well)
    }

    async fn renew_report(&self, placement: &Placement) {
        let (store, replica) = (self.replica.store(), self.replica.clone());
        let is_disk_full = !store.environment().blocking(move || replica.has_space()).await;
        let describe = |group: &Group| ShardReport {
            applied: group.applied(),
            is_leading: group.is_leading(),
            wants_records: group.applier.wants_records.try_read().is_ok_and(|it| *it),
            is_whole: group.is_whole(),
            copied_bytes: group.applier.copier.progress(),
        };
        let is = |member, is_so: fn(&Report) -> bool| self.live(member, is_so) == Some(true);
        let is_served = placement.members.keys().any(|member| is(*member, |it| it.is_coordinating));
        let last = self.report.read().clone();
        let report = Report {
            is_ready: self.is_ready(),
            is_disk_full,
            is_coordinating: self.is_coordinating.load(Relaxed),
            served_at: if is_served { store.now() } else { last.served_at },
            log_bytes: self.replica.log_bytes(),
            shards: self.groups().iter().map(describe).collect(),
            ..Report::clone(&last)
        };
        *self.report.write() = Arc::new(report);

        let is_full =
            |group: &&Group| group.voters().into_iter().any(|it| is(it, |it| it.is_disk_full));
        let full = self.groups().iter().filter(is_full).fold(0, |bits, it| bits | 1 << it.shard.0);
        self.full_shards.store(full, Relaxed);
    }

    async fn tend(
        &self,
        group: &Group,
        placement: &Placement,
        memory: &mut Memory,
    ) -> Result<(), Fatal<Types>> {
        group.raft.metrics().borrow_watched().running_state.clone()?;
        let (shard, leader, trigger) = (group.shard, group.leader(), group.raft.trigger());
        if std::mem::replace(&mut memory.leader, leader) != leader
            && let Some((_, term)) = leader.filter(|(leader, _)| *leader == self.me)
        {
            tracing::info!(shard = shard.0, term, "this node leads a shard");
        }
        // Looking keeps it fresh.
        self.recent_leader(group);
        group.raft.runtime_config().elect(group.is_whole());

        let applied = |member| self.report_of(member)?.shard(shard).applied;
        let unneeded = group.members().into_iter().map(applied).min().flatten();
        if let Some(index) = self.replica.purgeable(shard, unneeded, self.limits.journal_cap_bytes)
        {
            // Raft purges only as far as its last snapshot, so a purge follows a round behind.
            trigger.purge_log(index).await?;
            trigger.snapshot().await?;
        }
        group.applier.copier.abandon_if_stale().await;

        let Some(preferred) = placement.leader(shard) else { return Ok(()) };
        if preferred == self.me && self.may_stand_early(group, memory) {
            memory.has_stood = true;
            trigger.elect(true).await?;
        } else if self.should_hand_over(group, preferred, memory) {
            memory.handed_over_at = Some(Instant::now());
            trigger.transfer_leader(preferred).await?;
        }
        Ok(())
    }

    /// At a start the preferred leader need not wait out a timeout. It stands only once, since each
    /// try would cut short the last.
    fn may_stand_early(&self, group: &Group, memory: &Memory) -> bool {
        let voters = group.voters();
        let present = voters.iter().filter(|voter| self.live(**voter, |_| ()).is_some());
        !memory.has_stood
            && !self.has_caught_up.load(Relaxed)
            && group.leader().is_none()
            && group.is_whole()
            && 2 * present.count() > voters.len()
    }

    /// The metadata shard stays where it is, since a new coordinator ends all leases.
    fn should_hand_over(&self, group: &Group, to: MemberId, memory: &Memory) -> bool {
        let has_settled = |since: Instant| since.elapsed() >= SETTLE_FOR;
        group.shard != ShardId::METADATA
            && to != self.me
            && group.is_leading()
            && memory.handed_over_at.is_none_or(has_settled)
            && self.peers.heard(to).steady_since.is_some_and(has_settled)
            && self.may_take_over(group, to)
    }

    fn may_take_over(&self, group: &Group, member: MemberId) -> bool {
        let is_fit = |report: &Report| report.is_ready && report.shard(group.shard).is_whole;
        self.peers.live(member, is_fit) == Some(true)
            && group.is_voter(member)
            && group.backlog_of(member).is_some_and(|entries| entries <= CLOSE_BEHIND)
    }
}
