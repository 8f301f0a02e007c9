//! The replies that carry records or their offsets. For speed the server writes these piece by piece,
//! and the command line reads them in place, so only their schemas are used.
//!
//! `scripts/test-openapi` checks real replies against them, and allows no member that they lack.

use serde_json::Value;
use utoipa::ToSchema;

use crate::Gap;

/// A stored record. It has one of `value`, `value_text` and `value_base64`, and one of `key` and
/// `key_base64`.
#[derive(ToSchema)]
#[schema(examples(json!({"topic": "orders", "partition": 0, "offset": 12,
    "timestamp": 1_797_850_000_000_u64, "key": "ann", "value": {"total": 12.5}, "headers": []})))]
pub struct Record {
    pub topic: String,
    pub partition: u32,
    pub offset: u64,
    /// Milliseconds since 1970.
    #[schema(required)]
    pub timestamp: Option<u64>,
    pub key: Option<String>,
    #[schema(nullable = false)]
    pub key_base64: Option<String>,
    /// Any JSON. `null` is a tombstone.
    pub value: Option<Value>,
    #[schema(nullable = false)]
    pub value_text: Option<String>,
    #[schema(nullable = false)]
    pub value_base64: Option<String>,
    pub headers: Vec<RecordHeader>,
}

/// Its key and its value are each text if they are UTF-8, and otherwise base64.
#[derive(ToSchema)]
#[schema(examples(json!({"key": "trace", "value": "a1"})))]
pub struct RecordHeader {
    pub key: Option<String>,
    pub key_base64: Option<String>,
    pub value: Option<String>,
    pub value_base64: Option<String>,
}

#[derive(ToSchema)]
pub struct PartitionPage {
    pub records: Vec<Record>,
    /// The `offset` to go on from.
    pub next_offset: u64,
    /// The first offset that can be read.
    pub low_water_mark: u64,
    /// The offset that the next record will get.
    pub high_water_mark: u64,
}

#[derive(ToSchema)]
pub struct TopicPage {
    pub records: Vec<Record>,
    /// The `cursor` to go on from.
    pub cursor: String,
}

#[derive(ToSchema)]
pub struct Delivery {
    pub records: Vec<Record>,
    /// Names the lease; `null` if there are neither records nor gaps.
    #[schema(required)]
    pub receipt: Option<String>,
    /// How often these records have been handed out, this time included.
    pub attempts: u32,
    pub gaps: Vec<Gap>,
}

/// Where each record went, in the request's order.
#[derive(ToSchema)]
#[schema(examples(json!({"offsets": [{"partition": 0, "offset": 12}]})))]
pub struct Offsets {
    pub offsets: Vec<Placement>,
}

#[derive(ToSchema)]
pub struct Placement {
    pub partition: u32,
    pub offset: u64,
}
