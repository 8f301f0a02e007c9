//! Every change that can be made to a shard, and what applying one can answer.
//!
//! In the journal a command is MessagePack: variants by name, fields by position. So a variant
//! keeps its name for ever, and a new field goes last, with a default.
//!
//! A stored command also keeps its meaning, so that a journal replays to the state that its writer
//! had. A new rule is a new command, or applies only under a later [`Stamp`](crate::Stamp).

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lowwater_access::StoredUser;
use lowwater_coordinator::GroupMetadata;
use lowwater_partition::{AppendError, Appended, PartitionId, Removal, TopicId};
use lowwater_record::{Offset, Timestamp};
use lowwater_retention::{Cut, Missed, Reader, TopicConfig};
use serde::{Deserialize, Serialize};

use crate::{ClusterSettings, ShardId, TopicEntry, Transactor, Work, WorkId};

/// One change to one shard.
#[derive(Debug, Serialize, Deserialize)]
pub enum Command {
    /// Only in format version 1: the node has started, after being down for this long.
    Resume { downtime: Duration },
    /// Adds, changes or forgets a topic in the catalog.
    SetTopic { name: Arc<str>, entry: Option<TopicEntry> },
    /// Creates those of a topic's partitions that are missing here, and gives all these settings.
    Configure { topic: TopicId, name: Arc<str>, partitions: Vec<u32>, config: Arc<TopicConfig> },
    /// Drops a topic's partitions, and every position in them.
    DropTopic { topic: TopicId },
    /// Forgets a group's positions on one topic, or all its positions and its metadata.
    DropGroup { group: Arc<str>, topic: Option<TopicId> },
    /// Forgets a group's positions in these partitions, and its subscriptions to their topics with
    /// the holds that those gave it.
    DropOffsets { group: Arc<str>, partitions: Vec<PartitionId> },
    /// In a group's home shard: keeps its latest complete generation, or forgets it.
    #[serde(rename = "SetRoster")]
    SetGroupMetadata { group: Arc<str>, group_metadata: Option<Arc<GroupMetadata>> },
    /// Subscribes a group to a topic, and commits its start in each partition where it has no position.
    Subscribe { group: Arc<str>, topic: TopicId, starts: Vec<(u32, Offset)> },
    /// Raises the mark to `wanted` as far as the holds allow, and then to `forced`. Does nothing
    /// if the settings have changed since.
    MoveMark {
        partition: PartitionId,
        config_version: u64,
        wanted: Option<Cut>,
        forced: Option<Cut>,
    },
    /// Raises the mark because someone said so.
    Trim { partition: PartitionId, before: Offset, is_forced: bool },
    /// Seals the active segment if it has anything below this offset.
    Roll { partition: PartitionId, below: Offset },
    /// Compaction has reached this offset, so the time of the tombstones below it runs.
    Cleaned { partition: PartitionId, until: Offset },
    /// This many of the bytes ever appended to a partition are gone.
    Freed { partition: PartitionId, bytes: u64 },
    /// Does all of the work, or refuses it.
    Do(Work),
    /// Checks this shard's share of work that spans shards, and keeps it until `Finish`.
    Prepare { id: WorkId, home: ShardId, work: Work },
    /// In the home shard: all shares were prepared, so all will be done.
    Decide { id: WorkId },
    /// In the home shard: changes or forgets a transactional id, and may decide its transaction.
    SetTransactor { name: Arc<str>, transactor: Option<Transactor>, decides: Option<WorkId> },
    /// Does a prepared share, or discards it.
    Finish { id: WorkId, is_decided: bool },
    /// In the home shard: all shares were finished.
    Forget { id: WorkId },
    /// In the metadata shard: adds or forgets a user.
    SetUser { name: Arc<str>, user: Option<Box<StoredUser>> },
    /// Keeps marks from moving by themselves and groups from going idle, or ends that.
    PauseRetention { is_paused: bool },
    /// In the metadata shard of a cluster: says which nodes there are, and what each is to keep.
    SetPlacement { encoded: Bytes },
    /// A broker has started, or a coordinator has taken over. It last ran at this time.
    Start { last_ran_at: Timestamp },
    /// Only brings the time.
    Tick,
    /// The clock was ahead, so nothing may be dated later than this command.
    Rewind,
    /// Subscribes a group to topics. Where it has no position, it holds from the low-water mark.
    Hold { group: Arc<str>, topics: Vec<TopicId> },
    /// Takes a group's commit away. If it subscribes, it holds from the low-water mark.
    Uncommit { group: Arc<str>, partition: PartitionId },
    /// In a group's home shard: a member subscribes to these topics, and may read them. They are
    /// kept for as long as any saved member of the group subscribes.
    AddMemberTopics { group: Arc<str>, topics: BTreeSet<Arc<str>> },
    /// Compaction is about to remove these records. Refused if a group has come to hold them.
    Compacting { partition: PartitionId, removed: Missed },
    /// In the metadata shard: replaces the defaults for topics, and whether clients must sign in.
    SetClusterSettings { settings: ClusterSettings },
}

impl Command {
    /// The version that a cluster must have for it, so that every node can decode and apply it.
    pub fn version(&self) -> u32 {
        // With no catch-all, so that whoever adds a command must say.
        match self {
            Self::Resume { .. }
            | Self::SetTopic { .. }
            | Self::Configure { .. }
            | Self::DropTopic { .. }
            | Self::DropGroup { .. }
            | Self::DropOffsets { .. }
            | Self::SetGroupMetadata { .. }
            | Self::Subscribe { .. }
            | Self::MoveMark { .. }
            | Self::Trim { .. }
            | Self::Roll { .. }
            | Self::Cleaned { .. }
            | Self::Freed { .. }
            | Self::Do(_)
            | Self::Prepare { .. }
            | Self::Decide { .. }
            | Self::SetTransactor { .. }
            | Self::Finish { .. }
            | Self::Forget { .. }
            | Self::SetUser { .. }
            | Self::PauseRetention { .. }
            | Self::SetPlacement { .. }
            | Self::Start { .. }
            | Self::Tick
            | Self::Rewind
            | Self::Hold { .. }
            | Self::Uncommit { .. }
            | Self::AddMemberTopics { .. }
            | Self::Compacting { .. }
            | Self::SetClusterSettings { .. } => 2,
        }
    }

    /// Whether it brings records. Such commands are the first to wait or be refused.
    pub fn brings_records(&self) -> bool {
        matches!(self, Self::Do(work) | Self::Prepare { work, .. } if !work.appends.is_empty())
    }

    /// The batches that it brings, in the order of its encoding.
    pub(crate) fn batches(&self) -> impl Iterator<Item = &Bytes> {
        let appends = match self {
            Self::Do(work) | Self::Prepare { work, .. } => &work.appends[..],
            _ => &[],
        };
        appends.iter().flat_map(|append| &append.batches)
    }
}

/// What applying a command gave, or why nothing changed.
pub type Outcome = Result<Applied, Refusal>;

/// What a command did that its proposer may need to know.
#[derive(Debug, Default)]
pub struct Applied {
    /// Where each of its appends landed.
    pub appended: Vec<(PartitionId, Appended)>,
    /// The groups that had lost nothing until now, each with its first loss.
    pub overtaken: Vec<(Reader, Removal)>,
}

/// Why a shard left a command undone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Its topic was deleted.
    NoPartition(PartitionId),
    Append(PartitionId, AppendError),
    PastEnd {
        partition: PartitionId,
        offset: Offset,
        high: Offset,
    },
    /// A trim or a compaction would take records that this group, at this offset, has not read.
    HeldByGroup {
        partition: PartitionId,
        group: Arc<str>,
        offset: Offset,
    },
    /// Another commit came between a lease and its ack.
    Overtaken,
    /// A trim would take records of a transaction that is open at this offset.
    HeldByTransaction {
        partition: PartitionId,
        offset: Offset,
    },
    Unexpected {
        partition: PartitionId,
        expected: Offset,
        high: Offset,
    },
    /// The producer's last transaction has not been finished yet.
    Unfinished,
}
