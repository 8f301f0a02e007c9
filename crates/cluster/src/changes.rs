//! Changing the placement, which is for the coordinator: a node comes or goes, or shards move.

use std::num::NonZeroU64;
use std::sync::Arc;

use lowwater_state::{Command, ShardId};
use lowwater_store::{ShardLog, StoreError};
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::coordinator::Coordinator;
use crate::error::ChangeError;
use crate::ids::{MemberId, NodeId};
use crate::pace::{PATIENCE, ROUND};
use crate::placement::{Placement, REPLICAS};
use crate::shards::RaftShards;
use crate::wire;

/// Rewrites the placement.
pub(crate) struct Planner {
    pub(crate) shards: Arc<RaftShards>,
    coordinator: Arc<Coordinator>,
    turn: Mutex<()>,
}

impl Planner {
    pub(crate) fn new(shards: Arc<RaftShards>, coordinator: Arc<Coordinator>) -> Self {
        Self { shards, coordinator, turn: Mutex::default() }
    }

    /// Edits the latest placement, and returns it once it is committed.
    pub(crate) async fn change<E: From<StoreError>>(
        &self,
        edit: impl FnOnce(&mut Placement) -> Result<(), E>,
    ) -> Result<Placement, E> {
        let (_turn, log) = (self.turn.lock().await, self.coordinator.log()?);
        // The last change may still be on its way, if its caller has gone.
        log.barrier().await?;
        let before = self.shards.nodes.placement();
        let mut placement = Placement::clone(&before);

        edit(&mut placement)?;
        if placement != *before {
            let command = Command::SetPlacement { encoded: wire::to_bytes(&placement) };
            _ = log.proposer().propose(ShardId::METADATA, command).await?;
        }
        Ok(placement)
    }

    fn shard_sizes(&self) -> Vec<u64> {
        ShardId::all().map(|shard| self.shards.nodes.bytes_of(shard)).collect()
    }

    /// Notes where nodes have moved, for those that cannot reach them. Forgets the nodes that have
    /// been drained and have stopped, and the limit of a change that is done. Raises the version.
    async fn update_placement(&self) -> Result<(), StoreError> {
        let has_left =
            |member: &MemberId| !self.shards.nodes.is_up(*member) && !self.shards.count_on(*member);
        let update = |placement: &mut Placement| {
            for (member, address) in
                placement.members.iter_mut().filter(|(it, _)| self.shards.nodes.is_up(**it))
            {
                self.shards
                    .nodes
                    .peers
                    .address(member.node())
                    .into_iter()
                    .for_each(|known| *address = known);
            }
            let left = Vec::from_iter(placement.leaving.iter().copied().filter(has_left));
            left.into_iter().for_each(|member| placement.forget(member));
            if placement.copy_rate.is_some()
                && self.shards.all().iter().all(|it| it.is_placed_by(placement))
            {
                placement.copy_rate = None;
            }
            placement.raise_version(|it| self.shards.nodes.live(it, |it| it.known_version));
            Ok(())
        };
        self.change(update).await.map(drop)
    }

    pub(crate) async fn keep_current(self: Arc<Self>) {
        loop {
            // It fails on all but the coordinator, which tries again in the next round.
            _ = timeout(PATIENCE, self.update_placement()).await;
            sleep(ROUND).await;
        }
    }

    /// On the coordinator: begins to move a node's shards to the others. Once none counts on it, it stops,
    /// and is forgotten. Each node copies at most `copy_rate` bytes a second.
    pub(crate) async fn remove(
        &self,
        id: NodeId,
        copy_rate: Option<NonZeroU64>,
    ) -> Result<(), ChangeError> {
        let node = &self.shards.nodes;
        let drain = |placement: &mut Placement| {
            let Some(member) = placement.member_of(id) else {
                let is_done = placement.former.iter().any(|member| member.node() == id);
                return if is_done { Ok(()) } else { Err(ChangeError::NoSuchNode(id)) };
            };
            let others = Vec::from_iter(placement.staying().filter(|it| *it != member));
            let down = Vec::from_iter(others.iter().filter(|it| !node.is_up(**it)));
            if others.is_empty() {
                return Err(ChangeError::LastNode(id));
            } else if 2 * down.len() >= others.len() {
                return Err(ChangeError::OutOfReach(down[0].node()));
            } else if others.len() < REPLICAS
                && node.is_up(member)
                && let Some(damaged) = others.iter().find(|it| node.has_damage(**it))
            {
                return Err(ChangeError::Damaged(damaged.node()));
            }
            placement.drain(member, &self.shard_sizes(), |it| node.is_up(it));
            placement.copy_rate = copy_rate;
            tracing::info!(node = id, "removing a node");
            Ok(())
        };
        self.change(drain).await.map(drop)
    }

    /// On the coordinator: begins to even out replicas and leaders, within `copy_rate` likewise.
    pub(crate) async fn rebalance(&self, copy_rate: Option<NonZeroU64>) -> Result<(), ChangeError> {
        let node = &self.shards.nodes;
        let rebalance = |placement: &mut Placement| {
            if let Some(down) = placement.staying().find(|it| !node.is_up(*it)) {
                return Err(ChangeError::OutOfReach(down.node()));
            }
            placement.rebalance(&self.shard_sizes());
            placement.copy_rate = copy_rate;
            Ok(())
        };
        self.change(rebalance).await.map(drop)
    }
}
