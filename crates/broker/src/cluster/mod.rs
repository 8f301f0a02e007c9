//! A broker as one node of a cluster. On a lone broker all of this is free, and changes nothing.
//!
//! - Any node takes plain appends, and reads. Before a read, [`Broker::catch_up`] makes sure that
//!   it knows all that has been acknowledged.
//! - All else is done by the one node that coordinates, on the handle from [`Broker::coordinator`].

mod catch_up;
mod changes;
mod coordinate;
mod errands;
mod mirror;

use std::collections::BTreeMap;
use std::sync::Arc;

use lowwater_cluster::Cluster;
use lowwater_state::ShardId;
use tokio::sync::{Notify, mpsc, watch};

pub use catch_up::Scope;
pub use coordinate::Coordinator;

use crate::office::Office;
use crate::{Broker, ClusterStatus, Error, Leadership, NodeId, NodeStatus, PeerStream, Topic};

pub(crate) struct Member {
    pub(crate) cluster: Cluster,
    /// The office in which this node coordinates, once it is ready.
    office: watch::Sender<Option<Arc<Office>>>,
    mirror_turn: tokio::sync::Mutex<()>,
    /// A topic with a deadline was deleted, and its records may still be in the journal.
    erasure_due: Notify,
}

impl Member {
    pub(crate) fn new(cluster: Cluster) -> Self {
        let (office, mirror_turn, erasure_due) = Default::default();
        Self { cluster, office, mirror_turn, erasure_due }
    }
}

impl Broker {
    pub(crate) fn cluster(&self) -> Option<&Cluster> {
        self.inner.member.as_ref().map(|member| &member.cluster)
    }

    /// Starts the tasks that only a node of a cluster has.
    pub(crate) async fn take_part(&self) {
        self.mirror().await;
        self.run_errands();
        self.spawn(self.clone().keep_mirroring());
        self.spawn(self.clone().keep_erasing());
        self.spawn(self.clone().keep_coordinating());
    }

    /// This node's number, if it is in a cluster.
    pub fn node_id(&self) -> Option<NodeId> {
        self.cluster().map(Cluster::node_id)
    }

    /// The id of its cluster, once that is founded.
    pub fn cluster_id(&self) -> Option<&str> {
        self.cluster()?.id()
    }

    /// The nodes of its cluster. Empty on a lone broker.
    pub fn nodes(&self) -> Vec<NodeStatus> {
        self.cluster().map(|it| it.observer().nodes()).unwrap_or_default()
    }

    /// Its cluster as this node sees it, for any user who has signed in. `None` on a lone broker.
    pub fn cluster_status(&self) -> Result<Option<ClusterStatus>, Error> {
        self.check_signed_in()?;
        Ok(self.cluster().map(|it| it.observer().status()))
    }

    /// Refuses what needs a later version than its cluster has yet. A lone broker has its own.
    pub fn require_cluster_version(&self, needed: u32) -> Result<(), Error> {
        Ok(self.cluster().map_or(Ok(()), |it| it.require_version(needed))?)
    }

    /// Who leads each of a topic's partitions, and who holds it. `None` on a lone broker.
    pub fn leadership(&self, topic: &Topic) -> Option<Vec<Arc<Leadership>>> {
        let (cluster, mut by_shard) = (self.cluster()?, BTreeMap::new());
        let of = |shard: &ShardId| {
            Arc::clone(
                by_shard
                    .entry(*shard)
                    .or_insert_with(|| Arc::new(cluster.observer().leadership(*shard))),
            )
        };
        Some(topic.shards().iter().map(of).collect())
    }

    /// Whether clients that look for leaders should use this node for a partition. A lone broker leads all.
    pub fn leads(&self, topic: &Topic, partition: u32) -> bool {
        let shard = topic.shards().get(partition as usize);
        self.cluster()
            .zip(shard)
            .is_none_or(|(it, shard)| it.observer().leader(*shard).0 == Some(it.node_id()))
    }

    /// Whether this node has a partition's records on its own disk.
    pub fn holds(&self, topic: &Topic, partition: u32) -> bool {
        topic.partition(partition).is_ok_and(|partition| !partition.is_outline())
    }

    /// A connection to another node's `service`, on which each has proved that it is of the cluster.
    pub async fn open_peer_stream(&self, node: NodeId, service: u8) -> Result<PeerStream, Error> {
        self.authorize_admin()?;
        let alone = || Error::InvalidRequest("this broker is in no cluster".into());
        Ok(self.cluster().ok_or_else(alone)?.open_stream(node, service).await?)
    }

    /// The connections that other nodes open to `service` from now on. `None` on a lone broker.
    pub fn accept_peer_streams(&self, service: u8) -> Option<mpsc::Receiver<PeerStream>> {
        self.authorize_admin().ok()?;
        Some(self.cluster()?.accept_streams(service))
    }
}
