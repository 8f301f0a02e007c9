//! What one node's broker asks of another's. The asker has checked its user's grants.

use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::join_all;
use lowwater_cluster::{Cluster, Recipient};
use lowwater_partition::{PartitionId, TopicId};
use lowwater_record::Offset;
use lowwater_retention::Missed;
use lowwater_store::StoreError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::office::not_coordinating;
use crate::retention::Eagerness;
use crate::tables::Search;
use crate::{Broker, Coordinator, Error, NodeId, Overrides, Scope, Topic};

/// A node that takes longer to hear of a change is behind, and its reads catch up by themselves.
const ANNOUNCE_WITHIN: Duration = Duration::from_secs(1);

/// As in all messages between nodes, fields go by name, so that a later release can add one.
#[derive(Serialize, Deserialize)]
enum Errand {
    Mirror {},
    /// For the coordinator.
    CreateTopic {
        name: String,
    },
    ReportCompaction {
        partition: PartitionId,
        removed: Missed,
    },
    /// For a holder.
    Search {
        partition: PartitionId,
        search: Search,
    },
    Compact {
        topic: TopicId,
    },
}

#[derive(Serialize, Deserialize)]
struct Reply<T> {
    value: T,
}

fn encode(value: &impl Serialize) -> Bytes {
    rmp_serde::to_vec_named(value).expect("every errand can be encoded into memory").into()
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    let unreadable = |error| format!("another node's message cannot be read ({error})").into();
    Ok(rmp_serde::from_slice(bytes).map_err(|error| StoreError::Unavailable(unreadable(error)))?)
}

impl Broker {
    async fn send<T: DeserializeOwned>(&self, to: Recipient, errand: &Errand) -> Result<T, Error> {
        let cluster = self.cluster().ok_or_else(not_coordinating)?;
        decode(&cluster.send_errand(to, encode(errand)).await?).map(|Reply { value }| value)
    }

    async fn send_to_all(&self, errand: Errand) -> Result<(), Error> {
        let nodes = self.cluster().map(Cluster::ready_peers).unwrap_or_default();
        let sent = nodes.into_iter().map(|node| self.send::<()>(Recipient::Node(node), &errand));
        join_all(sent).await.into_iter().collect()
    }

    /// Has the other nodes show a change to topics or users, so that a client that is told of it
    /// may go on at any of them.
    pub(crate) async fn announce(&self) {
        if self.cluster().is_some() {
            _ = timeout(ANNOUNCE_WITHIN, self.send_to_all(Errand::Mirror {})).await;
        }
    }

    pub(crate) async fn ask_to_create(&self, coordinator: NodeId, name: &str) -> Result<(), Error> {
        self.send::<()>(Recipient::Node(coordinator), &Errand::CreateTopic { name: name.into() })
            .await?;
        self.mirror().await;
        Ok(())
    }

    /// As [`Self::report_compaction`], on whichever node coordinates.
    pub(crate) async fn ask_to_report_compaction(
        &self,
        partition: PartitionId,
        removed: Missed,
    ) -> Result<bool, Error> {
        let other = self.coordinator_id().filter(|node| Some(*node) != self.node_id());
        let coordinator = Recipient::Node(other.ok_or_else(not_coordinating)?);
        self.send(coordinator, &Errand::ReportCompaction { partition, removed }).await
    }

    pub(crate) async fn ask_to_search(
        &self,
        topic: &Topic,
        partition: PartitionId,
        search: Search,
    ) -> Result<Vec<(Bytes, Offset)>, Error> {
        let holder = Recipient::Replica(topic.shard_of(partition.index));
        self.send(holder, &Errand::Search { partition, search }).await
    }

    /// Returns once the other nodes that are within reach have compacted a topic.
    pub(crate) async fn ask_to_compact(&self, topic: &Topic) -> Result<(), Error> {
        self.send_to_all(Errand::Compact { topic: topic.id() }).await
    }

    pub(super) fn run_errands(&self) {
        let broker = self.clone();
        let run = move |errand: Bytes| {
            let broker = broker.clone();
            let explain = |error| match error {
                Error::Unavailable(error) => error.without_remedy(),
                other => other.to_string(),
            };
            async move { broker.run_errand(&errand).await.map_err(explain) }.boxed()
        };
        if let Some(cluster) = self.cluster() {
            cluster.run_errands(run);
        }
    }

    async fn run_errand(&self, errand: &[u8]) -> Result<Bytes, Error> {
        self.mirror().await;
        let topic = |id: TopicId| {
            self.topic_by_id(id)
                .ok_or_else(|| Error::TopicNotFound { topic: id.to_string().into() })
        };
        match decode(errand)? {
            Errand::Mirror {} => {}
            Errand::CreateTopic { name } => match self.coordinator().await? {
                Coordinator::Here(it) => {
                    _ = it.create_topic(&name, None, &Overrides::new()).await?
                }
                Coordinator::At(_) => return Err(not_coordinating().into()),
            },
            Errand::ReportCompaction { partition: id, removed } => {
                let (broker, topic) =
                    (self.coordinating().ok_or_else(not_coordinating)?, topic(id.topic)?);
                let reported =
                    broker.report_compaction(&topic, topic.partition(id.index)?, removed);
                return Ok(encode(&Reply { value: reported.await? }));
            }
            Errand::Search { partition: id, search } => {
                let topic = topic(id.topic)?;
                if !self.holds(&topic, id.index) {
                    return Err(StoreError::Unavailable("it does not hold the table".into()).into());
                }
                let value = self.search_index(&topic, topic.partition(id.index)?, search).await?;
                return Ok(encode(&Reply { value }));
            }
            Errand::Compact { topic: id } => {
                let topic = topic(id)?;
                // The mark that the coordinator has just moved says what there is to erase.
                self.catch_up(Scope::Topic(topic.name())).await?;
                self.compact(&topic, Eagerness::Now).await?;
            }
        }
        Ok(encode(&Reply { value: () }))
    }
}
