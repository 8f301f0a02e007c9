//! What the broker of one node asks of another's. The cluster only carries it.

use bytes::Bytes;
use futures_util::future::BoxFuture;
use lowwater_store::{ShardId, StoreError};
use tokio::sync::mpsc;

use crate::wire::Query;
use crate::{Cluster, NodeId, Stream, unavailable};

/// More streams than this that nobody has taken up are closed.
const STREAM_BACKLOG: usize = 1024;

pub(crate) type Errands = dyn Fn(Bytes) -> BoxFuture<'static, Result<Bytes, String>> + Send + Sync;

/// Who is to run an errand.
#[derive(Clone, Copy, Debug)]
pub enum Recipient {
    /// It first applies all that the sender has.
    Node(NodeId),
    /// Another node that holds this shard's records. It first applies all that the sender has of it.
    Holder(ShardId),
}

impl Cluster {
    /// Says what runs the errands of other nodes.
    pub fn run_errands(
        &self,
        run: impl Fn(Bytes) -> BoxFuture<'static, Result<Bytes, String>> + Send + Sync + 'static,
    ) {
        *self.node.errands.write() = Some(std::sync::Arc::new(run));
    }

    /// Has another node run an errand, and returns once this one has applied what that had.
    pub async fn send_errand(&self, to: Recipient, errand: Bytes) -> Result<Bytes, StoreError> {
        let (node, body) = (&self.node, vec![errand]);
        let ((), result) = match to {
            Recipient::Holder(shard) => node.query_holders(shard, Query::Errand {}, body).await?,
            Recipient::Node(id) => {
                let shards = Vec::from_iter(ShardId::all());
                node.query(
                    node.placement().member_of(id).ok_or_else(|| unknown(id))?,
                    &shards,
                    Query::Errand {},
                    body,
                )
                .await?
            }
        };
        Ok(result)
    }

    /// The other nodes that are within reach and have caught up.
    pub fn ready_peers(&self) -> Vec<NodeId> {
        let (node, placement) = (&self.node, self.node.placement());
        let is_ready = |member: &&_| node.peers.live(**member, |it| it.is_ready) == Some(true);
        placement.members.keys().filter(is_ready).map(|member| member.node()).collect()
    }

    /// A connection of its own to another node, on which both have proved who they are.
    pub async fn open_stream(&self, to: NodeId, service: u8) -> Result<Stream, StoreError> {
        let member = self.node.placement().member_of(to).ok_or_else(|| unknown(to))?;
        let opened = self.node.peers.open_stream(&self.node, member, service).await;
        opened.map_err(|why| unavailable(format!("node {to} is out of reach: {why}")))
    }

    /// The streams that other nodes open for a service from now on.
    pub fn accept_streams(&self, service: u8) -> mpsc::Receiver<Stream> {
        let (sender, streams) = mpsc::channel(STREAM_BACKLOG);
        self.node.streams.lock().insert(service, sender);
        streams
    }
}

fn unknown(node: NodeId) -> StoreError {
    unavailable(format!("node {node} is not in the cluster"))
}
