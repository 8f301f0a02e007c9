//! One shard's Raft, as this node sees it: starting it, who leads, and asking the leader.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use lowwater_state::{ProposalBatch, ShardId};
use lowwater_store::StoreError;
use openraft::async_runtime::WatchReceiver;
use openraft::metrics::{RaftDataMetrics, RaftServerMetrics};
use openraft::type_config::alias::WatchReceiverOf;
use openraft::{Config, Instant as _, Raft, ReadPolicy, SnapshotPolicy};
use tokio::time::{Instant, sleep};

use super::client::{Followers, Network};
use super::log::Log;
use super::machine::Machine;
use super::types::{LogId, Runtime, Types};
use crate::applier::Applier;
use crate::copy::Copier;
use crate::doubt::Doubt;
use crate::error::unavailable;
use crate::ids::MemberId;
use crate::messages::Proposed;
use crate::nodes::Nodes;
use crate::placement::Placement;
use crate::replica::Replica;

const HEARTBEAT_MS: u64 = 200;

/// A follower stands for election after the longest of these, and then one drawn from them.
const ELECTION_MS: [u64; 2] = [500, 800];

/// A leader that no majority has answered for this long may have been replaced.
const LEASE: Duration = Duration::from_millis(ELECTION_MS[0] + ELECTION_MS[1]);

const RETRY_AFTER: Duration = Duration::from_millis(25);

fn config(may_lead: bool) -> Config {
    let [election_timeout_min, election_timeout_max] = ELECTION_MS;
    Config {
        heartbeat_interval: HEARTBEAT_MS,
        heartbeat_min_interval: Some(HEARTBEAT_MS),
        election_timeout_min,
        election_timeout_max,
        enable_elect: may_lead,
        enable_pre_vote: Some(true),
        // A leader that hears nobody falls silent, so that those who hear it can replace it.
        quorum_loss_probe_interval: Some(2 * election_timeout_max),
        // A leader sends entries before it has synced them, so after a crash it may lack its own.
        enable_leader_restore: Some(false),
        // Otherwise a follower's bad disk would make its leader panic.
        allow_log_reversion: Some(true),
        backoff: Some("50ms".into()),
        // The journal's size decides when a log is purged, and a snapshot costs nothing until sent.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 4096,
        ..Config::default()
    }
}

pub(crate) struct RaftShard {
    pub(crate) id: ShardId,
    pub(crate) raft: Raft<Types, Machine>,
    pub(crate) applier: Arc<Applier>,
    pub(crate) copier: Arc<Copier>,
    pub(crate) doubt: Doubt,
    followers: Arc<Followers>,
    me: MemberId,
    server: WatchReceiverOf<Types, RaftServerMetrics<Types>>,
    data: WatchReceiverOf<Types, RaftDataMetrics<Types>>,
}

impl RaftShard {
    pub(crate) async fn start(
        replica: &Arc<Replica>,
        nodes: &Arc<Nodes>,
        id: ShardId,
        is_in_doubt: bool,
    ) -> Result<Self, StoreError> {
        let (me, store, may_lead) =
            (nodes.me, replica.store(), replica.is_whole(id) && !is_in_doubt);
        let (applier, followers) = (Applier::new(replica.clone(), id), Arc::<Followers>::default());
        let copier = Copier::new(applier.clone());
        let start = async {
            let log = Log::open(replica.clone(), id, me)?.caught_up_with_state().await?;
            let config = config(may_lead).validate().map_err(io::Error::other)?;
            let network = Network { nodes: nodes.clone(), followers: followers.clone(), shard: id };
            let raft = Raft::new(me, Arc::new(config), network, log, Machine::new(copier.clone())?);
            Runtime::scope(store.random_id() as u64, raft).await.map_err(io::Error::other)
        };
        let raft =
            start.await.map_err(|it| store.fail(format!("shard {} cannot start: {it}", id.0)))?;
        let (server, data, doubt) =
            (raft.server_metrics(), raft.data_metrics(), Doubt::new(is_in_doubt));
        _ = followers.server.set(server.clone());
        Ok(Self { id, raft, applier, copier, doubt, followers, me, server, data })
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
        self.applier.replica.is_whole(self.id) && self.doubt.is_resolved()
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

    /// Whether its voters are those that are to keep it.
    pub(crate) fn is_placed_by(&self, placement: &Placement) -> bool {
        let (voters, replicas) = (self.voters(), placement.replicas(self.id));
        voters.len() == replicas.len() && replicas.iter().all(|it| voters.contains(it))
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
        self.followers.asked_at.lock().insert(member, Instant::now());
        self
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

    /// On the leader: returns once a batch is committed.
    pub(crate) async fn propose_here(&self, batch: ProposalBatch) -> Result<Proposed, StoreError> {
        if batch.has_records() {
            self.applier.replica.store().wait_for_room().await?;
        }
        let written = self.raft.client_write(batch).await;
        written.map(|_| Proposed::Committed {}).map_err(|error| unavailable(error.to_string()))
    }

    /// As [`Self::propose_here`], for another node's batch, which may be refused for good.
    pub(crate) async fn propose_for_peer(
        &self,
        batch: ProposalBatch,
    ) -> Result<Proposed, StoreError> {
        // An entry that cannot be applied would stop every node, and again at each start.
        let _kept = match batch.checked_commands() {
            Ok(commands) => self.applier.keep(batch.tag(), commands),
            Err(why) => return Ok(Proposed::Refused { why }),
        };
        self.propose_here(batch).await
    }

    /// On the leader: an index that covers all that was acknowledged, once a majority confirms.
    pub(crate) async fn read_index_here(&self) -> Result<u64, StoreError> {
        let confirmed = self.raft.get_read_log_id(ReadPolicy::ReadIndex).await;
        confirmed.map(|(id, _)| id.index()).map_err(|error| unavailable(error.to_string()))
    }
}
