//! Who leads: standing at a start, handing over to the one that is meant to, and before a stop.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use lowwater_state::ShardId;
use openraft::errors::Fatal;
use tokio::time::{Instant, sleep, timeout};

use crate::ids::MemberId;
use crate::pace::STEADY_FOR;
use crate::placement::Placement;
use crate::raft::{RaftShard, Types};
use crate::readiness::Readiness;
use crate::shards::RaftShards;

/// With no more entries than this on their way to it, a node can take over at once.
const CLOSE_BEHIND: u64 = 4;
/// After this a node stops all the same, and an election follows.
const HAND_OVER_WITHIN: Duration = Duration::from_secs(3);
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// What upkeep remembers of one shard's leaders.
#[derive(Default)]
pub(crate) struct Memory {
    leader: Option<(MemberId, u64)>,
    handed_over_at: Option<Instant>,
    has_stood: bool,
}

/// Moves the lead of shards to this node, and from it.
#[derive(Clone)]
pub(crate) struct Leaders {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) readiness: Arc<Readiness>,
}

impl Leaders {
    /// Hands all that this node leads to others, for good, and returns within a few seconds.
    pub(crate) async fn hand_over(&self) {
        self.readiness.is_stopping.store(true, Relaxed);
        let handed_over =
            join_all(self.shards.all().iter().map(|raft_shard| self.give_up_lead(raft_shard)));
        _ = timeout(HAND_OVER_WITHIN, handed_over).await;
    }

    pub(crate) async fn tend_leader(
        &self,
        raft_shard: &RaftShard,
        placement: &Placement,
        memory: &mut Memory,
    ) -> Result<(), Fatal<Types>> {
        let (shard, leader, trigger) =
            (raft_shard.id, raft_shard.leader(), raft_shard.raft.trigger());
        if std::mem::replace(&mut memory.leader, leader) != leader
            && let Some((_, term)) = leader.filter(|(leader, _)| *leader == self.shards.nodes.me)
        {
            tracing::info!(shard = shard.0, term, "this node leads a shard");
        }
        // Looking keeps it fresh.
        self.shards.recent_leader(raft_shard);
        let is_stopping = self.readiness.is_stopping.load(Relaxed);
        raft_shard.raft.runtime_config().elect(raft_shard.is_whole() && !is_stopping);

        let is_due = memory.handed_over_at.is_none_or(|at| at.elapsed() >= STEADY_FOR);
        if placement.leader(shard) == Some(self.shards.nodes.me)
            && self.may_stand_early(raft_shard, memory)
        {
            memory.has_stood = true;
            trigger.elect(true).await?;
        } else if is_due
            && !is_stopping
            && raft_shard.is_leading()
            && let Some(to) = self.due_to_lead(raft_shard, placement)
        {
            memory.handed_over_at = Some(Instant::now());
            trigger.transfer_leader(to).await?;
        }
        Ok(())
    }

    /// At a start the preferred leader need not wait out a timeout. It stands only once, since each
    /// try would cut short the last.
    fn may_stand_early(&self, raft_shard: &RaftShard, memory: &Memory) -> bool {
        let voters = raft_shard.voters();
        !memory.has_stood
            && !self.readiness.has_caught_up.load(Relaxed)
            && raft_shard.leader().is_none()
            && raft_shard.is_whole()
            && voters.contains(&self.shards.nodes.me)
            && 2 * voters.iter().filter(|voter| self.shards.nodes.is_up(**voter)).count()
                > voters.len()
    }

    /// Who should lead in this node's place. The metadata shard moves only if it must, since a new
    /// coordinator ends all leases.
    fn due_to_lead(&self, raft_shard: &RaftShard, placement: &Placement) -> Option<MemberId> {
        let replicas = placement.replicas(raft_shard.id);
        if !replicas.contains(&self.shards.nodes.me) {
            return self.successor(raft_shard, placement).filter(|it| replicas.contains(it));
        }
        let is_steady = |to| {
            self.shards
                .nodes
                .peers
                .heard(to)
                .steady_since
                .is_some_and(|it| it.elapsed() >= STEADY_FOR)
        };
        placement.leader(raft_shard.id).filter(|&to| {
            raft_shard.id != ShardId::METADATA
                && is_steady(to)
                && self.shards.nodes.peers.live(to, |it| it.is_ready) == Some(true)
                && self
                    .backlog_of_heir(raft_shard, to)
                    .is_some_and(|entries| entries <= CLOSE_BEHIND)
        })
    }

    /// How far behind another node is, if it could lead.
    fn backlog_of_heir(&self, raft_shard: &RaftShard, member: MemberId) -> Option<u64> {
        let is_staying = self.shards.nodes.peers.live(member, |it| !it.is_stopping) == Some(true);
        let may_lead = is_staying
            && raft_shard.is_voter(member)
            && self.shards.nodes.has_all_of(member, raft_shard.id);
        raft_shard.backlog_of(member).filter(|_| may_lead)
    }

    /// The best to take over. Those that are close behind take turns from shard to shard.
    fn successor(&self, raft_shard: &RaftShard, placement: &Placement) -> Option<MemberId> {
        let (replicas, mut voters) = (placement.replicas(raft_shard.id), raft_shard.voters());
        let turn = usize::from(raft_shard.id.0).checked_rem(voters.len())?;
        voters.rotate_left(turn);
        let rank = |it: MemberId| {
            let backlog = self.backlog_of_heir(raft_shard, it)?.max(CLOSE_BEHIND);
            Some(((!replicas.contains(&it), backlog, replicas.first() != Some(&it)), it))
        };
        voters.into_iter().filter_map(rank).min_by_key(|(rank, _)| *rank).map(|(_, it)| it)
    }

    async fn give_up_lead(&self, raft_shard: &RaftShard) {
        raft_shard.raft.runtime_config().elect(false);
        while raft_shard.is_leading()
            && let Some(to) = self.successor(raft_shard, &self.shards.nodes.placement())
        {
            _ = raft_shard.raft.trigger().transfer_leader(to).await;
            // A client that this node turns away must be told where to go.
            let is_taken_over =
                || raft_shard.leader().is_some_and(|(leader, _)| leader != self.shards.nodes.me);
            let taken_over = async {
                while !is_taken_over() {
                    sleep(LOOK_EVERY).await;
                }
            };
            _ = timeout(ASK_AGAIN_AFTER, taken_over).await;
        }
    }
}
