//! Keeps a topic from becoming a table while it has keys that a table would not find.
//!
//! A table looks for each key in one partition, the one that murmur2 chooses. Records may be
//! elsewhere if a client had another partitioner, as librdkafka has by default, or if the topic
//! has gained partitions.

use std::ops::ControlFlow;
use std::sync::Arc;

use lowwater_partition::{Partition, PartitionId};
use lowwater_record::{Offset, Record, partition_for_key};
use lowwater_retention::{SettingError, TopicConfig};
use lowwater_state::TopicEntry;

use super::{Defaults, Topics};
use crate::read::{Horizon, Scanner};
use crate::{Error, TopicError};

/// A look through the records of a topic that is about to become a table.
pub(super) struct KeyCheck {
    /// Each partition, and how far its keys are known to belong there.
    checked: Vec<(Arc<Partition>, Offset)>,
}

impl KeyCheck {
    /// Checks the records that it has not seen yet.
    pub(super) async fn run(&mut self, scanner: &Scanner) -> Result<(), Error> {
        let count = self.checked.len() as u32;
        for (partition, checked) in &mut self.checked {
            let (source, from, until) = (partition.clone(), *checked, partition.bounds().high);
            let index = partition.id().index;
            // A tombstone counts too: the table would go on showing the value that it deleted.
            let find = move |it: Record<'_>| match it.key.map(|key| partition_for_key(key, count)) {
                Some(home) if home != index => ControlFlow::Break((it.offset, home)),
                _ => ControlFlow::Continue(()),
            };
            let horizon = Horizon::unaborted_below(until);
            let scan = scanner.run_scan(move |charge| {
                let source = source.clone();
                Box::pin(async move { horizon.scan(&source, from, charge, |_| true, find).await })
            });
            if let Some((offset, home)) = scan.await? {
                let name = partition.topic_name();
                return Err(Error::Topic(TopicError::InvalidSetting(SettingError::Conflict(
                    format!(
                        "topic \"{name}\" cannot become a table: the key at offset {offset} of \
                     partition {index} belongs to partition {home}, where a table would look for \
                     it; copy the records to a new table with `lowwater produce --records \
                     --repartition`, and give librdkafka partitioner=murmur2_random"
                    ),
                ))));
            }
            *checked = until;
        }
        Ok(())
    }
}

impl Topics {
    /// The check that a topic must pass to have these settings, if they make a table of it.
    pub(super) fn key_check(&self, entry: &TopicEntry, config: &TopicConfig) -> Option<KeyCheck> {
        let ids =
            (0..entry.shards.len() as u32).map(|index| PartitionId { topic: entry.id, index });

        let partitions = ids.filter(|_| config.table).map(|id| self.store.partitions().get(id));
        // A topic that still lacks partitions is new, since a table cannot gain any.
        let partitions: Vec<_> = partitions.collect::<Option<_>>().unwrap_or_default();
        let is_due = partitions.len() > 1 && partitions.iter().any(|it| !it.config().table);
        let checked = partitions.into_iter().map(|partition| (partition, Offset::ZERO));
        is_due.then(|| KeyCheck { checked: checked.collect() })
    }

    /// Sets `table=false` on a topic that new defaults would make a table of, and that fails the
    /// check. To refuse the defaults would keep the broker from starting.
    pub(super) async fn exempt_if_unfit(
        &self,
        name: &Arc<str>,
        defaults: &Defaults,
    ) -> Result<(), Error> {
        let entry = self.store.shards().catalog().get(name).cloned();
        let Some(mut entry) = entry.filter(|it| !it.is_deleting) else { return Ok(()) };
        let Some(mut check) = self.key_check(&entry, &defaults.config(&entry.overrides)?) else {
            return Ok(());
        };
        match check.run(&self.scanner).await {
            Err(error @ (Error::Topic(TopicError::InvalidSetting(_)) | Error::Damaged(_))) => {
                tracing::warn!(topic = &**name, "this topic is given table=false: {error}");
                entry.overrides.insert("table".into(), "false".into());
                self.set_entry(name, Some(entry)).await
            }
            outcome => outcome,
        }
    }
}
