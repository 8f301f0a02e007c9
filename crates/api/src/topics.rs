//! Topics, and the keys of tables.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct TopicList {
    pub topics: Vec<Topic>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Topic {
    pub name: String,
    /// A topic that is deleted and made again gets a new one.
    pub id: String,
    /// Every setting, in its base unit.
    pub config: BTreeMap<Cow<'static, str>, String>,
    /// The settings that were set on this topic.
    #[serde(default)]
    #[schema(required)]
    pub overrides: BTreeMap<Cow<'static, str>, String>,
    pub partitions: Vec<Partition>,
    #[serde(default)]
    #[schema(required)]
    pub damage: Vec<Damage>,
}

/// A range of offsets that cannot be read.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Damage {
    pub partition: u32,
    pub from: u64,
    pub resume_at: u64,
    pub file: String,
    pub fault: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Partition {
    pub partition: u32,
    /// The first offset that can be read.
    pub low_water_mark: u64,
    /// Where the oldest open transaction begins, or else the high-water mark.
    pub last_stable_offset: u64,
    /// The offset that the next record will get.
    pub high_water_mark: u64,
    pub bytes: u64,
    pub segments: u64,
    /// Only in a cluster: the node that leads it, or null while none does.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u32>)]
    pub leader: Option<Option<u32>>,
    /// Only in a cluster: the nodes that keep it, the preferred leader first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub replicas: Option<Vec<u32>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct KeyList {
    /// As text, a key is percent-encoded if it is not UTF-8, or if it contains `%` and two hex digits.
    pub keys: Vec<String>,
    /// Whether the list was cut. Go on with the last key as `after`.
    pub more: bool,
}

impl Partition {
    /// How many offsets lie between the marks.
    pub fn span(&self) -> u64 {
        self.high_water_mark.saturating_sub(self.low_water_mark)
    }
}
