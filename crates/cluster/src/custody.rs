//! A node's part in a change: taking the records that it is to keep, and giving up the others. It
//! also mends those that a read has found damaged. One shard at a time, so memory is bounded.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lowwater_partition::PartitionId;
use lowwater_state::ShardId;
use tokio::time::{Instant, sleep};

use crate::copy::{Copies, Goal, Source};
use crate::pace::{ROUND, STEADY_FOR};
use crate::raft::RaftShard;
use crate::readiness::Readiness;
use crate::shards::RaftShards;

/// The pause after a failure to mend doubles up to this. All replicas may have the same damage.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// Keeps the records on this node as the placement asks, and sound.
pub(crate) struct Custody {
    pub(crate) shards: Arc<RaftShards>,
    pub(crate) copies: Copies,
    pub(crate) readiness: Arc<Readiness>,
    pub(crate) damaged_partitions: AtomicU64,
    pub(crate) mended_partitions: AtomicU64,
}

impl Custody {
    fn should_keep(&self, raft_shard: &RaftShard) -> bool {
        raft_shard.id == ShardId::METADATA
            || self.shards.nodes.placement().replicas(raft_shard.id).contains(&self.shards.nodes.me)
            || raft_shard.may_count_on(self.shards.nodes.me)
    }

    fn is_leaving(&self) -> bool {
        self.shards.nodes.placement().leaving.contains(&self.shards.nodes.me)
    }

    fn is_drained(&self) -> bool {
        self.is_leaving() && !self.shards.count_on(self.shards.nodes.me)
    }

    pub(crate) async fn keep_placed(self: Arc<Self>) {
        let mut spare_since = BTreeMap::new();
        while !self.is_drained() {
            for raft_shard in
                self.shards.all().iter().filter(|_| self.readiness.has_caught_up.load(Relaxed))
            {
                let (should_keep, keeps_records) =
                    (self.should_keep(raft_shard), raft_shard.applier.keeps_records());
                if should_keep || !keeps_records {
                    spare_since.remove(&raft_shard.id);
                }
                if should_keep && !keeps_records {
                    self.copies
                        .copy_from_replica(raft_shard, Goal::Records, || {
                            self.should_keep(raft_shard)
                        })
                        .await;
                } else if keeps_records && !should_keep
                    // A node that leaves keeps its files, in case the others turn out to be damaged.
                    && !self.is_leaving()
                    // Until then a leader with an older report may still give it a vote.
                    && spare_since.entry(raft_shard.id).or_insert_with(Instant::now).elapsed() >= STEADY_FOR
                {
                    let own: Source = Box::new(self.shards.replica.clone());
                    // One that fails is tried in the next round.
                    _ = raft_shard
                        .copier
                        .pursue(&own, Goal::MetadataReplica, &|| None, || {
                            !self.should_keep(raft_shard)
                        })
                        .await;
                }
            }
            sleep(ROUND).await;
        }
        self.readiness.dismiss();
    }

    pub(crate) async fn keep_mending(self: Arc<Self>) {
        let (store, mut due) = (self.shards.store(), BTreeMap::new());
        let is_damaged = |id| store.partitions().get(id).is_some_and(|it| it.is_damaged());
        loop {
            for id in store.partitions().take_news_of_damage() {
                due.entry(id).or_insert((Instant::now(), ROUND));
            }
            self.damaged_partitions.store(due.len() as u64, Relaxed);
            for (id, (at, pause)) in due.iter_mut().filter(|(_, (at, _))| *at <= Instant::now()) {
                self.mend(*id, || is_damaged(*id)).await;
                (*at, *pause) = (Instant::now() + *pause, LONGEST_PAUSE.min(*pause * 2));
            }
            due.retain(|id, _| is_damaged(*id));
            sleep(ROUND).await;
        }
    }

    async fn mend(&self, id: PartitionId, is_damaged: impl Fn() -> bool) -> Option<()> {
        let store = self.shards.store();
        let (shard, partition) = (store.shards().shard_of(id)?, store.partitions().get(id)?);
        if self
            .copies
            .copy_from_replica(self.shards.get(shard).ok()?, Goal::Mend(id), is_damaged)
            .await
        {
            self.mended_partitions.fetch_add(1, Relaxed);
            let (topic, partition) = (&**partition.topic_name(), id.index);
            tracing::info!(topic, partition, "replaced damaged segments from another node");
        }
        Some(())
    }
}
