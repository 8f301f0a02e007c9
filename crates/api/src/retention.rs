//! What a topic keeps and why, and its segments.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Trimmed {
    pub low_water_mark: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RetentionState {
    pub paused: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Explanation {
    pub topic: String,
    /// If so, nothing goes, and the partitions show what would go once retention is resumed.
    #[serde(default)]
    #[schema(required)]
    pub paused: bool,
    #[schema(value_type = BTreeMap<String, String>)]
    pub config: Config,
    pub partitions: Vec<PartitionExplanation>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PartitionExplanation {
    pub partition: u32,
    pub low_water_mark: u64,
    pub high_water_mark: u64,
    pub bytes: u64,
    pub segments: u64,
    #[schema(required)]
    pub oldest_appended_at: Option<i64>,
    #[schema(required)]
    pub wanted: Option<Wanted>,
    #[schema(required)]
    pub held_by: Option<HeldBy>,
    pub held_bytes: u64,
    pub next_low_water_mark: u64,
    pub reclaimable_bytes: u64,
    /// Only under a size cap that rejects: what can be appended before it is reached.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    pub room_bytes: Option<u64>,
    pub groups: Vec<GroupExplanation>,
    #[schema(required)]
    pub compaction: Option<Compaction>,
}

/// Where the settings alone would put the low-water mark, and which setting.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Wanted {
    pub offset: u64,
    pub by: Cow<'static, str>,
}

/// Who keeps the low-water mark from where it is wanted. Each kind has members of its own.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum HeldBy {
    Group { group: String, offset: u64, since: Option<i64> },
    Transaction { producer_id: i64, offset: u64 },
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct GroupExplanation {
    pub group: String,
    pub offset: u64,
    pub lag: u64,
    pub lost: u64,
    /// How many of its unread records a run would remove now by moving the mark.
    pub would_lose: u64,
    pub state: Cow<'static, str>,
    #[schema(required)]
    pub stalled_since: Option<i64>,
    #[schema(required)]
    pub idle_in_ms: Option<u64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Compaction {
    pub clean_until: u64,
    pub due: bool,
    #[schema(required)]
    pub error: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SegmentList {
    pub topic: String,
    pub partitions: Vec<PartitionSegments>,
    /// The `first_partition` of the next page; null on the last.
    #[schema(required)]
    pub next_partition: Option<u32>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PartitionSegments {
    pub partition: u32,
    /// Oldest first.
    pub segments: Vec<SegmentRun>,
}

/// One segment, or `count` neighbours taken together.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct SegmentRun {
    pub base_offset: u64,
    pub next_offset: u64,
    pub bytes: u64,
    pub count: u64,
    pub first_appended_at: i64,
    pub last_appended_at: i64,
}

/// The settings that decide what goes, each in its base unit.
#[derive(Serialize, Deserialize)]
pub struct Config(pub BTreeMap<Cow<'static, str>, String>);

impl HeldBy {
    /// `None` for an open transaction.
    pub fn group(&self) -> Option<&str> {
        if let Self::Group { group, .. } = self { Some(group) } else { None }
    }
}

impl Explanation {
    pub fn total(&self, amount: impl Fn(&PartitionExplanation) -> u64) -> u64 {
        self.partitions.iter().map(amount).fold(0, u64::saturating_add)
    }
}

impl Config {
    pub fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    pub fn deletes(&self) -> bool {
        self.get("cleanup.policy").contains("delete")
    }

    pub fn drains(&self) -> bool {
        self.get("retention.consumers") == "drain"
    }
}

impl GroupExplanation {
    pub fn is_holding(&self) -> bool {
        self.state == "holding"
    }
}

impl PartitionExplanation {
    /// The groups that `drain` waits for. An idle one is among them.
    pub fn counted_groups(&self) -> impl Iterator<Item = &GroupExplanation> {
        self.groups.iter().filter(|reader| reader.state != "excluded")
    }

    pub fn is_due(&self) -> bool {
        self.next_low_water_mark > self.low_water_mark || self.reclaimable_bytes > 0
    }

    /// Whether something would go from here, were it not for this group.
    pub fn waits_for(&self, reader: &GroupExplanation, config: &Config) -> bool {
        let wanted = self.wanted.as_ref().filter(|_| self.held_by.is_some());
        let blocks_deletion = wanted.is_some_and(|cut| reader.offset < cut.offset);
        let blocks_compaction = reader.lag > 0
            && self.compaction.as_ref().is_some_and(|it| it.clean_until < self.high_water_mark);
        let blocks_drain = config.drains() && reader.lag > 0 && reader.state != "excluded";
        blocks_drain || (reader.is_holding() && (blocks_deletion || blocks_compaction))
    }
}
