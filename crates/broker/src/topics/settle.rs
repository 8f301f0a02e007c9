//! Brings the data shards in line with the catalog.
//!
//! Every change to a topic is one command to the catalog, followed by settling. Settling can be
//! repeated, so the next change or the next start completes one that was interrupted.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::TryFutureExt;
use futures_util::future::{ready, try_join_all};
use lowwater_partition::PartitionId;
use lowwater_record::Timestamp;
use lowwater_retention::TopicConfig;
use lowwater_state::{Command, ShardId, TopicEntry};
use lowwater_store::Proposal;

use crate::{Broker, Error, OpenError, Topic};

impl Broker {
    pub(crate) async fn settle_all_topics(&self) -> Result<(), OpenError> {
        self.check_topics_under(&self.topic_defaults())?;
        let names = Vec::from_iter(self.store().shards().catalog().keys().cloned());
        for name in &names {
            self.exempt_if_unfit(name).await?;
            let entry = self.store().shards().catalog().get(name).cloned();
            if let Some(entry) = entry {
                self.drop_table_if_ended(&entry).await?;
            }
        }
        try_join_all(names.iter().map(|name| self.settle(name))).await?;
        Ok(())
    }

    /// Records what a topic should be, and makes it so.
    pub(super) async fn enact(
        &self,
        name: &Arc<str>,
        entry: TopicEntry,
    ) -> Result<Option<Arc<Topic>>, Error> {
        // First, so that a disk that fails here leaves no change half made.
        let dropped = self.drop_table_if_ended(&entry).await;
        let stored = ready(dropped).and_then(|()| self.set_entry(name, Some(entry))).await;
        if let Err(error) = stored {
            let table = self.inner.topics.get(name).filter(|it| it.config.table);
            table.inspect(|table| self.follow_table(table));
            return Err(error);
        }
        self.hold_for_members(name).await?;
        let topic = self.settle(name).await?;
        self.announce().await;
        Ok(topic)
    }

    async fn drop_table_if_ended(&self, entry: &TopicEntry) -> Result<(), Error> {
        let first = self.store().partitions().get(PartitionId { topic: entry.id, index: 0 });
        let is_ended = first.is_some_and(|partition| partition.config().table)
            && self.config_with(&entry.overrides).is_ok_and(|config| !config.table);
        if is_ended { self.drop_table(entry.id).await } else { Ok(()) }
    }

    pub(super) async fn set_entry(
        &self,
        name: &Arc<str>,
        entry: Option<TopicEntry>,
    ) -> Result<(), Error> {
        let command = Command::SetTopic { name: name.clone(), entry };
        _ = self.propose(ShardId::METADATA, command).await?;
        Ok(())
    }

    /// Returns the topic, unless there is none or it is now gone.
    pub(super) async fn settle(&self, name: &Arc<str>) -> Result<Option<Arc<Topic>>, Error> {
        let Some(entry) = self.store().shards().catalog().get(name).cloned() else {
            return Ok(None);
        };
        if entry.is_deleting {
            self.publish(name);
            self.broadcast(|| Command::DropTopic { topic: entry.id }).await?;
            // The checkpoint erases the files, and only then may the name be used again.
            self.store().checkpoint().await?;
            self.drop_table(entry.id).await?;
            let config = self.config_with(&entry.overrides);
            if config.is_ok_and(|config| config.max_age.is_some()) {
                // No later check would know of this topic's deadline.
                self.store().erase_journal(Timestamp(i64::MAX)).await?;
            }
            self.set_entry(name, None).await?;
            self.forget_workers_of_deleted_groups();
            return Ok(None);
        }

        let config = Arc::new(self.config_with(&entry.overrides)?);
        let has_changed =
            !self.propose_all(self.configurations(name, &entry, &config)).await?.is_empty();
        let topic = self.publish(name);
        if has_changed {
            self.wake_all_workers();
        }
        Ok(topic)
    }

    /// A command for each shard that lacks a partition, or runs one under other settings.
    fn configurations(
        &self,
        name: &Arc<str>,
        entry: &TopicEntry,
        config: &Arc<TopicConfig>,
    ) -> Vec<Proposal> {
        let mut stale: BTreeMap<ShardId, Vec<u32>> = BTreeMap::new();
        for (index, shard) in (0..).zip(&entry.shards) {
            let partition = self.store().partitions().get(PartitionId { topic: entry.id, index });
            if partition.is_none_or(|partition| partition.config() != *config) {
                stale.entry(*shard).or_default().push(index);
            }
        }
        let configure = |(shard, partitions)| {
            let (name, config) = (name.clone(), config.clone());
            Proposal::new(shard, Command::Configure { topic: entry.id, name, partitions, config })
        };
        stale.into_iter().map(configure).collect()
    }
}
