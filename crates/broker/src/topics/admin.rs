//! Creating, changing and deleting topics.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use lowwater_cluster::REPLICAS;
use lowwater_partition::TopicId;
use lowwater_retention::{Overrides, canonical};
use lowwater_state::{ShardId, TopicEntry};
use lowwater_store::Environment;

use super::MAX_PARTITIONS;
use super::config::as_overrides;
use super::key_homes::KeyCheck;
use crate::{Broker, Coordinator, Error, Resource, Right, Topic, names};

/// The most partitions that one broker holds.
const MAX_TOTAL_PARTITIONS: usize = 100_000;
/// Tools look for these. An empty one would tell a lag monitor that no group is behind.
const KAFKAS_INTERNAL_TOPICS: [&str; 5] = [
    "__cluster_metadata",
    "__consumer_offsets",
    "__remote_log_metadata",
    "__share_group_state",
    "__transaction_state",
];

/// A topic that was asked for, and whether this request made it.
#[derive(Debug)]
pub struct Creation {
    pub topic: Arc<Topic>,
    pub is_new: bool,
}

pub(super) fn found(topic: Option<Arc<Topic>>, name: &Arc<str>) -> Result<Arc<Topic>, Error> {
    topic.ok_or_else(|| Error::TopicNotFound { topic: name.clone() })
}

/// How a topic differs from what was asked for, if it does.
fn difference(topic: &Topic, partitions: Option<u32>, overrides: &Overrides) -> Option<String> {
    let count = topic.partition_count();
    if let Some(wanted) = partitions.filter(|wanted| *wanted != count) {
        return Some(format!("a partition count of {count}, not {wanted}"));
    }
    overrides.iter().find_map(|(name, wanted)| {
        let wanted = canonical(name, wanted).ok()?;
        let actual = topic.config.get(name).filter(|actual| *actual != wanted)?;
        Some(format!("{name}={actual:?}, not {wanted:?}"))
    })
}

impl Broker {
    /// Runs a change in the name's turn, on the settled topic, and to its end.
    pub(super) async fn change_topic<T, Change>(
        &self,
        name: &str,
        change: impl FnOnce(Broker, Arc<str>, Option<Arc<Topic>>) -> Change + Send + 'static,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        Change: Future<Output = Result<T, Error>> + Send,
    {
        self.authorize(Right::Admin, Resource::Topic, name)?;
        names::check_topic(name)?;
        let (broker, name) = (self.unrestricted(), Arc::<str>::from(name));
        Environment::uninterrupted(async move {
            // Names that differ only in case share a turn, so that each sees the other.
            let _turn = broker.office().topic_turns.alone(&name.to_ascii_lowercase()).await;
            let topic = broker.settle(&name).await?;
            change(broker.clone(), name.clone(), topic).await
        })
        .await
    }

    /// Creates a topic. One that exists is fine, if it agrees with what is given.
    pub async fn create_topic(
        &self,
        name: &str,
        partitions: Option<u32>,
        config: &Overrides,
    ) -> Result<Creation, Error> {
        let overrides = as_overrides(config)?;
        partitions.map_or(Ok(()), check_partition_count)?;
        self.change_topic(name, async move |broker, name, topic| {
            if let Some(topic) = topic {
                return match difference(&topic, partitions, &overrides) {
                    Some(difference) => Err(Error::TopicExists { topic: name, difference }),
                    None => Ok(Creation { topic, is_new: false }),
                };
            }
            let count = partitions.unwrap_or(broker.inner.settings.default_partitions);
            Ok(Creation { topic: broker.make(&name, count, overrides).await?, is_new: true })
        })
        .await
    }

    /// Whether a topic of this name is created for whoever writes to it.
    pub(crate) fn creates_on_demand(&self, name: &str) -> bool {
        self.inner.settings.creates_topics && !KAFKAS_INTERNAL_TOPICS.contains(&name)
    }

    /// Finds a topic. If it is missing and topics are created on demand, a writer creates it.
    pub async fn topic_on_demand(&self, name: &str) -> Result<Arc<Topic>, Error> {
        let may = |right| self.may(right, Resource::Topic, name);
        match self.topic(name) {
            Err(Error::TopicNotFound { .. })
                if self.creates_on_demand(name) && (may(Right::Write) || may(Right::Admin)) =>
            {
                self.create_on_demand(name).await
            }
            topic => topic,
        }
    }

    /// Creates a topic with the defaults, on whichever node coordinates.
    pub(crate) async fn create_on_demand(&self, name: &str) -> Result<Arc<Topic>, Error> {
        match self.unrestricted().coordinator().await? {
            Coordinator::Here(broker) => {
                Ok(broker.create_topic(name, None, &Overrides::new()).await?.topic)
            }
            Coordinator::At(node) => {
                let asked = self.ask_to_create(node, name).await;
                // Its refusal comes back as an error that would be retried for ever.
                asked.or_else(|error| self.check_spelling(name).and(Err(error)))?;
                self.find_topic(name)
            }
        }
    }

    pub(super) async fn make(
        &self,
        name: &Arc<str>,
        count: u32,
        overrides: Overrides,
    ) -> Result<Arc<Topic>, Error> {
        let id = TopicId(self.store().random_id());
        let entry = TopicEntry { id, shards: Vec::new(), overrides, is_deleting: false };
        self.check_shape(name, &entry.overrides, 0..count).await?;
        let topic = self.reshape(name, entry, count).await?;
        tracing::info!(topic = &**name, partitions = count, "created a topic");
        Ok(topic)
    }

    /// Adds partitions and changes settings. `None` puts a setting back to its default.
    ///
    /// It adds none to a compacted topic: a key that moved would leave its old value behind.
    pub async fn alter_topic(
        &self,
        name: &str,
        partitions: Option<u32>,
        changes: &BTreeMap<String, Option<String>>,
    ) -> Result<Arc<Topic>, Error> {
        self.alter(name, partitions, changes.clone(), false).await
    }

    /// As [`Self::alter_topic`], but a compacted topic may grow too, unless it is a table.
    pub async fn alter_topic_by_force(
        &self,
        name: &str,
        partitions: Option<u32>,
        changes: &BTreeMap<String, Option<String>>,
    ) -> Result<Arc<Topic>, Error> {
        self.alter(name, partitions, changes.clone(), true).await
    }

    async fn alter(
        &self,
        name: &str,
        partitions: Option<u32>,
        changes: BTreeMap<String, Option<String>>,
        is_forced: bool,
    ) -> Result<Arc<Topic>, Error> {
        self.change_topic(name, async move |broker, name, topic| {
            let topic = found(topic, &name)?;
            let (overrides, had) = (topic.overrides_after(&changes)?, topic.partition_count());
            let count = partitions.unwrap_or(had);
            if count > had && !is_forced && broker.config_with(&overrides)?.cleanup.compact {
                // What force would not get past is reported first.
                broker.check_shape(&name, &overrides, had..count).await?;
                return Err(Error::KeysWouldMove { topic: name });
            }
            broker.make_change(&topic, overrides, count).await
        })
        .await
    }

    /// Whether a topic may have these overrides and `count` partitions. If it would become a table,
    /// gives the check of its keys so far.
    pub(super) async fn check_change(
        &self,
        topic: &Topic,
        overrides: &Overrides,
        count: u32,
    ) -> Result<Option<KeyCheck>, Error> {
        self.check_shape(topic.name(), overrides, topic.partition_count()..count).await?;
        let Some(mut keys) = self.key_check(&topic.entry, overrides)? else { return Ok(None) };
        keys.run(self).await?;
        Ok(Some(keys))
    }

    /// Gives a topic these overrides and `count` partitions, if it may have them.
    pub(super) async fn make_change(
        &self,
        topic: &Topic,
        overrides: Overrides,
        count: u32,
    ) -> Result<Arc<Topic>, Error> {
        let keys = self.check_change(topic, &overrides, count).await?;
        let entry = TopicEntry { overrides, ..topic.entry.clone() };
        let changed = self.reshape(topic.name(), entry, count).await?;
        // Producers went on during the check, and only from now on are stray keys refused.
        if let Some(mut keys) = keys
            && let Err(error) = keys.run(self).await
        {
            self.enact(topic.name(), topic.entry.clone()).await?;
            return Err(error);
        }
        Ok(changed)
    }

    /// Deletes a topic, its files and every group's offsets on it.
    pub async fn delete_topic(&self, name: &str) -> Result<(), Error> {
        self.delete(name, None).await
    }

    /// As [`Self::delete_topic`], but it spares a later topic of the same name.
    pub async fn delete_exactly(&self, topic: &Topic) -> Result<(), Error> {
        self.delete(topic.name(), Some(topic.id())).await
    }

    async fn delete(&self, name: &str, id: Option<TopicId>) -> Result<(), Error> {
        self.change_topic(name, async move |broker, name, topic| {
            let topic = topic.filter(|topic| id.is_none_or(|id| id == topic.id()));
            let entry = TopicEntry { is_deleting: true, ..found(topic, &name)?.entry.clone() };
            broker.enact(&name, entry).await?;
            tracing::info!(topic = &*name, "deleted a topic");
            Ok(())
        })
        .await
    }

    /// Gives a topic this entry, grown to `count` partitions. The caller has checked that shape.
    async fn reshape(
        &self,
        name: &Arc<str>,
        mut entry: TopicEntry,
        count: u32,
    ) -> Result<Arc<Topic>, Error> {
        let added = entry.shards.len() as u32..count;
        // In a cluster the name decides, so that a topic's deletion and the making of the next of
        // that name, which share a directory, are in the same logs and so in order on every node.
        let first = match self.cluster() {
            Some(_) => {
                crc32fast::hash(self.name_on_disk(name).as_bytes()) as usize + entry.shards.len()
            }
            None => self.store().shards().partition_count(),
        };
        entry.shards.extend((first..).take(added.len()).map(ShardId::data));
        let topic = found(self.enact(name, entry).await?, name)?;
        // The topic is durable without its directories, so a failure here is not this request's.
        _ = self.store().write_out().await;
        Ok(topic)
    }

    /// Whether a topic may have these overrides, and grow by these partitions.
    pub(super) async fn check_shape(
        &self,
        name: &Arc<str>,
        overrides: &Overrides,
        added: Range<u32>,
    ) -> Result<(), Error> {
        let config = self.config_with(overrides)?;
        let before = self.inner.topics.get(name).map(|topic| topic.overrides().clone());
        let replicas = self.nodes().len().clamp(1, REPLICAS);
        config.check_effect(overrides, &before.unwrap_or_default(), replicas)?;
        let count = added.end;
        let existing = self.store().shards().partition_count();
        check_partition_count(count)?;
        if count < added.start {
            let had = added.start;
            let fault = format!(
                "topic \"{name}\" has {had} partitions, and they only grow; use {had} or more"
            );
            return Err(Error::InvalidPartitionCount(fault));
        }
        if config.table && added.start > 0 && !added.is_empty() {
            let fault = format!(
                "topic \"{name}\" is a table, whose keys would change partitions; copy it to a new table"
            );
            return Err(Error::InvalidPartitionCount(fault));
        }
        if !added.is_empty() && existing + added.len() > MAX_TOTAL_PARTITIONS {
            let fault =
                format!("a broker holds at most {MAX_TOTAL_PARTITIONS} partitions; delete a topic");
            return Err(Error::InvalidPartitionCount(fault));
        }
        if added.start == 0 {
            self.check_spelling(name)?;
        }
        // What lies there on a node of a cluster is its own, from before a crash or a deletion.
        match self.cluster() {
            Some(_) => Ok(()),
            None => self.check_directories_are_free(name, added).await,
        }
    }

    /// Segments that no topic claims may be all that is left of someone's data.
    async fn check_directories_are_free(
        &self,
        name: &Arc<str>,
        partitions: Range<u32>,
    ) -> Result<(), Error> {
        let (broker, name) = (self.clone(), name.clone());
        let check = move || {
            for index in partitions {
                if let Some(dir) = broker.store().partitions().obstacle(&name, index)? {
                    let fault =
                        format!("{} holds segments of no known topic; move it away", dir.display());
                    return Err(Error::Storage(Arc::new(std::io::Error::other(fault))));
                }
            }
            Ok(())
        };
        self.store().environment().blocking(check).await
    }
}

fn check_partition_count(count: u32) -> Result<(), Error> {
    if (1..=MAX_PARTITIONS).contains(&count) {
        return Ok(());
    }
    Err(Error::InvalidPartitionCount(format!(
        "partitions cannot be {count}; use 1 to {MAX_PARTITIONS}"
    )))
}
