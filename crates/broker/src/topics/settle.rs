//! Brings the data shards in line with the catalog.
//!
//! Every change to a topic is one command to the catalog, followed by settling. Settling can be
//! repeated, so the next change or the next start completes one that was interrupted.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::try_join_all;
use lowwater_partition::PartitionId;
use lowwater_record::Timestamp;
use lowwater_retention::TopicConfig;
use lowwater_store::{Command, Proposal, ShardId, TopicEntry};

use crate::{Broker, Error, OpenError, Topic};

impl Broker {
    pub(crate) async fn settle_all_topics(&self) -> Result<(), OpenError> {
        let catalog = self.store().shards().catalog().clone();
        for (topic, entry) in catalog.iter().filter(|(_, entry)| !entry.is_deleting) {
            let config = self.0.topic_defaults.with(&entry.overrides);
            config.map_err(|source| OpenError::TopicSettings { topic: topic.clone(), source })?;
        }
        try_join_all(catalog.keys().map(|name| self.settle(name))).await?;
        Ok(())
    }

    /// Records what a topic should be, and makes it so.
    pub(super) async fn enact(
        &self,
        name: &Arc<str>,
        entry: TopicEntry,
    ) -> Result<Option<Arc<Topic>>, Error> {
        self.set_entry(name, Some(entry)).await?;
        self.settle(name).await
    }

    async fn set_entry(&self, name: &Arc<str>, entry: Option<TopicEntry>) -> Result<(), Error> {
        let command = Command::SetTopic { name: name.clone(), entry };
        _ = self.store().propose(ShardId::METADATA, command).await?;
        Ok(())
    }

    /// Returns the topic, unless there is none or it is now gone.
    pub(super) async fn settle(&self, name: &Arc<str>) -> Result<Option<Arc<Topic>>, Error> {
        let Some(entry) = self.store().shards().catalog().get(name).cloned() else {
            return Ok(None);
        };
        if entry.is_deleting {
            self.0.topics.by_name.remove(name);
            self.0.topics.by_id.remove(&entry.id);
            self.store().broadcast(|| Command::DropTopic { topic: entry.id }).await?;
            // The checkpoint erases the files, and only then may the name be used again.
            self.store().checkpoint().await?;
            self.drop_table(entry.id, entry.shards.len() as u32).await?;
            let config = self.0.topic_defaults.with(&entry.overrides);
            if config.is_ok_and(|config| config.max_age.is_some()) {
                // No later check would know of this topic's deadline.
                self.store().scrub_journal(Timestamp(i64::MAX)).await?;
            }
            self.set_entry(name, None).await?;
            self.forget_workers_of_deleted_groups();
            return Ok(None);
        }
        if let Some(topic) = self.0.topics.get(name).filter(|topic| topic.entry == entry) {
            return Ok(Some(topic));
        }
        let config = Arc::new(self.0.topic_defaults.with(&entry.overrides)?);
        let first = self.store().partitions().get(PartitionId { topic: entry.id, index: 0 });
        if first.is_some_and(|partition| partition.config().table) && !config.table {
            self.drop_table(entry.id, entry.shards.len() as u32).await?;
        }
        self.store().propose_all(self.configurations(name, &entry, &config)).await?;

        let ids =
            (0..entry.shards.len() as u32).map(|index| PartitionId { topic: entry.id, index });
        let partitions = ids.filter_map(|id| self.store().partitions().get(id)).collect();
        let topic = Arc::new(Topic {
            name: name.clone(),
            entry,
            config,
            partitions,
            turns_taken: 0.into(),
        });
        if topic.config.table {
            self.follow_table(&topic);
        }
        self.0.topics.by_id.insert(topic.id(), topic.clone());
        self.0.topics.by_name.insert(name.clone(), topic.clone());
        // Those who wait on the whole topic have new partitions to watch.
        topic.partitions.iter().for_each(|partition| partition.watchers().wake());
        self.wake_all_workers();
        Ok(Some(topic))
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
