//! What a node does a few times a second: report, purge its logs, and look at the leaders.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lowwater_store::ShardId;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep};

use crate::group::Group;
use crate::ids::MemberId;
use crate::leaders::Memory;
use crate::node::Node;
use crate::placement::Placement;
use crate::raft::Types;
use crate::report::{Report, ShardReport};
use crate::wire::Request;

pub(crate) const ROUND: Duration = Duration::from_millis(250);
/// How long a state must have lasted before a lead or a shard's records are given up for it.
pub(crate) const SETTLE_FOR: Duration = Duration::from_secs(3);
/// The coordinator's time is taken only from an answer that came this quickly.
const TIME_IS_FRESH_FOR: Duration = Duration::from_millis(500);

impl Node {
    pub(crate) async fn keep_up(self: Arc<Self>) {
        let (mut listeners, mut listening) = (JoinSet::new(), BTreeMap::new());
        let mut memories = Vec::from_iter(self.groups().iter().map(|_| Memory::default()));
        while self.replica.store().check_running().is_ok() {
            let placement = self.placement();
            for (_, listener) in listening.extract_if(.., |it, _| placement.former.contains(it)) {
                AbortHandle::abort(&listener);
            }
            while listeners.try_join_next().is_some() {}
            placement
                .former
                .iter()
                .filter(|it| self.is_done_with(**it))
                .for_each(|it| self.peers.forget(*it));
            self.loans.end_unused();
            for &member in placement.members.keys().filter(|member| **member != self.me) {
                listening
                    .entry(member)
                    .or_insert_with(|| listeners.spawn(self.clone().listen_to(member)));
            }
            self.renew_report().await;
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
            let asked_at = Instant::now();
            let answer = self.peers.ask(&self, member, &Request::Report, Vec::new());
            let answer = answer.await.map(|(answer, _)| answer);
            if let Ok((_, true, _)) = answer {
                self.dismiss();
            }
            if let Ok((_, _, Some((at, step_ms, uptime)))) = answer
                && asked_at.elapsed() < TIME_IS_FRESH_FOR
            {
                self.replica.store().timekeeper().follow(at, step_ms, uptime);
            }
            self.peers.note(member, answer.map(|(report, ..)| report));
            sleep(ROUND).await;
        }
    }

    /// Marks the node as one that has been up to date since its start. If it makes up for a replica
    /// that is lacking, it is ready only once it votes: until then the next node must not be stopped.
    pub(crate) async fn catch_up_once(self: Arc<Self>) {
        let shards = Vec::from_iter(ShardId::all());
        while self.catch_up(&shards).await.is_err() {
            sleep(ROUND).await;
        }
        self.has_caught_up.store(true, Relaxed);
        if let Some(contrast) = self.contrast_with(&self.request) {
            tracing::warn!(
                "this node has {contrast}. The cluster keeps what it has until every node asks for the same change"
            );
        }
        let is_missed = |group: &Group| {
            let (placement, mut voters) = (self.placement(), group.voters());
            let holders = placement.holders(group.shard);
            voters.retain(|voter| !placement.former.contains(voter));
            holders.contains(&self.me) && !voters.contains(&self.me) && voters.len() < holders.len()
        };
        while self.groups().iter().any(is_missed) {
            sleep(ROUND).await;
        }
        self.has_arrived.store(true, Relaxed);
    }

    /// Whether every shard has a leader, and this node is far behind on none.
    pub(crate) fn is_ready(&self) -> bool {
        let is_well = |group: &Group| {
            self.recent_leader(group).is_some() && !group.applier.copier.is_far_behind()
        };
        self.has_arrived.load(Relaxed) && self.groups().iter().all(is_well)
    }

    async fn renew_report(&self) {
        let (store, replica) = (self.replica.store(), self.replica.clone());
        let is_disk_full = !store.environment().blocking(move || replica.has_space()).await;
        let describe = |group: &Group| ShardReport {
            applied: group.applied(),
            is_leading: group.is_leading(),
            wants_records: group.applier.wants_records.try_read().is_ok_and(|it| *it),
            is_whole: group.is_whole() && group.applier.copier.progress().is_none(),
            copied_bytes: group.applier.copier.progress(),
            is_far_behind: group.applier.copier.is_far_behind(),
        };
        let is = |member, is_so: fn(&Report) -> bool| self.live(member, is_so) == Some(true);
        let last = self.report.read().clone();
        let report = Report {
            is_ready: self.is_ready(),
            is_disk_full,
            is_coordinating: self.tenure().is_ok(),
            is_stopping: self.is_stopping.load(Relaxed),
            damaged_partitions: self.damaged_partitions.load(Relaxed),
            mended_partitions: self.mended_partitions.load(Relaxed),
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
        let (shard, trigger) = (group.shard, group.raft.trigger());
        let applied = |member| self.report_of(member)?.shard(shard).applied;
        let unneeded = group.members().into_iter().map(applied).min().flatten();
        if let Some(index) = self.replica.purgeable(shard, unneeded, self.limits.journal_cap_bytes)
        {
            // Raft purges only as far as its last snapshot, so a purge follows a round behind.
            trigger.purge_log(index).await?;
            trigger.snapshot().await?;
        }
        group.applier.tidy_up().await;

        self.tend_leader(group, placement, memory).await
    }
}
