//! Bringing this node up to all that has been acknowledged, before a read.
//!
//! The leader asks a majority whether it still leads, so this counts on no clock. Those who ask
//! while one round is under way share the next.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use lowwater_store::{ShardId, StoreError};
use tokio::time::timeout;

use crate::group::{Group, leaderless};
use crate::node::Node;
use crate::unavailable;
use crate::wire::{Just, Progress, Request};

/// How long a request waits for a leader. An election takes about half of it.
pub(crate) const PATIENCE: Duration = Duration::from_secs(4);

#[derive(Default)]
pub(crate) struct ReadRounds {
    begun: AtomicU64,
    /// The number of the last round that ended, and its index.
    last: tokio::sync::Mutex<(u64, u64)>,
}

impl Node {
    async fn read_index(&self, group: &Group) -> u64 {
        let too_early = group.reads.begun.load(SeqCst);
        let mut last = group.reads.last.lock().await;
        if last.0 <= too_early {
            let round = group.reads.begun.fetch_add(1, SeqCst) + 1;
            let ask = |leader| async move {
                match leader == self.me {
                    true => group.read_index_here().await,
                    false => {
                        let request = Request::ReadIndex { shard: group.shard };
                        self.ask(leader, &request).await.map(|Just { value }| value)
                    }
                }
            };
            *last = (round, group.ask_leader(ask).await);
        }
        last.1
    }

    pub(crate) async fn catch_up(&self, shards: &[ShardId]) -> Result<(), StoreError> {
        let catch_up = |shard: ShardId| async move {
            let group = self.group(shard)?;
            let index = timeout(PATIENCE, self.read_index(group)).await;
            self.reach(shard, index.map_err(|_| leaderless(shard))?).await
        };
        join_all(shards.iter().copied().map(catch_up)).await.into_iter().collect()
    }

    async fn reach(&self, shard: ShardId, index: u64) -> Result<(), StoreError> {
        let reached = timeout(PATIENCE, self.group(shard)?.applier.reached(Some(index))).await;
        let (node, shard) = (self.me.node(), shard.0);
        reached
            .map_err(|_| unavailable(format!("node {node} is still catching up on shard {shard}")))
    }

    /// How far this node has applied these shards.
    pub(crate) fn progress(&self, shards: impl IntoIterator<Item = ShardId>) -> Progress {
        // One that it has yet to be given is named too, so that the reply says how far that must get.
        let applied = |shard| Some((shard, self.group(shard).ok()?.applied().unwrap_or(0)));
        shards.into_iter().filter_map(applied).collect()
    }

    /// Waits until this node is as far as another was.
    pub(crate) async fn keep_up_with(&self, progress: &Progress) -> Result<(), StoreError> {
        for &(shard, index) in progress {
            self.reach(shard, index).await?;
        }
        Ok(())
    }
}
