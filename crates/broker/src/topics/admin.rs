//! Creating, changing and deleting topics. A change is planned first, and that is all that a
//! validation does, so the two cannot disagree.

use std::sync::Arc;

use lowwater_access::{Resource, Right};
use lowwater_partition::TopicId;
use lowwater_retention::{Overrides, canonical};
use lowwater_state::{ShardId, TopicEntry};
use lowwater_store::Environment;

use super::key_homes::KeyCheck;
use super::shape::check_partition_count;
use super::{Action, Change, Shape, Topic, Topics, edited};
use crate::{Error, TopicError, names};

/// A topic after a change.
#[derive(Debug)]
pub struct Changed {
    pub topic: Arc<Topic>,
    /// Whether this request made it.
    pub is_new: bool,
}

/// A change that has passed its checks.
enum Plan {
    /// The topic is as it was asked for.
    Keep(Arc<Topic>),
    Make(Shape),
    /// With the check of its keys so far, if it becomes a table.
    Reshape(Arc<Topic>, Shape, Option<KeyCheck>),
}

fn found(topic: Option<Arc<Topic>>, name: &Arc<str>) -> Result<Arc<Topic>, Error> {
    topic.ok_or_else(|| Error::Topic(TopicError::NotFound { topic: name.clone() }))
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

impl Topics {
    /// Runs a step in the name's turn, on the reconciled topic, and to its end.
    async fn in_turn<T, Step>(
        &self,
        name: &str,
        step: impl FnOnce(Self, Arc<str>, Option<Arc<Topic>>) -> Step + Send + 'static,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        Step: Future<Output = Result<T, Error>> + Send,
    {
        self.user.authorize(Right::Admin, Resource::Topic, name)?;
        names::check_topic(name)?;
        let (this, name) = (self.unrestricted(), Arc::<str>::from(name));
        Environment::uninterrupted(async move {
            // Names that differ only in case share a turn, so that each sees the other.
            let _turn = this.turns.alone(&name.to_ascii_lowercase()).await;
            let topic = this.reconcile(&name, &this.cache.defaults()).await?;
            step(this.clone(), name.clone(), topic).await
        })
        .await
    }

    /// Creates or changes a topic.
    pub async fn apply(&self, name: &str, change: Change) -> Result<Changed, Error> {
        self.in_turn(name, async move |this, name, topic| {
            let is_new = topic.is_none();
            let topic = match this.plan(&name, topic, change).await? {
                Plan::Keep(topic) => topic,
                Plan::Make(shape) => this.make(&name, shape).await?,
                Plan::Reshape(topic, shape, keys) => this.reshape(&topic, shape, keys).await?,
            };
            Ok(Changed { topic, is_new })
        })
        .await
    }

    /// Says what [`Self::apply`] would make of a topic, or why it would refuse. Changes nothing.
    pub async fn validate(&self, name: &str, change: Change) -> Result<Shape, Error> {
        self.in_turn(name, async move |this, name, topic| {
            Ok(match this.plan(&name, topic, change).await? {
                Plan::Keep(topic) => topic.shape(),
                Plan::Make(shape) | Plan::Reshape(_, shape, _) => shape,
            })
        })
        .await
    }

    async fn plan(
        &self,
        name: &Arc<str>,
        topic: Option<Arc<Topic>>,
        change: Change,
    ) -> Result<Plan, Error> {
        let Change { action, partitions, settings } = change;
        if !matches!(action, Action::Ensure | Action::Create) {
            let topic = found(topic, name)?;
            let overrides = edited(Some(&topic), &settings)?;
            let shape =
                Shape { partitions: partitions.unwrap_or(topic.partition_count()), overrides };
            let keys = self.check_change(&topic, &shape, action).await?;
            return Ok(Plan::Reshape(topic, shape, keys));
        }
        let overrides = edited(None, &settings)?;
        let Some(topic) = topic else {
            let partitions = partitions.unwrap_or(self.settings.default_partitions);
            self.check_shape(name, &overrides, 0..partitions).await?;
            return Ok(Plan::Make(Shape { partitions, overrides }));
        };
        let difference = match action {
            Action::Create => Some("that name".into()),
            _ => {
                partitions.map_or(Ok(()), check_partition_count)?;
                difference(&topic, partitions, &overrides)
            }
        };
        match difference {
            Some(difference) => {
                Err(Error::Topic(TopicError::Exists { topic: name.clone(), difference }))
            }
            None => Ok(Plan::Keep(topic)),
        }
    }

    /// Whether a topic may take this shape. If it would become a table, gives the check of its keys so far.
    async fn check_change(
        &self,
        topic: &Topic,
        shape: &Shape,
        action: Action,
    ) -> Result<Option<KeyCheck>, Error> {
        let (name, had, defaults) = (topic.name(), topic.partition_count(), self.cache.defaults());
        if action == Action::Grow && shape.partitions == had {
            let fault = format!("topic \"{name}\" already has {had} partitions; ask for more");
            return Err(Error::Topic(TopicError::InvalidPartitionCount(fault)));
        }
        // What force would not get past is reported first.
        self.check_shape(name, &shape.overrides, had..shape.partitions).await?;
        let config = defaults.config(&shape.overrides)?;
        if action == Action::Alter && shape.partitions > had && config.cleanup.compact {
            return Err(Error::Topic(TopicError::KeysWouldMove { topic: name.clone() }));
        }
        let Some(mut keys) = self.key_check(&topic.entry, &config) else { return Ok(None) };
        keys.run(&self.scanner).await?;
        Ok(Some(keys))
    }

    async fn make(&self, name: &Arc<str>, shape: Shape) -> Result<Arc<Topic>, Error> {
        let (id, partitions) = (TopicId(self.store.random_id()), shape.partitions);
        let topic = self.store_shape(name, id, Vec::new(), shape).await?;
        tracing::info!(topic = &**name, partitions, "created a topic");
        Ok(topic)
    }

    async fn reshape(
        &self,
        topic: &Topic,
        shape: Shape,
        keys: Option<KeyCheck>,
    ) -> Result<Arc<Topic>, Error> {
        let changed =
            self.store_shape(topic.name(), topic.id(), topic.shards().to_vec(), shape).await?;
        // Producers went on during the check, and only from now on are stray keys refused.
        if let Some(mut keys) = keys
            && let Err(error) = keys.run(&self.scanner).await
        {
            self.enact(topic.name(), topic.entry.clone()).await?;
            return Err(error);
        }
        Ok(changed)
    }

    /// `shards` are those of the partitions that it has already.
    async fn store_shape(
        &self,
        name: &Arc<str>,
        id: TopicId,
        mut shards: Vec<ShardId>,
        Shape { partitions, overrides }: Shape,
    ) -> Result<Arc<Topic>, Error> {
        // The name decides, so that a topic's deletion and the making of the next of that name, which
        // share directories, are in the same logs and so in the same order on every node.
        let first = crc32fast::hash(self.name_on_disk(name).as_bytes()) as usize;
        shards
            .extend((shards.len()..partitions as usize).map(|index| ShardId::data(first + index)));
        let entry = TopicEntry { id, shards, overrides, is_deleting: false };
        let topic = found(self.enact(name, entry).await?, name)?;
        // The topic is durable without its directories, so a failure here is not this request's.
        _ = self.store.write_out().await;
        Ok(topic)
    }

    /// Deletes a topic, its files and every group's offsets on it. With an `id`, it spares a later
    /// topic of the same name.
    pub async fn delete(&self, name: &str, id: Option<TopicId>) -> Result<(), Error> {
        self.in_turn(name, async move |this, name, topic| {
            let topic = topic.filter(|topic| id.is_none_or(|id| id == topic.id()));
            let entry = TopicEntry { is_deleting: true, ..found(topic, &name)?.entry.clone() };
            this.enact(&name, entry).await?;
            tracing::info!(topic = &*name, "deleted a topic");
            Ok(())
        })
        .await
    }
}
