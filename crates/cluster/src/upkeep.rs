//! What a node does a few times a second: report, purge its logs, and look at the leaders.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::Fatal;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};

use crate::catch_up::PATIENCE;
use crate::group::Group;
use crate::ids::MemberId;
use crate::leaders::Memory;
use crate::node::Node;
use crate::placement::Placement;
use crate::raft::Types;
use crate::report::{News, Report, ShardReport, Time};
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
            if let Err(why) = placement.check_known(self.known_version) {
                return drop(self.replica.fail(why));
            }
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

    pub(crate) fn news_for(&self, member: MemberId) -> News {
        let report = self.report.read().clone();
        News { report, is_dismissal: self.is_done_with(member), time: self.coordinators_time() }
    }

    async fn listen_to(self: Arc<Self>, member: MemberId) {
        loop {
            let asked_at = Instant::now();
            let answer = self.peers.ask(&self, member, &Request::Report {}, Vec::new()).await;
            let news = answer.map(|(news, _): (News, _)| news);
            if let Ok(News { is_dismissal: true, .. }) = news {
                self.dismiss();
            }
            if let Ok(News { time: Some(Time { at, step_ms, uptime }), .. }) = news
                && asked_at.elapsed() < TIME_IS_FRESH_FOR
            {
                self.replica.store().timekeeper().follow(at, step_ms, uptime);
            }
            self.peers.note(member, news.map(|it| it.report));
            sleep(ROUND).await;
        }
    }

    async fn renew_report(&self) {
        let (store, replica) = (self.replica.store(), self.replica.clone());
        let has_space = store.environment().blocking(move || replica.has_space());
        let has_space = timeout(PATIENCE, has_space).await;
        if has_space.is_err() && !self.is_stuck.load(Relaxed) {
            tracing::error!("this node is not ready, since work on its disk does not get done");
        }
        self.is_stuck.store(has_space.is_err(), Relaxed);
        let is_disk_full = has_space == Ok(false);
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
            shards_in_doubt: self.shards_in_doubt().count() as u64,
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
        group.lag.note(group.applied(), group.members().into_iter().filter_map(applied).max());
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
