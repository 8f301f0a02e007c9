//! The metadata shard's list of topics. It says what should exist; the other shards follow it.

use std::collections::BTreeMap;
use std::sync::Arc;

use lowwater_partition::TopicId;
use lowwater_retention::Overrides;
use serde::{Deserialize, Serialize};

use crate::ShardId;

/// All topics, by name.
pub type Catalog = BTreeMap<Arc<str>, TopicEntry>;

/// One topic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TopicEntry {
    pub id: TopicId,
    /// The shard of each partition, in order.
    pub shards: Vec<ShardId>,
    pub overrides: Overrides,
    /// The name stays taken until the topic's files are gone.
    pub is_deleting: bool,
}
