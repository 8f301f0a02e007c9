//! A broker that is its own cluster: node 1, which leads everything and is never behind.

use std::future::{pending, ready};
use std::num::NonZeroU64;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use lowwater_cluster::{ChangeError, Leadership, NodeId, NodeStatus, Recipient, Status};
use lowwater_partition::Partition;
use lowwater_peer::Stream;
use lowwater_state::{ClusterSettings, Sender, ShardId, Timeline};
use lowwater_store::{Base, JournalPin, Proposer, Store, StoreError};
use tokio::sync::mpsc;

use super::{Pending, Reshape, Topology};
use crate::Error;

const NODE: NodeId = 1;

pub(crate) struct Alone(pub(crate) Arc<Store>);

fn no_other_node<'a, T: Send + 'a>() -> Pending<'a, T> {
    Box::pin(ready(Err(StoreError::Unsupported("this broker is in no cluster".into()))))
}

impl Topology for Alone {
    fn appends(&self) -> Proposer {
        Proposer::local(&self.0, Sender::LONE_NODE)
    }

    fn node_id(&self) -> NodeId {
        NODE
    }

    fn cluster_id<'a>(&'a self, own: &'a str) -> Option<&'a str> {
        Some(own)
    }

    fn timeline(&self) -> Timeline {
        self.0.timeline()
    }

    fn coordinator_id(&self) -> Option<NodeId> {
        Some(NODE)
    }

    fn is_ready(&self) -> bool {
        true
    }

    fn was_ready(&self) -> bool {
        true
    }

    fn nodes(&self) -> Vec<NodeStatus> {
        Vec::new()
    }

    fn ready_peers(&self) -> Vec<NodeId> {
        Vec::new()
    }

    fn status(&self) -> Option<Status> {
        None
    }

    fn leader(&self, _: ShardId) -> Option<NodeId> {
        Some(NODE)
    }

    fn leader_epoch(&self, shard: ShardId) -> i32 {
        self.0.shards()[shard].leader_epoch()
    }

    fn leadership(&self, shard: ShardId) -> Leadership {
        let (leader, epoch) = (Some(NODE), self.leader_epoch(shard));
        Leadership { leader, epoch, replicas: vec![NODE], in_sync: vec![NODE] }
    }

    fn settings(&self) -> ClusterSettings {
        self.0.shards().cluster_settings_or_implied()
    }

    fn is_request_unanimous(&self) -> bool {
        true
    }

    fn require_version(&self, _: u32) -> Result<(), StoreError> {
        Ok(())
    }

    fn guards_unknown_segments(&self) -> bool {
        true
    }

    fn pin_base(&self) -> Pending<'_, Base> {
        Box::pin(self.0.pin_base())
    }

    fn pin_journal(&self, from: u64, cap_bytes: u64) -> Pending<'_, JournalPin, Error> {
        Box::pin(async move { Ok(self.0.pin_journal(from, cap_bytes).await?) })
    }

    fn follow_compaction<'a>(&'a self, _: &'a Partition) -> Pending<'a, ()> {
        no_other_node()
    }

    fn send_errand(&self, _: Recipient, _: Bytes) -> Pending<'_, Bytes> {
        no_other_node()
    }

    fn open_stream(&self, _: NodeId, _: u8) -> Pending<'_, Stream> {
        no_other_node()
    }

    fn accept_streams(&self, _: u8) -> mpsc::Receiver<Stream> {
        mpsc::channel(1).1
    }

    fn reshape(&self, _: Reshape, _: Option<NonZeroU64>) -> Pending<'_, (), ChangeError> {
        Box::pin(ready(Err(ChangeError::NoCluster)))
    }

    fn hand_over(&self) -> BoxFuture<'_, ()> {
        Box::pin(ready(()))
    }

    fn removed(&self) -> BoxFuture<'_, ()> {
        Box::pin(pending())
    }

    fn close(&self) -> Pending<'_, ()> {
        Box::pin(self.0.close())
    }
}
