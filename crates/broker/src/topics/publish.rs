//! Shows clients a topic as the shards have it. In a cluster every node does this for itself.

use std::collections::BTreeSet;
use std::sync::Arc;

use lowwater_partition::PartitionId;
use lowwater_state::TopicEntry;

use crate::{Broker, Topic};

impl Topic {
    fn is_same(&self, other: &Self) -> bool {
        let mut pairs = self.partitions.iter().zip(&other.partitions);
        self.entry == other.entry
            && self.config == other.config
            && pairs.all(|(a, b)| Arc::ptr_eq(a, b))
    }
}

impl Broker {
    /// `None` while some of its partitions are still to be made.
    fn topic_of(&self, name: &Arc<str>, entry: TopicEntry) -> Option<Topic> {
        let ids =
            (0..entry.shards.len() as u32).map(|index| PartitionId { topic: entry.id, index });
        let partitions: Vec<_> =
            ids.map(|id| self.store().partitions().get(id)).collect::<Option<_>>()?;
        let config = partitions.first()?.config();
        Some(Topic { name: name.clone(), entry, config, partitions, turns_taken: 0.into() })
    }

    /// Brings the topic of this name up to date, and returns it unless there is none.
    pub(crate) fn publish(&self, name: &Arc<str>) -> Option<Arc<Topic>> {
        let topics = &self.inner.topics;
        let _turn = topics.publishing.lock();
        let entry = self.store().shards().catalog().get(name).filter(|it| !it.is_deleting).cloned();
        let mut shown = topics.get(name);
        if let Some(gone) = shown.take_if(|it| Some(it.id()) != entry.as_ref().map(|it| it.id)) {
            topics.by_name.remove(name);
            topics.by_id.remove(&gone.id());
        }
        let topic = match self.topic_of(name, entry?) {
            Some(topic) if shown.as_ref().is_none_or(|shown| !shown.is_same(&topic)) => {
                Arc::new(topic)
            }
            _ => return shown,
        };

        if topic.config.table {
            self.follow_table(&topic);
        }
        topics.by_id.insert(topic.id(), topic.clone());
        topics.by_name.insert(name.clone(), topic.clone());
        // Those who wait on the whole topic have new partitions to watch.
        topic.partitions.iter().for_each(|partition| partition.watchers().wake());
        Some(topic)
    }

    /// The names in the catalog, and those that clients are still shown.
    pub(crate) fn all_topic_names(&self) -> BTreeSet<Arc<str>> {
        let mut names =
            BTreeSet::from_iter(self.inner.topics.by_name.iter().map(|it| it.key().clone()));
        names.extend(self.store().shards().catalog().keys().cloned());
        names
    }
}
