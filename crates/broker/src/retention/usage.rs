//! Who fills the disk, for the error that producers get when it is full.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lowwater_retention::Standing;
use lowwater_store::Store;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::LargestTopic;
use crate::Topic;
use crate::topics::TopicCache;

/// Refused producers try again at once, and each look visits every segment.
const FRESH_FOR: Duration = Duration::from_secs(1);

/// Finds the largest topic.
pub(crate) struct Usage {
    store: Arc<Store>,
    cache: Arc<TopicCache>,
    last: Mutex<Option<(Instant, Option<LargestTopic>)>>,
}

impl Usage {
    pub(crate) fn new(store: Arc<Store>, cache: Arc<TopicCache>) -> Self {
        Self { store, cache, last: Mutex::default() }
    }

    pub(crate) fn largest_topic(&self) -> Option<LargestTopic> {
        let mut last = self.last.lock();
        last.take_if(|(at, _)| at.elapsed() >= FRESH_FOR);
        last.get_or_insert_with(|| (Instant::now(), self.look())).1.clone()
    }

    fn look(&self) -> Option<LargestTopic> {
        let size = |topic: &Topic| topic.describe().iter().map(|it| it.bytes).sum::<u64>();
        let sized = self.cache.all().into_iter().map(|topic| (size(&topic), topic));
        let (bytes, topic) = sized.filter(|it| it.0 > 0).max_by_key(|it| it.0)?;
        let mut held = BTreeMap::<Arc<str>, u64>::new();
        for partition in &topic.partitions {
            let survey = topic.survey(&self.store, partition);
            let readers = survey.log.holds.readers.iter();
            for reader in readers.filter(|it| it.standing(&survey.config) == Standing::Holding) {
                *held.entry(reader.group.clone()).or_default() +=
                    survey.log.bytes_from(reader.offset);
            }
        }
        let holder = held.into_iter().filter(|it| it.1 > 0).max_by_key(|it| it.1);
        Some(LargestTopic { topic: topic.name().clone(), bytes, holder })
    }
}
