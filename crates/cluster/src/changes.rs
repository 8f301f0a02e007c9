//! Changing the placement, which is for the coordinator: a node comes or goes, or shards move.

use std::num::NonZeroU64;
use std::sync::Arc;

use lowwater_store::{Command, Proposal, ShardId, StoreError};
use tokio::time::{sleep, timeout};

use crate::catch_up::PATIENCE;
use crate::ids::MemberId;
use crate::node::Node;
use crate::placement::{Placement, REPLICAS};
use crate::upkeep::ROUND;
use crate::{Cluster, NodeId, wire};

/// Why the cluster was left as it is.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ChangeError {
    #[error(
        "this broker is in no cluster; start it with --node-id to make it the first node of one"
    )]
    NoCluster,
    #[error("there is no node {0} in the cluster; see `lowwater cluster status`")]
    NoSuchNode(NodeId),
    #[error("node {0} is the last that holds the data; add another with `serve --join` first")]
    LastNode(NodeId),
    #[error(
        "node {0} is out of reach; start it again, or take it out first with `lowwater cluster remove {0}`"
    )]
    OutOfReach(NodeId),
    #[error(
        "node {0} has damaged segments, and this would leave fewer copies to replace them from; \
         wait until `lowwater cluster status` shows them mended, or add a node first"
    )]
    Damaged(NodeId),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Node {
    /// Edits the latest placement, and returns it once it is committed.
    pub(crate) async fn change<E: From<StoreError>>(
        &self,
        edit: impl FnOnce(&mut Placement) -> Result<(), E>,
    ) -> Result<Placement, E> {
        let (_turn, tenure) = (self.change_turn.lock().await, self.tenure()?);
        // The last change may still be on its way, if its caller has gone.
        tenure.barrier().await?;
        let before = self.placement();
        let mut placement = Placement::clone(&before);

        edit(&mut placement)?;
        if placement != *before {
            let command = Command::SetPlacement { encoded: wire::to_bytes(&placement) };
            tenure.submit(vec![Proposal::new(ShardId::METADATA, command)]).await?.await?;
        }
        Ok(placement)
    }

    fn shard_sizes(&self) -> Vec<u64> {
        ShardId::all().map(|shard| self.bytes_of(shard)).collect()
    }

    /// Notes where nodes have moved, for those that cannot reach them. Forgets the nodes that have
    /// been drained and have stopped, and the limit of a change that is done. Raises the version.
    async fn update_placement(&self) -> Result<(), StoreError> {
        let has_left = |member: &MemberId| {
            !self.is_up(*member) && !self.groups().iter().any(|group| group.may_count_on(*member))
        };
        let update = |placement: &mut Placement| {
            for (member, address) in placement.members.iter_mut().filter(|(it, _)| self.is_up(**it))
            {
                self.peers.address(member.node()).into_iter().for_each(|known| *address = known);
            }
            let left = Vec::from_iter(placement.leaving.iter().copied().filter(has_left));
            left.into_iter().for_each(|member| placement.forget(member));
            if placement.copy_rate.is_some()
                && self.groups().iter().all(|it| it.is_placed_by(placement))
            {
                placement.copy_rate = None;
            }
            self.raise_version(placement);
            Ok(())
        };
        self.change(update).await.map(drop)
    }

    pub(crate) async fn keep_placement_current(self: Arc<Self>) {
        loop {
            // It fails on all but the coordinator, which tries again in the next round.
            _ = timeout(PATIENCE, self.update_placement()).await;
            sleep(ROUND).await;
        }
    }
}

impl Cluster {
    /// On the coordinator: begins to move a node's shards to the others. Once none counts on it, it stops,
    /// and is forgotten. Each node copies at most `copy_rate` bytes a second.
    pub async fn remove(
        &self,
        id: NodeId,
        copy_rate: Option<NonZeroU64>,
    ) -> Result<(), ChangeError> {
        let node = &self.node;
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
            placement.drain(member, &node.shard_sizes(), |it| node.is_up(it));
            placement.copy_rate = copy_rate;
            tracing::info!(node = id, "removing a node");
            Ok(())
        };
        node.change(drain).await.map(drop)
    }

    /// On the coordinator: begins to even out replicas and leaders, within `copy_rate` likewise.
    pub async fn rebalance(&self, copy_rate: Option<NonZeroU64>) -> Result<(), ChangeError> {
        let node = &self.node;
        let rebalance = |placement: &mut Placement| {
            if let Some(down) = placement.staying().find(|it| !node.is_up(*it)) {
                return Err(ChangeError::OutOfReach(down.node()));
            }
            placement.rebalance(&node.shard_sizes());
            placement.copy_rate = copy_rate;
            Ok(())
        };
        node.change(rebalance).await.map(drop)
    }
}
