//! Whose files each partition's directory has, until they are erased.
//!
//! A directory is named after its topic. So a topic may want one that a deleted topic of its name
//! still has, or, on a disk that ignores case, one of a topic whose name differs only in case.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::TopicId;

/// A topic's name, and a partition's number.
type Directory = (Arc<str>, u32);

pub(crate) struct Owners {
    ignores_case: bool,
    /// By the name as the disk sees it, the partition, and the name as it is spelt.
    topics: BTreeMap<(Arc<str>, u32, Arc<str>), TopicId>,
    /// The last topic that was logged as waiting for another spelling to go.
    waiting: Option<Arc<str>>,
}

impl Owners {
    pub(crate) fn new(ignores_case: bool) -> Self {
        Self { ignores_case, topics: BTreeMap::new(), waiting: None }
    }

    pub(crate) fn ignores_case(&self) -> bool {
        self.ignores_case
    }

    fn key(&self, (name, index): &Directory) -> (Arc<str>, u32, Arc<str>) {
        let seen = if self.ignores_case { name.to_ascii_lowercase().into() } else { name.clone() };
        (seen, *index, name.clone())
    }

    pub(crate) fn get(&self, directory: &Directory) -> Option<TopicId> {
        self.topics.get(&self.key(directory)).copied()
    }

    pub(crate) fn insert(&mut self, directory: &Directory, topic: TopicId) {
        self.topics.insert(self.key(directory), topic);
    }

    pub(crate) fn remove(&mut self, directory: &Directory) {
        self.topics.remove(&self.key(directory));
    }

    /// A topic that has this directory under another spelling.
    pub(crate) fn namesake(&self, directory: &Directory) -> Option<Arc<str>> {
        let (seen, index, spelt) = self.key(directory);
        let from_first = self.topics.range((seen.clone(), index, Arc::from(""))..).map(|it| it.0);
        let mut sharers = from_first.take_while(|it| it.0 == seen && it.1 == index);
        sharers.find(|it| it.2 != spelt).map(|it| it.2.clone())
    }

    /// Whether `topic` must wait for another's files to go.
    pub(crate) fn is_taken(&mut self, directory: &Directory, topic: TopicId) -> bool {
        if let Some(owner) = self.get(directory) {
            return owner != topic;
        }
        let Some(other) = self.namesake(directory) else { return false };
        if self.waiting.replace(directory.0.clone()).as_ref() != Some(&directory.0) {
            tracing::warn!(
                topic = &*directory.0,
                other = &*other,
                "this disk ignores case, so the topic's shard waits here until the other topic's \
                 files are gone; if both topics are to stay, move this node's data directory to a \
                 volume that tells case apart"
            );
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_spelling_takes_a_directory_only_where_case_is_ignored() {
        for ignores_case in [false, true] {
            let mut owners = Owners::new(ignores_case);
            let [lower, upper] = ["orders", "Orders"].map(|name| (Arc::from(name), 0));
            owners.insert(&lower, TopicId(1));
            assert!(!owners.is_taken(&lower, TopicId(1)) && owners.is_taken(&lower, TopicId(2)));
            assert_eq!(owners.is_taken(&upper, TopicId(2)), ignores_case);
            assert!(!owners.is_taken(&("Orders".into(), 1), TopicId(2)));
            owners.remove(&lower);
            assert!(!owners.is_taken(&upper, TopicId(2)));
        }
    }
}
