//! The topics that are ready for use on this node, as its shards have them.

use std::collections::BTreeSet;
use std::sync::Arc;

use dashmap::DashMap;
use lowwater_access::{Resource, Right};
use lowwater_partition::{PartitionId, TopicId};
use lowwater_state::{ClusterSettings, TopicEntry};
use lowwater_store::Store;

use super::{Defaults, Topic};
use crate::access::Principal;
use crate::topology::Topology;
use crate::{Error, History, TopicError, names};

pub(crate) struct TopicCache {
    store: Arc<Store>,
    topology: Arc<dyn Topology>,
    by_name: DashMap<Arc<str>, Arc<Topic>>,
    by_id: DashMap<TopicId, Arc<Topic>>,
}

impl TopicCache {
    pub(crate) fn new(store: Arc<Store>, topology: Arc<dyn Topology>) -> Self {
        Self { store, topology, by_name: DashMap::new(), by_id: DashMap::new() }
    }

    pub(crate) fn named(&self, name: &str) -> Option<Arc<Topic>> {
        self.by_name.get(name).map(|topic| topic.clone())
    }

    pub(crate) fn with_id(&self, id: TopicId) -> Option<Arc<Topic>> {
        self.by_id.get(&id).map(|topic| topic.clone())
    }

    pub(crate) fn find(&self, name: &str) -> Result<Arc<Topic>, Error> {
        self.named(name).ok_or_else(|| match names::check_topic(name) {
            Ok(()) => Error::Topic(TopicError::NotFound { topic: name.into() }),
            Err(invalid) => invalid,
        })
    }

    /// Finds a topic that the user has `right` on. `None` asks for any right.
    pub(crate) fn get(
        &self,
        user: &Principal,
        right: impl Into<Option<Right>>,
        name: &str,
    ) -> Result<Arc<Topic>, Error> {
        user.authorize(right, Resource::Topic, name)?;
        self.find(name)
    }

    /// By name.
    pub(crate) fn all(&self) -> Vec<Arc<Topic>> {
        let mut topics = Vec::from_iter(self.by_name.iter().map(|topic| topic.clone()));
        topics.sort_by(|a, b| a.name().cmp(b.name()));
        topics
    }

    /// Whether the topic is unchanged since it was looked up.
    pub(crate) fn is_current(&self, topic: &Arc<Topic>) -> bool {
        self.named(topic.name()).is_some_and(|current| Arc::ptr_eq(&current, topic))
    }

    /// The name of a partition's topic, as far as it is still known.
    pub(crate) fn name_of(&self, partition: PartitionId) -> Arc<str> {
        let found = self.store.partitions().get(partition);
        found.map_or_else(|| partition.topic.to_string().into(), |it| it.topic_name().clone())
    }

    /// The history in which a topic's offsets count.
    pub(crate) fn history(&self, topic: &Topic) -> History {
        History::of(topic.id(), self.topology.timeline())
    }

    /// The stored settings that are in force.
    pub(crate) fn settings(&self) -> ClusterSettings {
        self.topology.settings()
    }

    pub(crate) fn defaults(&self) -> Defaults {
        Defaults(self.settings().topic_defaults)
    }

    /// `None` while some of its partitions are still to be made.
    fn topic_of(&self, name: &Arc<str>, entry: TopicEntry) -> Option<Topic> {
        let ids =
            (0..entry.shards.len() as u32).map(|index| PartitionId { topic: entry.id, index });
        let partitions = ids.map(|id| self.store.partitions().get(id)).collect::<Option<_>>()?;
        Topic::new(name.clone(), entry, partitions)
    }

    /// Brings the topic of this name up to date, and returns it unless there is none. A table is
    /// given to `follow` before any client sees it. Only the loader calls this, one call at a time.
    pub(crate) fn publish(&self, name: &Arc<str>, follow: impl Fn(&Topic)) -> Option<Arc<Topic>> {
        let entry = self.store.shards().catalog().get(name).filter(|it| !it.is_deleting).cloned();
        let mut shown = self.named(name);
        if let Some(gone) = shown.take_if(|it| Some(it.id()) != entry.as_ref().map(|it| it.id)) {
            self.by_name.remove(name);
            self.by_id.remove(&gone.id());
        }
        let is_new = |topic: &Topic| shown.as_ref().is_none_or(|shown| !shown.is_same(topic));
        let changed = self.topic_of(name, entry?).filter(is_new).map(Arc::new);
        let topic = changed.clone().or(shown)?;
        if topic.config.table {
            follow(&topic);
        }
        if changed.is_some() {
            self.by_id.insert(topic.id(), topic.clone());
            self.by_name.insert(name.clone(), topic.clone());
            // Those who wait on the whole topic have new partitions to watch.
            topic.partitions.iter().for_each(|partition| partition.watchers().wake());
        }
        Some(topic)
    }

    /// The names in the catalog, and those that clients are still shown.
    pub(crate) fn all_names(&self) -> BTreeSet<Arc<str>> {
        let mut names = BTreeSet::from_iter(self.by_name.iter().map(|it| it.key().clone()));
        names.extend(self.store.shards().catalog().keys().cloned());
        names
    }
}
