//! What one node's broker asks of another's. The asker has checked its user's grants.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use lowwater_cluster::wire::{self, Just};
use lowwater_cluster::{NodeId, Recipient};
use lowwater_partition::{PartitionId, TopicId};
use lowwater_retention::Missed;
use lowwater_store::StoreError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::Error;

use crate::topology::Topology;

/// A node that takes longer to hear of a change is behind, and its reads catch up by themselves.
const ANNOUNCE_WITHIN: Duration = Duration::from_secs(1);

/// As in all messages between nodes, fields go by name, so that a later release can add one.
#[derive(Serialize, Deserialize)]
pub(crate) enum Errand {
    /// Show clients what has changed.
    Refresh {},
    /// For the coordinator.
    CreateTopic {
        name: String,
    },
    /// For the coordinator.
    ReportCompaction {
        partition: PartitionId,
        removed: Missed,
    },
    /// For a replica.
    Search {
        partition: PartitionId,
        search: Search,
    },
    Compact {
        topic: TopicId,
    },
}

/// What is asked of one partition of a table, here or at a replica.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Search {
    Key(Bytes),
    Range { from: Bytes, prefix: Bytes, limit: usize },
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, StoreError> {
    let unreadable =
        |fault| StoreError::Unavailable(format!("another node's message {fault}").into());
    wire::from_bytes(bytes).map_err(unreadable)
}

pub(crate) fn not_coordinating() -> StoreError {
    StoreError::Unavailable("this node does not coordinate its cluster".into())
}

/// Sends errands.
#[derive(Clone)]
pub(crate) struct Errands(pub(crate) Arc<dyn Topology>);

impl Errands {
    pub(crate) async fn send<T: DeserializeOwned>(
        &self,
        to: Recipient,
        errand: &Errand,
    ) -> Result<T, Error> {
        let Just { value } = decode(&self.0.send_errand(to, wire::to_bytes(errand)).await?)?;
        Ok(value)
    }

    /// The coordinator, if that is another node.
    pub(crate) fn other_coordinator(&self) -> Option<NodeId> {
        self.0.coordinator_id().filter(|node| *node != self.0.node_id())
    }

    /// Returns once the other nodes that are within reach have run it.
    pub(crate) async fn send_to_all(&self, errand: Errand) -> Result<(), Error> {
        let nodes = self.0.ready_peers().into_iter();
        join_all(nodes.map(|node| self.send::<()>(Recipient::Node(node), &errand)))
            .await
            .into_iter()
            .collect()
    }

    /// Has the other nodes show a change to topics or users, so that a client that is told of it
    /// may go on at any of them.
    pub(crate) async fn announce(&self) {
        _ = timeout(ANNOUNCE_WITHIN, self.send_to_all(Errand::Refresh {})).await;
    }
}

pub(crate) fn answer(value: impl Serialize) -> Bytes {
    wire::to_bytes(&Just { value })
}
