//! Changes that no command makes: those of a restore, a repair or an import, and those of a node
//! that enters a cluster, leaves one, or takes over another node's copy of a shard.

use std::sync::Arc;

use bytes::Bytes;
use lowwater_access::StoredUser;
use lowwater_offsets::{Commit, Position};
use lowwater_partition::{Partition, PartitionId, PartitionSnapshot};
use lowwater_record::Offset;

use crate::apply::Replication;
use crate::work::Prepared;
use crate::{
    ClusterSettings, LogId, OffsetCommit, ProducerEpoch, Shard, ShardId, ShardSnapshot, Shards,
    Snapshot, TopicEntry, Work, WorkId,
};

/// Kafka's clients ignore a leader epoch below one that they have seen, and the old timeline may
/// have had this many unclean starts after the moment that is restored.
const TERMS_SKIPPED: u64 = 1000;

impl Snapshot {
    /// All partitions that have files here, to be changed.
    pub fn partitions_mut(&mut self) -> impl Iterator<Item = &mut PartitionSnapshot> {
        self.shards
            .iter_mut()
            .flat_map(|shard| &mut shard.partitions)
            .filter(|it| !it.is_metadata_only())
    }

    /// Adds an empty partition that begins at `low`. If its topic is not known, `topic` is it.
    /// Its directory is no longer one to erase.
    pub fn adopt(&mut self, name: Arc<str>, topic: TopicEntry, index: u32, low: Offset) {
        let (now, existing) = (self.taken_at, self.partitions().count());
        let entry = self.shards[0].state.catalog.entry(name.clone()).or_insert(topic);
        let missing = (index as usize + 1).saturating_sub(entry.shards.len());
        entry.shards.extend((existing..).take(missing).map(ShardId::data));
        let (id, shard) = (PartitionId { topic: entry.id, index }, entry.shards[index as usize]);
        let partition = PartitionSnapshot::starting_at(id, name, low, now);
        self.deleted_directories.retain(|it| *it != partition.directory_name());
        self.shards[usize::from(shard.0)].partitions.push(partition);
    }

    /// Sets a group's position, if its partition exists and reaches that far. Says whether it did.
    pub fn restore_commit(&mut self, commit: OffsetCommit) -> bool {
        let OffsetCommit { group, partition, offset, metadata, .. } = commit;
        for ShardSnapshot { state, partitions } in &mut self.shards {
            let found = partitions.iter().find(|it| it.id == partition);
            if let Some(found) = found.filter(|it| offset <= it.active.next_offset()) {
                state.time.catch_up(self.taken_at, self.time.uptime);
                let position = Position {
                    offset,
                    commit: Some(Commit { offset, metadata, leader_epoch: None }),
                    changed_at: state.time.clock,
                    stalled_since: found.has_records_from(offset).then(|| state.stall_from_now()),
                    ..Position::default()
                };
                state.offsets.set(group, partition, position);
                return true;
            }
        }
        false
    }

    /// Leaves each open transaction as work that nobody has decided, which a start aborts.
    pub fn abandon_transactions(&mut self) {
        for ShardSnapshot { state, partitions } in &mut self.shards {
            state.transactors.retain(|_, transactor| transactor.open().is_none());
            state.transactor_times.retain(|name, _| state.transactors.contains_key(name));
            state.prepared.values_mut().for_each(|prepared| prepared.work.enlists.clear());
            for partition in partitions {
                for (id, epoch, transaction) in partition.enlisted() {
                    let lost = || Prepared { home: ShardId::data(0), work: Work::default() };
                    let prepared = state.prepared.entry(WorkId(transaction)).or_insert_with(lost);
                    prepared.work.enlists.push((partition.id, ProducerEpoch { id, epoch }));
                }
            }
        }
    }

    /// Puts every shard's term above its own, and above `seen`.
    pub fn raise_terms(&mut self, seen: u64) {
        for shard in &mut self.shards {
            shard.state.term = shard.state.term.max(seen).saturating_add(1);
        }
    }

    /// Readies a restored state for its first start: retention is paused, and no transaction is open.
    pub fn begin_after_restore(&mut self) {
        for ShardSnapshot { state, .. } in &mut self.shards {
            state.time.catch_up(self.taken_at, self.time.uptime);
            state.term = state.term.saturating_add(TERMS_SKIPPED);
            state.pause_retention(true);
        }
        self.abandon_transactions();
    }
}

impl Shard {
    /// How many commands it has applied.
    pub fn command_count(&self) -> u64 {
        self.applied_index
    }

    /// Replaces the settings of a metadata shard.
    pub fn set_cluster_settings(&mut self, settings: ClusterSettings) {
        self.cluster_settings = Some(settings);
    }

    /// Deletes the users of a metadata shard that are `is_revoked`, and names them.
    pub fn revoke_users(
        &mut self,
        is_revoked: impl Fn(&str, &StoredUser) -> bool,
    ) -> Vec<Arc<str>> {
        self.users.extract_if(.., |name, user| is_revoked(name, user)).map(|it| it.0).collect()
    }

    /// Makes it a lone broker's. Appends that are deferred in it go, and were never acknowledged.
    pub fn forget_cluster(&mut self) {
        self.replication = Replication::default();
    }
}

impl Shards {
    /// Gives a shard another state and other partitions. Returns the partitions that it has no more.
    pub fn replace(
        &mut self,
        id: ShardId,
        mut state: Shard,
        partitions: impl IntoIterator<Item = Arc<Partition>>,
    ) -> Vec<Arc<Partition>> {
        state.partitions = partitions.into_iter().map(|it| (it.id(), it)).collect();
        let known_keys = self.known_keys();
        let old = std::mem::replace(&mut self[id], state);
        old.idempotency_records.leave();
        self[id].idempotency_records.join(&known_keys, id);
        let is_gone = |it: &Arc<Partition>| !self[id].partitions.contains_key(&it.id());
        old.partitions.into_values().filter(is_gone).collect()
    }

    /// Makes them empty metadata replicas, for a node with no partitions that is to join a cluster.
    pub fn clear(&mut self) {
        for id in ShardId::all() {
            self.replace(
                id,
                Shard { is_metadata_only: id != ShardId::METADATA, ..Shard::default() },
                [],
            );
        }
    }

    /// Makes them the first state of a new cluster, as if each had applied an entry with its members.
    /// `beginning` gives those, and says whether this node is to keep the shard's records.
    pub fn found_cluster(
        &mut self,
        placement: Bytes,
        beginning: impl Fn(ShardId) -> (Bytes, bool),
    ) {
        for (id, shard) in ShardId::all().zip(&mut self.0) {
            let (members, is_replica) = beginning(id);
            // A lone broker may have given out offsets that a crash then took back.
            shard.term += 1;
            let first = LogId { term: shard.term, index: 0 };
            let (applied, members) = (Some(first), Some((first, members)));
            shard.replication = Replication { applied, members, ..Replication::default() };
            shard.is_metadata_only = !is_replica && id != ShardId::METADATA;
        }
        self[ShardId::METADATA].replication.placement = placement;
    }

    /// Makes them a lone broker's.
    pub fn leave_cluster(&mut self) {
        for shard in &mut self.0 {
            // Other nodes may have given out offsets that this one gives out again.
            shard.term += 1;
            shard.forget_cluster();
        }
    }
}
