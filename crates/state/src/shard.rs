//! A shard: an ordered list of commands, and the state that applying them gives.
//!
//! Apply decides from this shard's state and the command alone. It does no I/O and cannot fail.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use lowwater_access::StoredUser;
use lowwater_coordinator::GroupMetadata;
use lowwater_offsets::OffsetStore;
use lowwater_partition::{Partition, PartitionId, PartitionManager, TopicId};
use lowwater_record::{Timestamp, Uptime};
use lowwater_retention::TopicConfig;
use serde::{Deserialize, Serialize};

use crate::apply::Replication;
use crate::idempotency_records::IdempotencyRecords;
use crate::pause::Pause;
use crate::time::ShardTime;
use crate::work::Prepared;
use crate::{
    Applied, Catalog, ClusterSettings, Command, IdempotencyRecord, KnownKeys, Now, Outcome, Stamp,
    Transactor, WorkId,
};

/// A shard's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(pub u16);

impl ShardId {
    /// The shard that has the catalog, the users and the cluster settings, and no partitions.
    pub const METADATA: Self = Self(0);
    /// How many shards have partitions.
    pub const DATA_SHARDS: u16 = 16;

    /// The data shard for any number, taking each in turn.
    pub fn data(number: usize) -> Self {
        Self(1 + (number % usize::from(Self::DATA_SHARDS)) as u16)
    }

    /// The shard that keeps what belongs to a group or a transactional id as a whole.
    pub fn home_of(name: &str) -> Self {
        Self::data(crc32fast::hash(name.as_bytes()) as usize)
    }

    /// Every shard.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..=Self::DATA_SHARDS).map(Self)
    }
}

/// The state of one shard.
#[derive(Clone, Default)]
pub struct Shard {
    pub(crate) term: u64,
    /// How many commands it has applied.
    pub(crate) applied_index: u64,
    pub(crate) time: ShardTime,
    pub(crate) catalog: Catalog,
    pub(crate) users: BTreeMap<Arc<str>, StoredUser>,
    pub(crate) cluster_settings: Option<ClusterSettings>,
    pub(crate) offsets: OffsetStore,
    pub(crate) prepared: BTreeMap<WorkId, Prepared>,
    /// The prepared work for which plain appends are deferred. Not stored, since it follows from that.
    pub(crate) deferring: BTreeSet<WorkId>,
    pub(crate) decided: BTreeSet<WorkId>,
    /// Of the groups whose home this is.
    pub(crate) saved_groups: BTreeMap<Arc<str>, Arc<GroupMetadata>>,
    pub(crate) member_topics: BTreeMap<Arc<str>, BTreeSet<Arc<str>>>,
    pub(crate) transactors: BTreeMap<Arc<str>, Transactor>,
    /// For each of those: when its open transaction began, or else when it last changed.
    pub(crate) transactor_times: BTreeMap<Arc<str>, Uptime>,
    pub(crate) idempotency_records: IdempotencyRecords,
    pub(crate) pause: Pause,
    pub(crate) replication: Replication,
    /// Whether other nodes keep its records. No command decides this.
    pub(crate) is_metadata_only: bool,
    /// A snapshot stores these beside the shard, as it must sync their files first.
    pub(crate) partitions: BTreeMap<PartitionId, Arc<Partition>>,
}

impl Shard {
    /// Its partitions.
    pub fn partitions(&self) -> impl Iterator<Item = &Arc<Partition>> {
        self.partitions.values()
    }

    /// All users but the admin, if this is the metadata shard.
    pub fn users(&self) -> &BTreeMap<Arc<str>, StoredUser> {
        &self.users
    }

    /// The groups' positions in this shard's partitions.
    pub fn offsets(&self) -> &OffsetStore {
        &self.offsets
    }

    /// The latest complete generation of each group whose home this is.
    pub fn saved_groups(&self) -> &BTreeMap<Arc<str>, Arc<GroupMetadata>> {
        &self.saved_groups
    }

    /// The topics that a group's members subscribed to with a grant to read them.
    pub fn member_topics(&self, group: &str) -> Option<&BTreeSet<Arc<str>>> {
        self.member_topics.get(group)
    }

    /// The epoch that batches appended now are stamped with.
    pub fn leader_epoch(&self) -> i32 {
        i32::try_from(self.term).unwrap_or(i32::MAX)
    }

    /// Work that is prepared here and not finished, with its home shard.
    pub fn prepared(&self) -> impl Iterator<Item = (WorkId, ShardId)> {
        self.prepared.iter().map(|(id, prepared)| (*id, prepared.home))
    }

    /// Work that was decided here and not yet forgotten.
    pub fn decided(&self) -> &BTreeSet<WorkId> {
        &self.decided
    }

    /// Whether a share of this work waits here.
    pub fn is_prepared(&self, id: WorkId) -> bool {
        self.prepared.contains_key(&id)
    }

    /// The transactional ids whose home this is.
    pub fn transactors(&self) -> &BTreeMap<Arc<str>, Transactor> {
        &self.transactors
    }

    /// What it remembers of the request with this key.
    pub fn idempotency_record(&self, id: u128) -> Option<IdempotencyRecord> {
        self.idempotency_records.get(id)
    }

    /// How many requests it must still remember.
    pub fn idempotency_record_count(&self, now: Now) -> usize {
        self.idempotency_records.len_at(self.time.uptime_at(now))
    }

    pub(crate) fn apply_command(
        &mut self,
        stamp: Stamp,
        command: Command,
        manager: &PartitionManager,
    ) -> Outcome {
        self.applied_index += 1;
        self.pass_time(stamp, &command);
        match command {
            Command::Resume { downtime } => self.time.discount(downtime),
            // A member that joined a group with no saved metadata yet will have to join again.
            Command::Start { .. } => {
                self.member_topics.retain(|it, _| self.saved_groups.contains_key(it))
            }
            Command::Tick => self.time_stalls(),
            Command::Rewind => self.rewind(),
            Command::SetTopic { name, entry: Some(entry) } => _ = self.catalog.insert(name, entry),
            Command::SetTopic { name, entry: None } => _ = self.catalog.remove(&name),
            Command::Configure { topic, name, partitions, config } => {
                for index in partitions {
                    self.configure(PartitionId { topic, index }, &name, &config, manager);
                }
            }
            Command::DropTopic { topic } => self.drop_topic(topic, manager),
            Command::DropGroup { group, topic } => self.drop_group(&group, topic),
            Command::DropOffsets { group, partitions } => self.drop_offsets(&group, &partitions),
            Command::SetGroupMetadata { group, group_metadata: Some(group_metadata) } => {
                self.set_group_metadata(group, group_metadata)
            }
            Command::SetGroupMetadata { group, group_metadata: None } => {
                self.drop_group_metadata(&group)
            }
            Command::AddMemberTopics { group, topics } => {
                self.member_topics.entry(group).or_default().extend(topics);
            }
            Command::Hold { group, topics } => topics.iter().for_each(|it| self.hold(&group, *it)),
            Command::Uncommit { group, partition } => self.uncommit(group, partition),
            Command::Compacting { partition, removed } => {
                return self.note_compaction(partition, &removed);
            }
            Command::Subscribe { group, topic, starts } => self.subscribe(&group, topic, &starts),
            Command::MoveMark { partition, config_version, wanted, forced } => {
                return self.move_mark(partition, config_version, [wanted, forced], manager);
            }
            Command::Trim { partition, before, is_forced } => {
                return self.trim(partition, before, is_forced, manager);
            }
            Command::Roll { partition, below } => {
                let partition = self.partition(partition)?;
                partition.roll_below(below);
                manager.note_change(partition);
            }
            Command::Cleaned { partition, until } => {
                self.partition(partition)?.record_cleaning(until, self.time.clock)
            }
            Command::Freed { partition, bytes } => {
                self.partition(partition)?.set_freed_bytes(bytes)
            }
            Command::Do(work) => {
                self.check(&work)?;
                return Ok(self.perform(work, manager));
            }
            Command::Prepare { id, home, work } => return self.prepare(id, home, work),
            Command::Decide { id } => _ = self.decided.insert(id),
            Command::SetTransactor { name, transactor, decides } => {
                self.decided.extend(decides);
                self.set_transactor(name, transactor);
            }
            Command::Finish { id, is_decided } => return Ok(self.finish(id, is_decided, manager)),
            Command::Forget { id } => _ = self.decided.remove(&id),
            Command::SetUser { name, user: Some(user) } => _ = self.users.insert(name, *user),
            Command::SetUser { name, user: None } => _ = self.users.remove(&name),
            Command::SetClusterSettings { settings } => self.cluster_settings = Some(settings),
            Command::PauseRetention { is_paused } => self.pause_retention(is_paused),
            Command::SetPlacement { encoded } => self.replication.placement = encoded,
        }
        Ok(Applied::default())
    }

    fn configure(
        &mut self,
        id: PartitionId,
        name: &Arc<str>,
        config: &Arc<TopicConfig>,
        manager: &PartitionManager,
    ) {
        if let Some(partition) = self.partitions.get(&id) {
            return partition.configure(config.clone());
        }
        let create = match self.is_metadata_only {
            true => PartitionManager::create_metadata_replica,
            false => PartitionManager::create,
        };
        self.partitions.insert(id, create(manager, id, name.clone(), config.clone()));
        self.enrol_subscribers(id);
    }

    fn drop_topic(&mut self, topic: TopicId, manager: &PartitionManager) {
        self.offsets.remove_topic(topic);
        let dropped = self.partitions.extract_if(topic.partitions(), |_, _| true);
        dropped.for_each(|(_, partition)| manager.delete(partition));
    }
}

/// All shards of a node.
#[derive(Default)]
pub struct Shards(pub(crate) Vec<Shard>);

impl Shards {
    /// All topics.
    pub fn catalog(&self) -> &Catalog {
        &self[ShardId::METADATA].catalog
    }

    /// All users but the admin, by name.
    pub fn users(&self) -> &BTreeMap<Arc<str>, StoredUser> {
        &self[ShardId::METADATA].users
    }

    /// Every shard, with its number.
    pub fn iter(&self) -> impl Iterator<Item = (ShardId, &Shard)> {
        ShardId::all().zip(&self.0)
    }

    /// The keys of the requests that the shards remember.
    pub fn known_keys(&self) -> Arc<KnownKeys> {
        self[ShardId::METADATA].idempotency_records.index.clone()
    }

    /// Whether every shard knows that a group holds a topic, as it must before it gains a partition.
    pub fn is_subscribed(&self, group: &str, topic: TopicId) -> bool {
        let mut data_shards = self.iter().filter(|(id, _)| *id != ShardId::METADATA);
        data_shards.all(|(_, shard)| shard.offsets().is_subscribed(group, topic))
    }

    /// The shard that has a partition.
    pub fn shard_of(&self, partition: PartitionId) -> Option<ShardId> {
        self.iter().find(|(_, shard)| shard.partitions.contains_key(&partition)).map(|(id, _)| id)
    }

    /// The latest uptime that any command has carried.
    pub fn uptime(&self) -> Uptime {
        self.0.iter().filter_map(|shard| shard.time.source).max().unwrap_or_default()
    }

    /// The latest time that any command has carried.
    pub fn clock(&self) -> Timestamp {
        self.0.iter().map(|shard| shard.time.clock).max().unwrap_or_default()
    }

    /// How many partitions the node has.
    pub fn partition_count(&self) -> usize {
        self.0.iter().map(|shard| shard.partitions.len()).sum()
    }
}

impl Index<ShardId> for Shards {
    type Output = Shard;

    fn index(&self, id: ShardId) -> &Shard {
        &self.0[usize::from(id.0)]
    }
}

impl IndexMut<ShardId> for Shards {
    fn index_mut(&mut self, id: ShardId) -> &mut Shard {
        &mut self.0[usize::from(id.0)]
    }
}
