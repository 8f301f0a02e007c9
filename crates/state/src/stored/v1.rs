//! Format version 1. Its defaults are for the fields that its earliest writers lacked.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use lowwater_access::StoredUser;
use lowwater_coordinator::GroupMetadata;
use lowwater_partition::{PartitionId, TopicId, stored};
use lowwater_record::{Offset, Timestamp, Uptime};
use serde::Deserialize;

use super::v2;
use crate::apply::Replication;
use crate::work::Prepared;
use crate::{Catalog, Notes, Timeline, Transactor, WorkId};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Snapshot {
    taken_at: Timestamp,
    shards: Vec<Shard>,
    deleted_directories: Vec<String>,
    #[serde(default)]
    timeline: Option<Timeline>,
    #[serde(default)]
    notes: Option<Notes>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Shard {
    state: State,
    partitions: Vec<stored::v1::Partition>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct State {
    term: u64,
    applied_index: u64,
    clock: Timestamp,
    downtime: Duration,
    catalog: Catalog,
    #[serde(default)]
    users: BTreeMap<Arc<str>, StoredUser>,
    offsets: Offsets,
    prepared: BTreeMap<WorkId, Prepared>,
    decided: BTreeSet<WorkId>,
    #[serde(default)]
    #[serde(rename = "rosters")]
    saved_groups: BTreeMap<Arc<str>, Arc<GroupMetadata>>,
    transactors: BTreeMap<Arc<str>, Transactor>,
    #[serde(rename = "memos")]
    idempotency_records: IdempotencyRecords,
    #[serde(default)]
    pause: Pause,
    #[serde(default)]
    replication: Replication,
    #[serde(default)]
    #[serde(rename = "is_outline")]
    is_metadata_only: bool,
}

/// A time of day, and all the downtime before it.
#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
struct Moment {
    at: Timestamp,
    downtime: Duration,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Offsets {
    positions: BTreeMap<PartitionId, BTreeMap<Arc<str>, Position>>,
    subscriptions: BTreeMap<TopicId, BTreeSet<Arc<str>>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Position {
    offset: Offset,
    metadata: Option<String>,
    committed_at: Timestamp,
    revision: u64,
    receipt: Option<u128>,
    stalled_since: Option<Moment>,
    #[serde(default)]
    leader_epoch: Option<i32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct IdempotencyRecords {
    sealed: Vec<Page>,
    open: Page,
    first_page: u32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Page {
    bytes: Bytes,
    count: usize,
    first_at: Moment,
    last_at: Moment,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Pause {
    since: Option<Moment>,
    earlier: Duration,
}

impl Moment {
    fn uptime(self) -> Uptime {
        Uptime(self.at.0) - self.downtime
    }
}

impl From<Snapshot> for v2::Snapshot {
    fn from(Snapshot { taken_at, shards, deleted_directories, timeline, notes }: Snapshot) -> Self {
        let shard = |Shard { state, partitions }| v2::Shard {
            state: state.into(),
            partitions: partitions.into_iter().map(Into::into).collect(),
        };
        Self {
            taken_at,
            not_before: taken_at,
            step_ms: 0,
            uptime: Uptime::default(),
            shards: shards.into_iter().map(shard).collect(),
            deleted_directories,
            timeline,
            notes,
        }
    }
}

impl From<State> for v2::State {
    fn from(old: State) -> Self {
        let groups = |(partition, groups): (_, BTreeMap<_, Position>)| {
            (partition, groups.into_iter().map(|(group, it)| (group, it.into())).collect())
        };
        Self {
            term: old.term,
            applied_index: old.applied_index,
            clock: old.clock,
            uptime: Moment { at: old.clock, downtime: old.downtime }.uptime(),
            source_uptime: None,
            step: None,
            catalog: old.catalog,
            users: old.users,
            cluster_settings: None,
            positions: old.offsets.positions.into_iter().map(groups).collect(),
            subscriptions: old.offsets.subscriptions,
            prepared: old.prepared,
            decided: old.decided,
            saved_groups: old.saved_groups,
            member_topics: BTreeMap::new(),
            transactors: old.transactors,
            transactor_times: BTreeMap::new(),
            sealed_idempotency_pages: old
                .idempotency_records
                .sealed
                .into_iter()
                .map(Into::into)
                .collect(),
            open_idempotency_page: old.idempotency_records.open.into(),
            first_idempotency_page: old.idempotency_records.first_page,
            paused_since: old.pause.since.map(Moment::uptime),
            paused_earlier: old.pause.earlier,
            replication: old.replication,
            is_metadata_only: old.is_metadata_only,
        }
    }
}

impl From<Position> for v2::Position {
    fn from(old: Position) -> Self {
        Self {
            offset: old.offset,
            committed: Some(old.offset),
            metadata: old.metadata,
            leader_epoch: old.leader_epoch,
            changed_at: old.committed_at,
            revision: old.revision,
            receipt: old.receipt,
            stalled_since: old.stalled_since.map(|since| (since.at, Some(since.uptime()))),
            missed: Default::default(),
        }
    }
}

impl From<Page> for v2::Page {
    fn from(Page { bytes, count, first_at, last_at }: Page) -> Self {
        Self { bytes, count, first_at: first_at.uptime(), last_at: last_at.uptime() }
    }
}
