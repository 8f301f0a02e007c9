//! Changes for admin tools: one that is already so is an error, and each can be tried without
//! being made.

use std::collections::BTreeMap;

use lowwater_partition::TopicId;
use lowwater_retention::Overrides;

use super::admin::found;
use super::config::as_overrides;
use crate::{Broker, Edit, Error, Topic};

/// Whether a change is made, or only checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Apply,
    Validate,
}

/// A topic that was made, or would be.
#[derive(Clone, Debug)]
pub struct NewTopic {
    /// `None` if it was only validated.
    pub id: Option<TopicId>,
    pub partitions: u32,
    pub overrides: Overrides,
}

impl Broker {
    /// Creates a topic, which must not exist.
    pub async fn create_new_topic(
        &self,
        name: &str,
        partitions: Option<u32>,
        config: &Overrides,
        mode: Mode,
    ) -> Result<NewTopic, Error> {
        let overrides = as_overrides(config)?;
        let partitions = partitions.unwrap_or(self.inner.settings.default_partitions);
        self.change_topic(name, async move |broker, name, topic| {
            if topic.is_some() {
                return Err(Error::TopicExists { topic: name, difference: "that name".into() });
            }
            let id = match mode {
                Mode::Apply => Some(broker.make(&name, partitions, overrides.clone()).await?.id()),
                Mode::Validate => {
                    broker.check_shape(&name, &overrides, 0..partitions).await?;
                    None
                }
            };
            Ok(NewTopic { id, partitions, overrides })
        })
        .await
    }

    /// Grows a topic to `count` partitions, which must be more than it has. As in Kafka, a
    /// compacted topic may grow too.
    pub async fn grow_topic(&self, name: &str, count: u32, mode: Mode) -> Result<(), Error> {
        self.revise(name, mode, move |topic| {
            if count == topic.partition_count() {
                let name = topic.name();
                let fault =
                    format!("topic \"{name}\" already has {count} partitions; ask for more");
                return Err(Error::InvalidPartitionCount(fault));
            }
            Ok((topic.overrides().clone(), count))
        })
        .await
    }

    /// Makes all of these changes to a topic's settings, or none.
    pub async fn edit_settings(
        &self,
        name: &str,
        edits: BTreeMap<String, Edit>,
        mode: Mode,
    ) -> Result<(), Error> {
        self.revise(name, mode, move |it| Ok((it.edited(&edits)?, it.partition_count()))).await
    }

    /// Gives a topic the overrides and the partition count that `plan` works out from it.
    async fn revise(
        &self,
        name: &str,
        mode: Mode,
        plan: impl FnOnce(&Topic) -> Result<(Overrides, u32), Error> + Send + 'static,
    ) -> Result<(), Error> {
        self.change_topic(name, async move |broker, name, topic| {
            let topic = found(topic, &name)?;
            let (overrides, count) = plan(&topic)?;
            if mode == Mode::Validate {
                return broker.check_change(&topic, &overrides, count).await.map(drop);
            }
            broker.make_change(&topic, overrides, count).await.map(drop)
        })
        .await
    }
}
