//! What a node does a few times a second: report, purge its logs, and look at the leaders.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};

use crate::coordinator::Coordinator;
use crate::custody::Custody;
use crate::ids::MemberId;
use crate::leaders::{Leaders, Memory};
use crate::loans::Loans;
use crate::messages::Request;
use crate::options::Limits;
use crate::pace::{PATIENCE, ROUND};
use crate::placement::Placement;
use crate::raft::{RaftShard, Types};
use crate::readiness::Readiness;
use crate::report::{News, Report, ShardReport, Time};
use crate::shards::RaftShards;
use crate::wire::Just;

/// The coordinator's time is taken only from an answer that came this quickly.
const TIME_IS_FRESH_FOR: Duration = Duration::from_millis(500);

/// Runs the rounds.
pub(crate) struct Upkeep {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) readiness: Arc<Readiness>,
    pub(crate) coordinator: Arc<Coordinator>,
    pub(crate) custody: Arc<Custody>,
    pub(crate) leaders: Leaders,
    pub(crate) loans: Arc<Loans>,
    pub(crate) limits: Limits,
}

impl Upkeep {
    pub(crate) async fn run(self: Arc<Self>) {
        let (mut listeners, mut listening) = (JoinSet::new(), BTreeMap::new());
        let mut memories = Vec::from_iter(self.shards.all().iter().map(|_| Memory::default()));
        while self.shards.store().check_running().is_ok() {
            let placement = self.shards.nodes.placement();
            if let Err(why) = placement.check_known(self.shards.nodes.report.read().known_version) {
                return drop(self.shards.store().fail(why));
            }
            for (_, listener) in listening.extract_if(.., |it, _| placement.former.contains(it)) {
                AbortHandle::abort(&listener);
            }
            while listeners.try_join_next().is_some() {}
            placement
                .former
                .iter()
                .filter(|it| self.shards.are_done_with(**it))
                .for_each(|it| self.shards.nodes.peers.forget(*it));
            self.loans.end_unused();
            for &member in
                placement.members.keys().filter(|member| **member != self.shards.nodes.me)
            {
                listening
                    .entry(member)
                    .or_insert_with(|| listeners.spawn(self.clone().listen_to(member)));
            }
            self.renew_report().await;
            for (raft_shard, memory) in self.shards.all().iter().zip(&mut memories) {
                if let Err(error) = self.tend(raft_shard, &placement, memory).await {
                    self.shards
                        .store()
                        .fail(format!("shard {} has stopped: {error}", raft_shard.id.0));
                }
            }
            sleep(ROUND).await;
        }
    }

    async fn listen_to(self: Arc<Self>, member: MemberId) {
        loop {
            let asked_at = Instant::now();
            let answer = self.shards.nodes.peers.ask(member, &Request::Report {}, Vec::new()).await;
            let news = answer.map(|(news, _): (Just<Option<News>>, _)| news.value);
            if let Ok(Some(News { is_dismissal: true, .. })) = news {
                self.readiness.dismiss();
            }
            if let Ok(Some(News { time: Some(Time { at, step_ms, uptime }), .. })) = news
                && asked_at.elapsed() < TIME_IS_FRESH_FOR
            {
                self.shards.store().timekeeper().follow(at, step_ms, uptime);
            }
            self.shards.nodes.peers.note(member, news.map(|it| it.map(|it| it.report)));
            sleep(ROUND).await;
        }
    }

    async fn renew_report(&self) {
        let (store, replica) = (self.shards.store(), self.shards.replica.clone());
        let has_space = store.environment().blocking(move || replica.store().has_space());
        let has_space = timeout(PATIENCE, has_space).await;
        if has_space.is_err() && !self.readiness.is_stuck.load(Relaxed) {
            tracing::error!("this node is not ready, since work on its disk does not get done");
        }
        self.readiness.is_stuck.store(has_space.is_err(), Relaxed);
        let is_disk_full = has_space == Ok(false);
        let describe = |raft_shard: &RaftShard| ShardReport {
            applied: raft_shard.applied(),
            is_leading: raft_shard.is_leading(),
            wants_records: raft_shard.applier.wants_records.try_read().is_ok_and(|it| *it),
            is_whole: raft_shard.is_whole() && raft_shard.copier.progress().is_none(),
            copied_bytes: raft_shard.copier.progress(),
            is_far_behind: raft_shard.copier.is_far_behind(),
        };
        let last = self.shards.nodes.report.read().clone();
        let report = Report {
            is_ready: self.readiness.is_ready(),
            is_disk_full,
            is_coordinating: self.coordinator.log().is_ok(),
            is_stopping: self.readiness.is_stopping.load(Relaxed),
            damaged_partitions: self.custody.damaged_partitions.load(Relaxed),
            mended_partitions: self.custody.mended_partitions.load(Relaxed),
            shards_in_doubt: self.shards.all().iter().filter(|it| !it.doubt.is_resolved()).count()
                as u64,
            log_bytes: self.shards.replica.log_bytes(),
            shards: self.shards.all().iter().map(describe).collect(),
            ..Report::clone(&last)
        };
        *self.shards.nodes.report.write() = Arc::new(report);

        self.shards.look_for_full_disks();
    }

    async fn tend(
        &self,
        raft_shard: &RaftShard,
        placement: &Placement,
        memory: &mut Memory,
    ) -> Result<(), Fatal<Types>> {
        raft_shard.raft.metrics().borrow_watched().running_state.clone()?;
        let (shard, trigger) = (raft_shard.id, raft_shard.raft.trigger());
        let applied = |member| self.shards.nodes.report_of(member)?.shard(shard).applied;
        self.readiness
            .lag(shard)
            .note(raft_shard.applied(), raft_shard.members().into_iter().filter_map(applied).max());
        let unneeded = raft_shard.members().into_iter().map(applied).min().flatten();
        if let Some(index) =
            self.shards.replica.purgeable(shard, unneeded, self.limits.journal_cap_bytes)
        {
            // Raft purges only as far as its last snapshot, so a purge follows a round behind.
            trigger.purge_log(index).await?;
            trigger.snapshot().await?;
        }
        raft_shard.copier.tidy_up().await;

        self.leaders.tend_leader(raft_shard, placement, memory).await
    }
}
