//! Brings the data shards in line with the catalog.
//!
//! Every change to a topic is one command to the catalog, and then the topic is *reconciled*: the data
//! shards get whatever commands they lack. That can be repeated, so the next change or the next
//! coordinator completes one that was interrupted.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::try_join_all;
use lowwater_partition::PartitionId;
use lowwater_retention::TopicConfig;
use lowwater_state::{Command, ShardId, TopicEntry};
use lowwater_store::Proposal;

use super::{Defaults, Topic, Topics};
use crate::{Error, OpenError};

impl Topics {
    /// For a new coordinator, under the defaults that are now in force.
    pub(crate) async fn reconcile_all(&self) -> Result<(), OpenError> {
        let (defaults, catalog) = (self.cache.defaults(), self.store.shards().catalog().clone());
        defaults.check(&catalog)?;
        for name in catalog.keys() {
            self.exempt_if_unfit(name, &defaults).await?;
            let entry = self.store.shards().catalog().get(name).cloned();
            if let Some(entry) = entry {
                self.drop_index_if_ended(&entry, &defaults).await?;
            }
        }
        try_join_all(catalog.keys().map(|name| self.reconcile(name, &defaults))).await?;
        Ok(())
    }

    /// Records what a topic should be, and makes it so.
    pub(super) async fn enact(
        &self,
        name: &Arc<str>,
        entry: TopicEntry,
    ) -> Result<Option<Arc<Topic>>, Error> {
        let defaults = self.cache.defaults();
        let store = async {
            // First, so that a disk that fails here leaves no change half made.
            self.drop_index_if_ended(&entry, &defaults).await?;
            self.set_entry(name, Some(entry)).await
        };
        if let Err(error) = store.await {
            let table = self.cache.named(name).filter(|it| it.config.table);
            table.inspect(|table| self.indexes.follow(table));
            return Err(error);
        }
        self.groups.hold_for_members(name).await?;
        let topic = self.reconcile(name, &defaults).await?;
        self.errands.announce().await;
        Ok(topic)
    }

    async fn drop_index_if_ended(
        &self,
        entry: &TopicEntry,
        defaults: &Defaults,
    ) -> Result<(), Error> {
        let first = self.store.partitions().get(PartitionId { topic: entry.id, index: 0 });
        let is_ended = first.is_some_and(|partition| partition.config().table)
            && defaults.config(&entry.overrides).is_ok_and(|config| !config.table);
        if is_ended { self.indexes.drop_topic(entry.id).await } else { Ok(()) }
    }

    pub(super) async fn set_entry(
        &self,
        name: &Arc<str>,
        entry: Option<TopicEntry>,
    ) -> Result<(), Error> {
        let command = Command::SetTopic { name: name.clone(), entry };
        _ = self.proposer.propose(ShardId::METADATA, command).await?;
        Ok(())
    }

    /// Returns the topic, unless there is none or it is now gone.
    pub(super) async fn reconcile(
        &self,
        name: &Arc<str>,
        defaults: &Defaults,
    ) -> Result<Option<Arc<Topic>>, Error> {
        let Some(entry) = self.store.shards().catalog().get(name).cloned() else { return Ok(None) };
        let config = defaults.config(&entry.overrides);
        if entry.is_deleting {
            self.loader.refresh().await;
            self.proposer.broadcast(|| Command::DropTopic { topic: entry.id }).await?;
            // The name may be used again only once its files are gone.
            self.loader.reclaim(config.is_ok_and(|config| config.max_age.is_some())).await?;
            self.set_entry(name, None).await?;
            self.groups.forget_deleted();
            return Ok(None);
        }
        let configurations = self.configurations(name, &entry, &Arc::new(config?));
        let has_changed = !self.proposer.propose_all(configurations).await?.is_empty();
        self.loader.refresh().await;
        if has_changed {
            self.groups.wake_all_workers();
        }
        Ok(self.cache.named(name))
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
            let partition = self.store.partitions().get(PartitionId { topic: entry.id, index });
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
