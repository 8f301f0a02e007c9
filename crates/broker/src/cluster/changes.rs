//! Changing a running cluster. The admin begins a change, and the nodes carry it through by themselves.

use std::num::NonZeroU64;

use lowwater_cluster::{ChangeError, Cluster};

use crate::{Broker, Error, NodeId};

impl From<ChangeError> for Error {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::NoSuchNode(_) => Self::NodeNotFound(error),
            ChangeError::Store(error) => error.into(),
            refusal => Self::ChangeRefused(refusal),
        }
    }
}

impl Broker {
    fn cluster_to_change(&self) -> Result<&Cluster, Error> {
        self.authorize_admin()?;
        Ok(self.cluster().ok_or(ChangeError::NoCluster)?)
    }

    /// On the coordinator: begins to move a node's shards to the others, whether it runs or not.
    /// Each node copies at most `copy_rate` bytes a second. [`Self::cluster_status`] shows the rest.
    pub async fn remove_node(
        &self,
        node: NodeId,
        copy_rate: Option<NonZeroU64>,
    ) -> Result<(), Error> {
        Ok(self.cluster_to_change()?.remove(node, copy_rate).await?)
    }

    /// Likewise begins to even out replicas and leaders.
    pub async fn rebalance(&self, copy_rate: Option<NonZeroU64>) -> Result<(), Error> {
        Ok(self.cluster_to_change()?.rebalance(copy_rate).await?)
    }

    /// Hands what this node leads to others. It goes before [`Self::stop_waiting`] in a shutdown.
    /// Only the admin's handle, or an unrestricted one, has this effect.
    pub async fn hand_over(&self) {
        if let Ok(cluster) = self.cluster_to_change() {
            cluster.hand_over().await;
        }
    }

    /// Resolves when this node has been removed from its cluster, and should be closed.
    pub async fn removed(&self) {
        match self.cluster() {
            Some(cluster) => cluster.removed().await,
            None => std::future::pending().await,
        }
    }
}
