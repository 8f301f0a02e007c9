//! A node's part in a change: taking the records that it is to hold, and giving up the others. It
//! also mends those that a read has found damaged. One shard at a time, so memory is bounded.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lowwater_partition::PartitionId;
use lowwater_store::ShardId;
use tokio::time::{Instant, sleep};

use crate::copy::{Goal, Source};
use crate::group::Group;
use crate::node::Node;
use crate::upkeep::{ROUND, SETTLE_FOR};

/// The pause after a failure to mend doubles up to this. All holders may have the same damage.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

impl Node {
    fn should_hold(&self, group: &Group) -> bool {
        group.shard == ShardId::METADATA
            || self.placement().holders(group.shard).contains(&self.me)
            || group.may_count_on(self.me)
    }

    fn is_leaving(&self) -> bool {
        self.placement().leaving.contains(&self.me)
    }

    fn is_drained(&self) -> bool {
        self.is_leaving() && !self.groups().iter().any(|group| group.may_count_on(self.me))
    }

    pub(crate) async fn keep_custody(self: Arc<Self>) {
        let mut spare_since = BTreeMap::new();
        while !self.is_drained() {
            for group in self.groups().iter().filter(|_| self.has_caught_up.load(Relaxed)) {
                let (should_hold, holds) = (self.should_hold(group), group.applier.holds_records());
                if should_hold || !holds {
                    spare_since.remove(&group.shard);
                }
                if should_hold && !holds {
                    self.copy_from_holder(group, Goal::Records, || self.should_hold(group)).await;
                } else if holds && !should_hold
                    // A node that leaves keeps its files, in case the others turn out to be damaged.
                    && !self.is_leaving()
                    // Until then a leader with an older report may still give it a vote.
                    && spare_since.entry(group.shard).or_insert_with(Instant::now).elapsed() >= SETTLE_FOR
                {
                    let own: Source = Box::new(self.replica.clone());
                    // One that fails is tried in the next round.
                    _ = group
                        .applier
                        .pursue(&own, Goal::Outline, &|| None, || !self.should_hold(group))
                        .await;
                }
            }
            sleep(ROUND).await;
        }
        self.dismiss();
    }

    pub(crate) async fn keep_mending(self: Arc<Self>) {
        let (store, mut due) = (self.replica.store(), BTreeMap::new());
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

    async fn mend(self: &Arc<Self>, id: PartitionId, is_damaged: impl Fn() -> bool) -> Option<()> {
        let store = self.replica.store();
        let (shard, partition) = (store.shards().shard_of(id)?, store.partitions().get(id)?);
        if self.copy_from_holder(self.group(shard).ok()?, Goal::Mend(id), is_damaged).await {
            self.mended_partitions.fetch_add(1, Relaxed);
            let (topic, partition) = (&**partition.topic_name(), id.index);
            tracing::info!(topic, partition, "replaced damaged segments from another node");
        }
        Some(())
    }
}
