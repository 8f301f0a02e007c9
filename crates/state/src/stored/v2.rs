//! Format version 2, which is the one that is written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lowwater_access::StoredUser;
use lowwater_coordinator::GroupMetadata;
use lowwater_offsets::{Commit, OffsetStore, Stalled};
use lowwater_partition::{PartitionId, TopicId, stored};
use lowwater_record::{Offset, Timestamp, Uptime};
use lowwater_retention::Missed;
use serde::{Deserialize, Serialize};

use crate::apply::Replication;
use crate::idempotency_records::{self, IdempotencyRecords};
use crate::pause::Pause;

use crate::time::ShardTime;
use crate::work::Prepared;
use crate::{
    Catalog, ClusterSettings, Notes, SavedTime, ShardSnapshot, Timeline, Transactor, WorkId,
};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Snapshot {
    pub(super) taken_at: Timestamp,
    pub(super) not_before: Timestamp,
    pub(super) step_ms: i64,
    pub(super) uptime: Uptime,
    pub(super) shards: Vec<Shard>,
    pub(super) deleted_directories: Vec<String>,
    pub(super) timeline: Option<Timeline>,
    pub(super) notes: Option<Notes>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Shard {
    pub(super) state: State,
    pub(super) partitions: Vec<stored::v2::Partition>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct State {
    pub(super) term: u64,
    pub(super) applied_index: u64,
    pub(super) clock: Timestamp,
    pub(super) uptime: Uptime,
    pub(super) source_uptime: Option<Uptime>,
    pub(super) step: Option<(Timestamp, i64)>,
    pub(super) catalog: Catalog,
    pub(super) users: BTreeMap<Arc<str>, StoredUser>,
    pub(super) cluster_settings: Option<ClusterSettings>,
    pub(super) positions: BTreeMap<PartitionId, BTreeMap<Arc<str>, Position>>,
    pub(super) subscriptions: BTreeMap<TopicId, BTreeSet<Arc<str>>>,
    pub(super) prepared: BTreeMap<WorkId, Prepared>,
    pub(super) decided: BTreeSet<WorkId>,
    #[serde(rename = "rosters")]
    pub(super) saved_groups: BTreeMap<Arc<str>, Arc<GroupMetadata>>,
    pub(super) member_topics: BTreeMap<Arc<str>, BTreeSet<Arc<str>>>,
    pub(super) transactors: BTreeMap<Arc<str>, Transactor>,
    pub(super) transactor_times: BTreeMap<Arc<str>, Uptime>,
    #[serde(rename = "sealed_memos")]
    pub(super) sealed_idempotency_pages: Vec<Page>,
    #[serde(rename = "open_memos")]
    pub(super) open_idempotency_page: Page,
    #[serde(rename = "first_memo_page")]
    pub(super) first_idempotency_page: u32,
    pub(super) paused_since: Option<Uptime>,
    pub(super) paused_earlier: Duration,
    pub(super) replication: Replication,
    #[serde(rename = "is_outline")]
    pub(super) is_metadata_only: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Position {
    pub(super) offset: Offset,
    pub(super) committed: Option<Offset>,
    pub(super) metadata: Option<String>,
    pub(super) leader_epoch: Option<i32>,
    pub(super) changed_at: Timestamp,
    pub(super) revision: u64,
    pub(super) receipt: Option<u128>,
    pub(super) stalled_since: Option<(Timestamp, Option<Uptime>)>,
    pub(super) missed: Missed,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Page {
    pub(super) bytes: Bytes,
    pub(super) count: usize,
    pub(super) first_at: Uptime,
    pub(super) last_at: Uptime,
}

impl From<crate::Snapshot> for Snapshot {
    fn from(live: crate::Snapshot) -> Self {
        let SavedTime { not_before, step_ms, uptime } = live.time;
        Self {
            taken_at: live.taken_at,
            not_before,
            step_ms,
            uptime,
            shards: live.shards.into_iter().map(Into::into).collect(),
            deleted_directories: live.deleted_directories,
            timeline: live.timeline,
            notes: live.notes,
        }
    }
}

impl From<Snapshot> for crate::Snapshot {
    fn from(stored: Snapshot) -> Self {
        let Snapshot { taken_at, not_before, step_ms, uptime, timeline, .. } = stored;
        Self {
            taken_at,
            time: SavedTime { not_before, step_ms, uptime },
            shards: stored.shards.into_iter().map(Into::into).collect(),
            deleted_directories: stored.deleted_directories,
            timeline,
            notes: stored.notes,
        }
    }
}

impl From<ShardSnapshot> for Shard {
    fn from(ShardSnapshot { state, partitions }: ShardSnapshot) -> Self {
        Self { state: state.into(), partitions: partitions.into_iter().map(Into::into).collect() }
    }
}

impl From<Shard> for ShardSnapshot {
    fn from(Shard { state, partitions }: Shard) -> Self {
        Self { state: state.into(), partitions: partitions.into_iter().map(Into::into).collect() }
    }
}

impl From<crate::Shard> for State {
    fn from(live: crate::Shard) -> Self {
        let positions = live.offsets.positions().iter().map(|(partition, groups)| {
            (*partition, groups.iter().map(|(group, it)| (group.clone(), it.into())).collect())
        });
        Self {
            term: live.term,
            applied_index: live.applied_index,
            clock: live.time.clock,
            uptime: live.time.uptime,
            source_uptime: live.time.source,
            step: live.time.step,
            catalog: live.catalog,
            users: live.users,
            cluster_settings: live.cluster_settings,
            positions: positions.collect(),
            subscriptions: live.offsets.subscriptions().clone(),
            prepared: live.prepared,
            decided: live.decided,
            saved_groups: live.saved_groups,
            member_topics: live.member_topics,
            transactors: live.transactors,
            transactor_times: live.transactor_times,
            sealed_idempotency_pages: live
                .idempotency_records
                .sealed
                .into_iter()
                .map(Into::into)
                .collect(),
            open_idempotency_page: live.idempotency_records.open.into(),
            first_idempotency_page: live.idempotency_records.first_page,
            paused_since: live.pause.since,
            paused_earlier: live.pause.earlier,
            replication: live.replication,
            is_metadata_only: live.is_metadata_only,
        }
    }
}

impl From<State> for crate::Shard {
    fn from(stored: State) -> Self {
        let mut offsets = OffsetStore::default();
        for (partition, groups) in stored.positions {
            groups.into_iter().for_each(|(group, it)| offsets.set(group, partition, it.into()));
        }
        for (topic, groups) in stored.subscriptions {
            groups.into_iter().for_each(|group| offsets.subscribe(group, topic));
        }
        let deferring = stored.prepared.iter().filter(|(_, it)| it.work.defers_appends());
        let State { clock, uptime, source_uptime: source, step, .. } = stored;
        Self {
            term: stored.term,
            applied_index: stored.applied_index,
            time: ShardTime { clock, uptime, source, step, stamp: None },
            catalog: stored.catalog,
            users: stored.users,
            cluster_settings: stored.cluster_settings,
            offsets,
            deferring: deferring.map(|(id, _)| *id).collect(),
            prepared: stored.prepared,
            decided: stored.decided,
            saved_groups: stored.saved_groups,
            member_topics: stored.member_topics,
            transactors: stored.transactors,
            transactor_times: stored.transactor_times,
            idempotency_records: IdempotencyRecords {
                sealed: stored.sealed_idempotency_pages.into_iter().map(Into::into).collect(),
                open: stored.open_idempotency_page.into(),
                first_page: stored.first_idempotency_page,
                ..IdempotencyRecords::default()
            },
            pause: Pause { since: stored.paused_since, earlier: stored.paused_earlier },
            replication: stored.replication,
            is_metadata_only: stored.is_metadata_only,
            partitions: BTreeMap::new(),
        }
    }
}

impl From<&lowwater_offsets::Position> for Position {
    fn from(live: &lowwater_offsets::Position) -> Self {
        let commit = live.commit.as_ref();
        Self {
            offset: live.offset,
            committed: commit.map(|it| it.offset),
            metadata: commit.and_then(|it| it.metadata.clone()),
            leader_epoch: commit.and_then(|it| it.leader_epoch),
            changed_at: live.changed_at,
            revision: live.revision,
            receipt: live.receipt,
            stalled_since: live.stalled_since.map(|Stalled { at, uptime }| (at, uptime)),
            missed: live.missed.clone(),
        }
    }
}

impl From<Position> for lowwater_offsets::Position {
    fn from(stored: Position) -> Self {
        let Position { offset, metadata, leader_epoch, changed_at, revision, receipt, .. } = stored;
        Self {
            offset,
            commit: stored.committed.map(|offset| Commit { offset, metadata, leader_epoch }),
            changed_at,
            revision,
            receipt,
            stalled_since: stored.stalled_since.map(|(at, uptime)| Stalled { at, uptime }),
            missed: stored.missed,
        }
    }
}

impl<B: Into<Bytes>> From<idempotency_records::Page<B>> for Page {
    fn from(
        idempotency_records::Page { bytes, count, first_at, last_at }: idempotency_records::Page<B>,
    ) -> Self {
        Self { bytes: bytes.into(), count, first_at, last_at }
    }
}

impl<B: From<Bytes>> From<Page> for idempotency_records::Page<B> {
    fn from(Page { bytes, count, first_at, last_at }: Page) -> Self {
        Self { bytes: bytes.into(), count, first_at, last_at }
    }
}
