//! Creating, changing and deleting topics.

use std::collections::BTreeMap;
use std::sync::Arc;

use lowwater_partition::TopicId;
use lowwater_retention::{Overrides, canonical, check_name};
use lowwater_store::{Environment, ShardId, TopicEntry};

use super::MAX_PARTITIONS;
use crate::{Broker, Error, Topic, names};

/// The most partitions that one broker holds.
const MAX_TOTAL_PARTITIONS: usize = 100_000;

/// A topic that was asked for, and whether this request made it.
#[derive(Debug)]
pub struct Creation {
    pub topic: Arc<Topic>,
    pub is_new: bool,
}

fn found(topic: Option<Arc<Topic>>, name: &Arc<str>) -> Result<Arc<Topic>, Error> {
    topic.ok_or_else(|| Error::TopicNotFound { topic: name.clone() })
}

/// How a topic differs from what was asked for, if it does.
fn difference(topic: &Topic, partitions: Option<u32>, overrides: &Overrides) -> Option<String> {
    let count = topic.partition_count();
    if let Some(wanted) = partitions.filter(|wanted| *wanted != count) {
        return Some(format!("a partition count of {count}, not {wanted}"));
    }
    overrides.iter().find_map(|(name, wanted)| {
        let actual = topic.config.get(name).filter(|actual| actual != wanted)?;
        Some(format!("{name}={actual:?}, not {wanted:?}"))
    })
}

impl Broker {
    /// Runs a change in the name's turn, on the settled topic, and to its end.
    async fn change_topic<T, Change>(
        &self,
        name: &str,
        change: impl FnOnce(Broker, Arc<str>, Option<Arc<Topic>>) -> Change + Send + 'static,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        Change: Future<Output = Result<T, Error>> + Send,
    {
        names::check_topic(name)?;
        let (broker, name) = (self.clone(), Arc::<str>::from(name));
        Environment::uninterrupted(async move {
            let _turn = broker.0.topics.turn(&name).lock().await;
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
        let in_base_units =
            |(name, value): (&String, &String)| Ok((name.clone(), canonical(name, value)?));
        let overrides: Overrides =
            config.iter().map(in_base_units).collect::<Result<_, Error>>()?;
        partitions.map_or(Ok(()), check_partition_count)?;
        self.change_topic(name, async move |broker, name, topic| {
            if let Some(topic) = topic {
                return match difference(&topic, partitions, &overrides) {
                    Some(difference) => Err(Error::TopicExists { topic: name, difference }),
                    None => Ok(Creation { topic, is_new: false }),
                };
            }
            let id = TopicId(broker.store().random_id());
            let entry = TopicEntry { id, shards: Vec::new(), overrides, is_deleting: false };
            let count = partitions.unwrap_or(broker.0.settings.default_partitions);
            let topic = broker.reshape(&name, entry, count).await?;
            tracing::info!(topic = &*name, partitions = count, "created a topic");
            Ok(Creation { topic, is_new: true })
        })
        .await
    }

    /// Adds partitions and changes settings. `None` puts a setting back to its default.
    pub async fn alter_topic(
        &self,
        name: &str,
        partitions: Option<u32>,
        changes: &BTreeMap<String, Option<String>>,
    ) -> Result<Arc<Topic>, Error> {
        let changes = changes.clone();
        self.change_topic(name, async move |broker, name, topic| {
            let topic = found(topic, &name)?;
            let entry =
                TopicEntry { overrides: topic.overrides_after(&changes)?, ..topic.entry.clone() };
            broker.reshape(&name, entry, partitions.unwrap_or(topic.partition_count())).await
        })
        .await
    }

    /// Deletes a topic, its files and every group's offsets on it.
    pub async fn delete_topic(&self, name: &str) -> Result<(), Error> {
        self.change_topic(name, async move |broker, name, topic| {
            let entry = TopicEntry { is_deleting: true, ..found(topic, &name)?.entry.clone() };
            broker.enact(&name, entry).await?;
            tracing::info!(topic = &*name, "deleted a topic");
            Ok(())
        })
        .await
    }

    /// Gives a topic this entry, grown to `count` partitions.
    async fn reshape(
        &self,
        name: &Arc<str>,
        mut entry: TopicEntry,
        count: u32,
    ) -> Result<Arc<Topic>, Error> {
        self.0.topic_defaults.with(&entry.overrides)?;
        let added = entry.shards.len() as u32..count;
        let existing = self.store().shards().partition_count();
        check_partition_count(count)?;
        if count < added.start {
            let had = added.start;
            let fault = format!(
                "topic \"{name}\" has {had} partitions, and they only grow; use {had} or more"
            );
            return Err(Error::InvalidPartitionCount(fault));
        }
        if !added.is_empty() && existing + added.len() > MAX_TOTAL_PARTITIONS {
            let fault =
                format!("a broker holds at most {MAX_TOTAL_PARTITIONS} partitions; delete a topic");
            return Err(Error::InvalidPartitionCount(fault));
        }
        self.check_directories_are_free(name, added.clone()).await?;
        entry.shards.extend((existing..).take(added.len()).map(ShardId::data));
        let topic = found(self.enact(name, entry).await?, name)?;
        // The topic is durable without its directories, so a failure here is not this request's.
        _ = self.store().write_out().await;
        Ok(topic)
    }

    /// Segments that no topic claims may be all that is left of someone's data.
    async fn check_directories_are_free(
        &self,
        name: &Arc<str>,
        partitions: std::ops::Range<u32>,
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

impl Topic {
    pub(crate) fn overrides_after(
        &self,
        changes: &BTreeMap<String, Option<String>>,
    ) -> Result<Overrides, Error> {
        let mut overrides = self.overrides().clone();
        for (name, value) in changes {
            check_name(name)?;
            match value {
                Some(value) => overrides.insert(name.clone(), canonical(name, value)?),
                None => overrides.remove(name),
            };
        }
        Ok(overrides)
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
