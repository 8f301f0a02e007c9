//! What each node tells every other, a few times a second. No safety rests on a report.

use std::sync::Arc;

use lowwater_record::{Timestamp, Uptime};
use lowwater_state::{SettingsRequest, ShardId};
use serde::{Deserialize, Serialize};

use crate::options::Endpoints;

/// The answer to one who asks for a report.
#[derive(Serialize, Deserialize)]
pub(crate) struct News {
    pub(crate) report: Arc<Report>,
    /// The cluster no longer needs the one who asks.
    pub(crate) is_dismissal: bool,
    /// Only from the coordinator.
    pub(crate) time: Option<Time>,
}

/// The time that all nodes go by.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Time {
    pub(crate) at: Timestamp,
    pub(crate) step_ms: i64,
    pub(crate) uptime: Uptime,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Report {
    /// Differs for each start of the node.
    pub(crate) epoch: u64,
    /// Its release.
    pub(crate) version: String,
    pub(crate) known_version: u32,
    pub(crate) endpoints: Endpoints,
    pub(crate) is_ready: bool,
    pub(crate) is_disk_full: bool,
    pub(crate) is_coordinating: bool,
    pub(crate) log_bytes: u64,
    pub(crate) shards: Vec<ShardReport>,
    /// It is to be handed no shard to lead.
    pub(crate) is_stopping: bool,
    pub(crate) damaged_partitions: u64,
    pub(crate) mended_partitions: u64,
    pub(crate) shards_in_doubt: u64,
    pub(crate) request: SettingsRequest,
    pub(crate) ignores_case: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ShardReport {
    pub(crate) applied: Option<u64>,
    /// It leads, and a majority has just answered it.
    pub(crate) is_leading: bool,
    pub(crate) wants_records: bool,
    /// It has all the records, durably, and is not far behind.
    pub(crate) is_whole: bool,
    /// While it copies segments: how many bytes it has fetched.
    pub(crate) copied_bytes: Option<u64>,
    /// It gets no further until that is done.
    pub(crate) is_far_behind: bool,
}

impl Report {
    pub(crate) fn shard(&self, shard: ShardId) -> ShardReport {
        self.shards.get(usize::from(shard.0)).copied().unwrap_or_default()
    }
}
