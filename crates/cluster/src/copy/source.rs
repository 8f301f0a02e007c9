//! Where a shard is copied from: this node's own replica, or another node.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use lowwater_partition::Want;
use lowwater_state::{ShardId, ShardSnapshot};
use lowwater_store::StoreError;

use crate::error::unavailable;
use crate::ids::MemberId;
use crate::messages::Request;
use crate::nodes::Nodes;
use crate::replica::Replica;
use crate::wire::Just;

/// One run of one node. What its compaction wrote is known by its generation only within that.
pub(super) type Origin = Option<(MemberId, u64)>;

/// Where a shard is copied from.
pub(crate) type Source = Box<dyn Original>;

pub(crate) trait Original: Send + Sync {
    /// The shard, once it has applied `least`.
    fn image(
        &self,
        shard: ShardId,
        least: Option<u64>,
    ) -> BoxFuture<'_, Result<(Origin, ShardSnapshot), StoreError>>;

    fn wanted(&self, want: Want) -> BoxFuture<'_, Result<Option<Bytes>, StoreError>>;
}

impl Original for Arc<Replica> {
    fn image(
        &self,
        shard: ShardId,
        _: Option<u64>,
    ) -> BoxFuture<'_, Result<(Origin, ShardSnapshot), StoreError>> {
        Box::pin(async move { Ok((None, Replica::image(self, shard))) })
    }

    fn wanted(&self, want: Want) -> BoxFuture<'_, Result<Option<Bytes>, StoreError>> {
        Box::pin(self.read_wanted(want))
    }
}

/// Another node, as a source.
pub(super) struct Peer(pub(super) Arc<Nodes>, pub(super) MemberId);

impl Original for Peer {
    fn image(
        &self,
        shard: ShardId,
        least: Option<u64>,
    ) -> BoxFuture<'_, Result<(Origin, ShardSnapshot), StoreError>> {
        Box::pin(async move {
            let request = Request::Image { shard, least };
            let (Just { value: epoch }, bytes) =
                self.0.ask_with(self.1, &request, Vec::new()).await?;
            Ok((Some((self.1, epoch)), ShardSnapshot::decode(&bytes).map_err(unavailable)?))
        })
    }

    fn wanted(&self, want: Want) -> BoxFuture<'_, Result<Option<Bytes>, StoreError>> {
        Box::pin(async move {
            let request = Request::Wanted(want);
            let (Just::<bool> { value: is_there }, bytes) =
                self.0.ask_with(self.1, &request, Vec::new()).await?;
            Ok(is_there.then_some(bytes))
        })
    }
}
