//! Whether a topic may have a number of partitions and a set of overrides.

use std::ops::Range;
use std::sync::Arc;

use lowwater_retention::Overrides;

use super::{MAX_PARTITIONS, Topics};
use crate::{Error, TopicError};

/// The most partitions that one broker has.
const MAX_TOTAL_PARTITIONS: usize = 100_000;

pub(super) fn check_partition_count(count: u32) -> Result<(), Error> {
    if (1..=MAX_PARTITIONS).contains(&count) {
        return Ok(());
    }
    Err(Error::Topic(TopicError::InvalidPartitionCount(format!(
        "partitions cannot be {count}; use 1 to {MAX_PARTITIONS}"
    ))))
}

impl Topics {
    /// Whether a topic may have these overrides, and grow by these partitions.
    pub(super) async fn check_shape(
        &self,
        name: &Arc<str>,
        overrides: &Overrides,
        added: Range<u32>,
    ) -> Result<(), Error> {
        let config = self.cache.defaults().config(overrides)?;
        let before = self.cache.named(name).map(|topic| topic.overrides().clone());
        let replicas = self.topology.replica_count();
        config.check_effect(overrides, &before.unwrap_or_default(), replicas)?;
        let count = added.end;
        let existing = self.store.shards().partition_count();
        check_partition_count(count)?;
        if count < added.start {
            let had = added.start;
            let fault = format!(
                "topic \"{name}\" has {had} partitions, and they only grow; use {had} or more"
            );
            return Err(Error::Topic(TopicError::InvalidPartitionCount(fault)));
        }
        if config.table && added.start > 0 && !added.is_empty() {
            let fault = format!(
                "topic \"{name}\" is a table, whose keys would change partitions; copy it to a new table"
            );
            return Err(Error::Topic(TopicError::InvalidPartitionCount(fault)));
        }
        if !added.is_empty() && existing + added.len() > MAX_TOTAL_PARTITIONS {
            let fault =
                format!("a broker has at most {MAX_TOTAL_PARTITIONS} partitions; delete a topic");
            return Err(Error::Topic(TopicError::InvalidPartitionCount(fault)));
        }
        if added.start == 0 {
            self.check_spelling(name)?;
        }
        if self.topology.guards_unknown_segments() {
            self.check_directories_are_free(name, added).await?;
        }
        Ok(())
    }

    /// Segments that no topic claims may be all that is left of someone's data.
    async fn check_directories_are_free(
        &self,
        name: &Arc<str>,
        partitions: Range<u32>,
    ) -> Result<(), Error> {
        let (this, name) = (self.clone(), name.clone());
        let check = move || {
            for index in partitions {
                if let Some(dir) = this.store.partitions().obstacle(&name, index)? {
                    let fault = format!(
                        "{} contains segments of no known topic; move it away",
                        dir.display()
                    );
                    return Err(Error::Storage(Arc::new(std::io::Error::other(fault))));
                }
            }
            Ok(())
        };
        self.store.environment().blocking(check).await
    }
}
