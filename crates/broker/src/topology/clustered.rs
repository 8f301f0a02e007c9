//! A broker that is one node of a cluster.

use std::future::ready;
use std::num::NonZeroU64;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use lowwater_cluster::{ChangeError, Cluster, Leadership, NodeId, NodeStatus, Recipient, Status};
use lowwater_partition::Partition;
use lowwater_peer::Stream;
use lowwater_state::{ClusterSettings, ShardId, Timeline};
use lowwater_store::{Base, JournalPin, Proposer, StoreError};
use tokio::sync::mpsc;

use super::{Pending, Reshape, Topology};
use crate::Error;

impl Topology for Cluster {
    fn appends(&self) -> Proposer {
        self.appends()
    }

    fn node_id(&self) -> NodeId {
        self.node_id()
    }

    fn cluster_id<'a>(&'a self, _: &'a str) -> Option<&'a str> {
        self.id()
    }

    fn timeline(&self) -> Timeline {
        // Each node's directory has one too, which the others would not know.
        self.timeline().unwrap_or_else(|| self.store().timeline())
    }

    fn coordinator_id(&self) -> Option<NodeId> {
        self.coordinator()
    }

    fn is_ready(&self) -> bool {
        self.is_ready()
    }

    fn was_ready(&self) -> bool {
        self.was_ready()
    }

    fn nodes(&self) -> Vec<NodeStatus> {
        self.observer().nodes()
    }

    fn ready_peers(&self) -> Vec<NodeId> {
        self.ready_peers()
    }

    fn status(&self) -> Option<Status> {
        Some(self.observer().status())
    }

    fn leader(&self, shard: ShardId) -> Option<NodeId> {
        self.observer().leader(shard).0
    }

    fn leader_epoch(&self, shard: ShardId) -> i32 {
        self.observer().leader(shard).1
    }

    fn leadership(&self, shard: ShardId) -> Leadership {
        self.observer().leadership(shard)
    }

    fn settings(&self) -> ClusterSettings {
        self.settings()
    }

    fn is_request_unanimous(&self) -> bool {
        self.is_request_unanimous()
    }

    fn require_version(&self, needed: u32) -> Result<(), StoreError> {
        self.require_version(needed)
    }

    fn guards_unknown_segments(&self) -> bool {
        false
    }

    fn pin_base(&self) -> Pending<'_, Base> {
        Box::pin(self.pin_base())
    }

    fn pin_journal(&self, _: u64, _: u64) -> Pending<'_, JournalPin, Error> {
        let fault =
            "an archive needs all records in one journal, which a cluster has not; take backups";
        Box::pin(ready(Err(Error::InvalidRequest(fault.into()))))
    }

    fn follow_compaction<'a>(&'a self, partition: &'a Partition) -> Pending<'a, ()> {
        Box::pin(self.follow_compaction(partition))
    }

    fn send_errand(&self, to: Recipient, errand: Bytes) -> Pending<'_, Bytes> {
        Box::pin(self.send_errand(to, errand))
    }

    fn open_stream(&self, to: NodeId, service: u8) -> Pending<'_, Stream> {
        Box::pin(self.open_stream(to, service))
    }

    fn accept_streams(&self, service: u8) -> mpsc::Receiver<Stream> {
        self.accept_streams(service)
    }

    fn reshape(&self, how: Reshape, copy_rate: Option<NonZeroU64>) -> Pending<'_, (), ChangeError> {
        match how {
            Reshape::Remove(node) => Box::pin(self.remove(node, copy_rate)),
            Reshape::Rebalance => Box::pin(self.rebalance(copy_rate)),
        }
    }

    fn hand_over(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.hand_over())
    }

    fn removed(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.removed())
    }

    fn close(&self) -> Pending<'_, ()> {
        Box::pin(self.close())
    }
}
