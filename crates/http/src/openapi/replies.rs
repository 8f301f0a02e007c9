//! The shapes of the replies that are written piece by piece.
//!
//! `scripts/test-openapi` holds real replies against them, and allows no member that they lack.

#![expect(dead_code, reason = "only their schemas are used")]

use serde_json::Value;
use utoipa::openapi::{RefOr, Schema};
use utoipa::{PartialSchema, ToSchema};

use super::codes::CODES;
use super::parameters::text;

/// A stored record. It has one of `value`, `value_text` and `value_base64`, and one of `key` and
/// `key_base64`.
#[derive(ToSchema)]
#[schema(examples(json!({"topic": "orders", "partition": 0, "offset": 12,
    "timestamp": 1_797_850_000_000_u64, "key": "ann", "value": {"total": 12.5}, "headers": []})))]
pub struct Record {
    topic: String,
    partition: u32,
    offset: u64,
    /// Milliseconds since 1970.
    #[schema(required)]
    timestamp: Option<u64>,
    key: Option<String>,
    #[schema(nullable = false)]
    key_base64: Option<String>,
    /// Any JSON. `null` is a tombstone.
    value: Option<Value>,
    #[schema(nullable = false)]
    value_text: Option<String>,
    #[schema(nullable = false)]
    value_base64: Option<String>,
    headers: Vec<RecordHeader>,
}

/// Its key and its value are each text if they are UTF-8, and otherwise base64.
#[derive(ToSchema)]
#[schema(examples(json!({"key": "trace", "value": "a1"})))]
pub struct RecordHeader {
    key: Option<String>,
    key_base64: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
}

#[derive(ToSchema)]
pub struct PartitionPage {
    records: Vec<Record>,
    /// The `offset` to go on from.
    next_offset: u64,
    /// The first offset that can be read.
    low_water_mark: u64,
    /// The offset that the next record will get.
    high_water_mark: u64,
}

#[derive(ToSchema)]
pub struct TopicPage {
    records: Vec<Record>,
    /// The `cursor` to go on from.
    cursor: String,
}

#[derive(ToSchema)]
pub struct Delivery {
    records: Vec<Record>,
    /// Names the lease; `null` if there are neither records nor gaps.
    #[schema(required)]
    receipt: Option<String>,
    /// How often these records have been handed out, this time included.
    attempts: u32,
    gaps: Vec<crate::routes::GapDescription<'static>>,
}

/// Where each record went, in the request's order.
#[derive(ToSchema)]
#[schema(examples(json!({"offsets": [{"partition": 0, "offset": 12}]})))]
pub struct Offsets {
    offsets: Vec<Placement>,
}

#[derive(ToSchema)]
pub struct Placement {
    partition: u32,
    offset: u64,
}

/// Stands for one of [`CODES`].
struct Code;

impl PartialSchema for Code {
    fn schema() -> RefOr<Schema> {
        let codes = text().enum_values(Some(CODES.iter().copied()));
        codes
            .description(Some("What programs should match on. A later release may add codes."))
            .into()
    }
}

impl ToSchema for Code {}

/// A refusal (RFC 9457). Which of the optional members it has depends on `code`.
#[derive(ToSchema)]
#[schema(examples(json!({"status": 400, "title": "Bad Request", "code": "repeated_field",
    "detail": "the field \"key\" is repeated; give it once"})))]
pub struct Problem {
    status: u16,
    title: String,
    #[schema(inline)]
    code: Code,
    /// The cause and the remedy, for people.
    detail: String,
    /// The record at fault, counted from 1.
    record: Option<u64>,
    /// The line at fault, counted from 1.
    line: Option<u64>,
    topic: Option<String>,
    partition: Option<u32>,
    /// How many the topic has, or would get.
    partitions: Option<u32>,
    group: Option<String>,
    offset: Option<u64>,
    low_water_mark: Option<u64>,
    high_water_mark: Option<u64>,
    /// What removed the records: a setting's name, or `trim`.
    reason: Option<String>,
    /// Where a damaged range begins.
    from: Option<u64>,
    /// The first offset after a damaged range.
    resume_at: Option<u64>,
}
