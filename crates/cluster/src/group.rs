//! One shard's Raft group, as this node sees it: who leads, and asking the leader.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lowwater_store::replica::Parcel;
use lowwater_store::{ShardId, StoreError};
use openraft::async_runtime::WatchReceiver;
use openraft::metrics::{RaftDataMetrics, RaftServerMetrics};
use openraft::type_config::alias::WatchReceiverOf;
use openraft::{Instant as _, ReadPolicy};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::catch_up::ReadRounds;
use crate::doubt::Doubt;
use crate::ids::MemberId;
use crate::node::Node;
use crate::placement::Placement;
use crate::raft::{self, Applier, LEASE, LogId, Raft, Types};
use crate::readiness::Lag;
use crate::unavailable;
use crate::wire::Proposed;

const RETRY_AFTER: Duration = Duration::from_millis(25);
/// A node that has proposed or read is taken to wait for commits this long.
const WAITS_FOR: Duration = Duration::from_millis(250);
/// News of a handover takes a report or two.
const HANDOVER_GRACE: Duration = Duration::from_secs(1);

pub(crate) struct Group {
    pub(crate) shard: ShardId,
    pub(crate) raft: Raft,
    pub(crate) applier: Arc<Applier>,
    pub(crate) reads: ReadRounds,
    pub(crate) lag: Lag,
    pub(crate) doubt: Doubt,
    /// The working leader that it was last found with, and when.
    led: Mutex<Option<(MemberId, Instant)>>,
    /// On the leader: when each other node last proposed or read.
    asked_at: Mutex<BTreeMap<MemberId, Instant>>,
    me: MemberId,
    server: WatchReceiverOf<Types, RaftServerMetrics<Types>>,
    data: WatchReceiverOf<Types, RaftDataMetrics<Types>>,
}

impl Group {
    pub(crate) async fn start(
        node: &Arc<Node>,
        shard: ShardId,
        is_in_doubt: bool,
    ) -> Result<Self, StoreError> {
        let may_lead = node.replica.is_whole(shard) && !is_in_doubt;
        let applier = Applier::new(node.replica.clone(), shard);
        let raft = raft::start(node, shard, applier.clone(), may_lead).await?;
        let (server, data) = (raft.server_metrics(), raft.data_metrics());
        Ok(Self {
            shard,
            raft,
            applier,
            reads: ReadRounds::default(),
            lag: Lag::default(),
            doubt: Doubt::new(is_in_doubt),
            led: Mutex::default(),
            asked_at: Mutex::default(),
            me: node.me,
            server,
            data,
        })
    }

    /// The last leader that this node knows of, and its term. It may be gone.
    pub(crate) fn leader(&self) -> Option<(MemberId, u64)> {
        let server = self.server.borrow_watched();
        Some((server.current_leader?, server.vote.leader_id.term))
    }

    pub(crate) fn term(&self) -> u64 {
        self.server.borrow_watched().vote.leader_id.term
    }

    /// Whether this node leads, and a majority has answered it within a lease.
    pub(crate) fn is_leading(&self) -> bool {
        let answered_at = || self.data.borrow_watched().last_quorum_acked;
        self.leader().is_some_and(|(leader, _)| leader == self.me)
            && (answered_at().is_some_and(|at| at.elapsed() < LEASE) || self.voters() == [self.me])
    }

    /// Whether it has all the records, and all entries that it has acknowledged. Only then may it lead.
    pub(crate) fn is_whole(&self) -> bool {
        self.applier.replica.is_whole(self.shard) && self.doubt.is_settled()
    }

    pub(crate) fn applied(&self) -> Option<u64> {
        *self.applier.applied.borrow()
    }

    pub(crate) fn is_voter(&self, member: MemberId) -> bool {
        self.server.borrow_watched().membership_config.voter_ids().any(|voter| voter == member)
    }

    /// Whether a member votes, or would again if the last change of members were not committed.
    pub(crate) fn may_count_on(&self, member: MemberId) -> bool {
        let server = self.server.borrow_watched();
        let mut voters = server
            .membership_config
            .voter_ids()
            .chain(server.committed_membership_config.voter_ids());
        voters.any(|voter| voter == member)
    }

    /// Whether its voters are those that are to hold it.
    pub(crate) fn is_placed_by(&self, placement: &Placement) -> bool {
        let (voters, holders) = (self.voters(), placement.holders(self.shard));
        voters.len() == holders.len() && holders.iter().all(|it| voters.contains(it))
    }

    /// The entry that gave it its members.
    pub(crate) fn membership_entry(&self) -> Option<LogId> {
        *self.server.borrow_watched().membership_config.log_id()
    }

    pub(crate) fn voters(&self) -> Vec<MemberId> {
        self.server.borrow_watched().membership_config.voter_ids().collect()
    }

    pub(crate) fn members(&self) -> Vec<MemberId> {
        self.server.borrow_watched().membership_config.nodes().map(|(member, _)| *member).collect()
    }

    /// On the leader: how many entries of its log a member is not known to have.
    pub(crate) fn backlog_of(&self, member: MemberId) -> Option<u64> {
        let data = self.data.borrow_watched();
        let matched = (*data.replication.as_ref()?.get(&member)?)?;
        Some(data.last_log?.index.saturating_sub(matched.index))
    }

    pub(crate) fn asked_by(&self, member: MemberId) -> &Self {
        self.asked_at.lock().insert(member, Instant::now());
        self
    }

    pub(crate) fn is_awaited_by(&self, member: MemberId) -> bool {
        self.asked_at.lock().get(&member).is_some_and(|at| at.elapsed() < WAITS_FOR)
    }

    /// Resolves at the next change of leader or term.
    pub(crate) fn next_change(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut server = self.server.clone();
        let state = |it: &RaftServerMetrics<Types>| (it.current_leader, it.vote);
        let before = state(&server.borrow_and_update());
        async move {
            // Each heartbeat changes the metrics too.
            while state(&server.borrow_and_update()) == before {
                if server.changed().await.is_err() {
                    std::future::pending().await
                }
            }
        }
    }

    /// Asks whoever leads, again and again, until one has answered.
    pub(crate) async fn ask_leader<T, F>(&self, ask: impl Fn(MemberId) -> F) -> T
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        loop {
            let change = self.next_change();
            let attempt = async {
                let Some((leader, _)) = self.leader() else { return std::future::pending().await };
                let answer = ask(leader).await;
                if answer.is_err() {
                    sleep(RETRY_AFTER).await;
                }
                answer
            };
            tokio::select! {
                biased;
                answer = attempt => if let Ok(answer) = answer { return answer },
                () = change => {}
            }
        }
    }

    /// On the leader: returns once a parcel is committed, or refused for good.
    pub(crate) async fn propose_here(&self, parcel: Parcel) -> Result<Proposed, StoreError> {
        // An entry that cannot be applied would stop every node, and again at each start.
        if let Err(why) = parcel.check() {
            return Ok(Proposed::Refused { why });
        }
        if parcel.has_records() {
            self.applier.replica.wait_for_room().await?;
        }
        let written = self.raft.client_write(parcel).await;
        written.map(|_| Proposed::Committed {}).map_err(|error| unavailable(error.to_string()))
    }

    /// On the leader: an index that covers all that was acknowledged, once a majority confirms.
    pub(crate) async fn read_index_here(&self) -> Result<u64, StoreError> {
        let confirmed = self.raft.get_read_log_id(ReadPolicy::ReadIndex).await;
        confirmed.map(|(id, _)| id.index()).map_err(|error| unavailable(error.to_string()))
    }
}

impl Node {
    /// A shard's leader, if that is within reach and has a majority.
    pub(crate) fn working_leader(&self, group: &Group) -> Option<MemberId> {
        let (leader, _) = group.leader()?;
        let reported = || self.peers.live(leader, |report| report.shard(group.shard).is_leading);
        let is_working = if leader == self.me { group.is_leading() } else { reported()? };
        is_working.then_some(leader)
    }

    /// As [`Self::working_leader`], or the one of a moment ago, so that a handover shows no gap.
    pub(crate) fn recent_leader(&self, group: &Group) -> Option<MemberId> {
        let (working, mut led) = (self.working_leader(group), group.led.lock());
        *led = working.map(|leader| (leader, Instant::now())).or(*led);
        led.filter(|(_, at)| at.elapsed() < HANDOVER_GRACE).map(|(leader, _)| leader)
    }
}

/// The error for a shard that this node cannot get an answer from.
pub(crate) fn leaderless(shard: ShardId) -> StoreError {
    unavailable(format!("shard {} has no leader with a majority that this node can reach", shard.0))
}
