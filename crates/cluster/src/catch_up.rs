//! Bringing this node up to all that has been acknowledged, before a read.
//!
//! The leader asks a majority whether it still leads, so this counts on no clock. Those who ask
//! while one round is under way share the next.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::join_all;
use lowwater_state::ShardId;
use lowwater_store::StoreError;
use tokio::time::timeout;

use crate::error::{leaderless, unavailable};
use crate::messages::{Progress, Request};
use crate::pace::PATIENCE;
use crate::raft::RaftShard;
use crate::shards::RaftShards;
use crate::wire::Just;

#[derive(Default)]
struct ReadRounds {
    begun: AtomicU64,
    /// The number of the last round that ended, and its index.
    last: tokio::sync::Mutex<(u64, u64)>,
}

/// Waits for this node to have applied what others have.
pub(crate) struct CatchUp {
    pub(crate) shards: Arc<RaftShards>,
    rounds: Vec<ReadRounds>,
}

impl CatchUp {
    pub(crate) fn new(shards: Arc<RaftShards>) -> Self {
        Self { shards, rounds: ShardId::all().map(|_| ReadRounds::default()).collect() }
    }

    async fn read_index(&self, raft_shard: &RaftShard) -> u64 {
        let rounds = &self.rounds[usize::from(raft_shard.id.0)];
        let too_early = rounds.begun.load(SeqCst);
        let mut last = rounds.last.lock().await;
        if last.0 <= too_early {
            let round = rounds.begun.fetch_add(1, SeqCst) + 1;
            let ask = |leader| async move {
                match leader == self.shards.nodes.me {
                    true => raft_shard.read_index_here().await,
                    false => {
                        let request = Request::ReadIndex { shard: raft_shard.id };
                        self.shards.nodes.ask(leader, &request).await.map(|Just { value }| value)
                    }
                }
            };
            *last = (round, raft_shard.ask_leader(ask).await);
        }
        last.1
    }

    pub(crate) async fn on(&self, shards: &[ShardId]) -> Result<(), StoreError> {
        let catch_up = |shard: ShardId| async move {
            let raft_shard = self.shards.get(shard)?;
            let index = timeout(PATIENCE, self.read_index(raft_shard)).await;
            self.reach(shard, index.map_err(|_| leaderless(shard))?).await
        };
        join_all(shards.iter().copied().map(catch_up)).await.into_iter().collect()
    }

    async fn reach(&self, shard: ShardId, index: u64) -> Result<(), StoreError> {
        let reached = timeout(PATIENCE, self.shards.get(shard)?.applier.reached(Some(index))).await;
        let (node, shard) = (self.shards.nodes.me.node(), shard.0);
        reached
            .map_err(|_| unavailable(format!("node {node} is still catching up on shard {shard}")))
    }

    /// How far this node has applied these shards.
    pub(crate) fn progress(&self, shards: impl IntoIterator<Item = ShardId>) -> Progress {
        // One that it has yet to be given is named too, so that the reply says how far that must get.
        let applied = |shard| Some((shard, self.shards.get(shard).ok()?.applied().unwrap_or(0)));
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
