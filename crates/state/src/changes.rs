//! What entries have changed of the things that a broker keeps its own view of.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::{Command, Shard};

/// The changes since they were last taken.
#[derive(Debug, Default)]
pub struct Changes {
    pub topics: BTreeSet<Arc<str>>,
    pub users: BTreeSet<Arc<str>>,
    /// Partitions with `retention.max.ms` were deleted, and the journal may still have their records.
    pub has_dropped_deadline: bool,
    /// A shard was loaded or replaced, so anything may have changed.
    pub is_sweeping: bool,
}

impl Changes {
    /// Whether a command changes any of these things.
    pub fn concern(command: &Command) -> bool {
        matches!(
            command,
            Command::SetTopic { .. }
                | Command::Configure { .. }
                | Command::DropTopic { .. }
                | Command::SetUser { .. }
                | Command::SetClusterSettings { .. }
        )
    }

    /// Takes in a command that `shard` is about to apply.
    pub fn note(&mut self, shard: &Shard, command: &Command) {
        match command {
            Command::SetTopic { name, .. } | Command::Configure { name, .. } => {
                self.topics.insert(name.clone());
            }
            Command::SetUser { name, .. } => _ = self.users.insert(name.clone()),
            Command::DropTopic { topic } => {
                let mut dropped = shard.partitions.range(topic.partitions());
                self.has_dropped_deadline |= dropped.any(|(_, it)| it.config().max_age.is_some());
            }
            _ => {}
        }
    }
}
