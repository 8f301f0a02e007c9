//! What a lone broker's entries still tell when the state that they apply to is lost.

use std::collections::BTreeMap;
use std::sync::Arc;

use lowwater_journal::{Entry, Lsn};
use lowwater_partition::{PartitionId, TopicId};
use lowwater_retention::Overrides;
use lowwater_state::{Catalog, ClusterSettings, Command, OffsetCommit, Snapshot};
use lowwater_store::Access;

use crate::logged::Logged;

#[derive(Default)]
pub(crate) struct Clues {
    pub topics: Catalog,
    pub topic_ids: BTreeMap<Arc<str>, TopicId>,
    pub commits: BTreeMap<(Arc<str>, PartitionId), OffsetCommit>,
    pub topic_defaults: Option<Overrides>,
    /// The highest term of any entry.
    pub term: u64,
    /// Whether any entry is that of a node of a cluster.
    pub is_clustered: bool,
}

impl Clues {
    /// Keeps what entries that are given up had done to protect the data: the defaults for topics,
    /// and what they took away up to `later`.
    pub(crate) fn keep_protection(&self, snapshot: &mut Snapshot, later: &Access) {
        let (now, metadata) =
            (Access::of(snapshot.metadata(), Lsn(0)), &mut snapshot.shards[0].state);
        if let Some(topic_defaults) = self.topic_defaults.clone() {
            let in_force = metadata.cluster_settings_or_implied();
            metadata.set_cluster_settings(ClusterSettings { topic_defaults, ..in_force });
        }
        now.revoke(later, metadata);
    }

    /// Takes in the next entry.
    pub(crate) fn note(&mut self, entry: &Entry) {
        self.term = self.term.max(entry.id.term);
        match Logged::read(entry) {
            Ok(Logged::Batch { commands, is_local: true, .. }) => {
                commands.into_iter().for_each(|(_, command)| self.note_command(command));
            }
            other => self.is_clustered |= other.is_ok(),
        }
    }

    fn note_command(&mut self, command: Command) {
        match command {
            Command::SetTopic { name, entry } => {
                self.topic_ids.remove(&name);
                match entry.filter(|it| !it.is_deleting) {
                    Some(entry) => self.topics.insert(name, entry),
                    None => self.topics.remove(&name),
                };
            }
            Command::SetClusterSettings { settings } => {
                self.topic_defaults = Some(settings.topic_defaults);
            }
            Command::Configure { topic, name, .. } => _ = self.topic_ids.insert(name, topic),
            // A fenced commit may have been refused, and would then skip unread records.
            Command::Do(work) if work.expects.is_empty() => {
                for commit in work.commits.into_iter().filter(|it| it.fence.is_none()) {
                    self.commits.insert((commit.group.clone(), commit.partition), commit);
                }
            }
            Command::DropGroup { group, topic } => self.commits.retain(|(name, id), _| {
                *name != group || topic.is_some_and(|topic| topic != id.topic)
            }),
            Command::Uncommit { group, partition } => {
                self.commits.remove(&(group, partition));
            }
            Command::DropOffsets { group, partitions } => {
                self.commits.retain(|(name, id), _| *name != group || !partitions.contains(id))
            }
            _ => {}
        }
    }
}
