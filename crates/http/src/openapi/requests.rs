//! The shapes of request bodies, which `request::json` reads with no types of this kind.
//!
//! A test holds their fields against those that each route takes. `Serialize` is derived only so
//! that `serde`'s attributes, which utoipa reads, are allowed.

#![expect(dead_code, reason = "only their schemas are used")]

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

/// Milliseconds, or a number with a unit.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(examples(json!("30s")))]
pub enum Duration {
    Milliseconds(u64),
    WithUnit(String),
}

/// Bytes, or a number with a unit.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(examples(json!("4MiB")))]
pub enum Size {
    Bytes(u64),
    WithUnit(String),
}

/// Milliseconds since 1970, or an RFC 3339 time.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(examples(json!("2026-01-31T09:00:00Z")))]
pub enum Time {
    Milliseconds(u64),
    Text(String),
}

/// `earliest`, `latest`, milliseconds since 1970, or an RFC 3339 time.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(examples(json!("earliest")))]
pub enum Start {
    Milliseconds(u64),
    Text(String),
}

/// A string, or a number that is taken as its digits.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum Key {
    Text(String),
    Digits(f64),
}

/// A setting's value.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum Setting {
    Text(String),
    Number(f64),
    Flag(bool),
}

/// A setting's new value, or `null` for its default.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum Change {
    To(Setting),
    Reset,
}

/// The first form to try for values.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Values {
    Json,
    Text,
    Base64,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"partitions": 3, "config": {"segment.bytes": "64MiB"}})))]
pub struct NewTopic {
    #[schema(minimum = 1)]
    partitions: Option<u32>,
    config: Option<BTreeMap<String, Setting>>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"config": {"retention.ms": "7d"}})))]
pub struct TopicChanges {
    /// Partitions only grow.
    #[schema(minimum = 1)]
    partitions: Option<u32>,
    config: Option<BTreeMap<String, Change>>,
    /// Adds partitions to a compacted topic too, though keys that move leave their old values.
    force: Option<bool>,
}

/// A record to append. Give exactly one of `value`, `value_text` and `value_base64`, and at most
/// one of `key` and `key_base64`.
#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"key": "ann", "value": {"total": 12.5}})))]
pub struct NewRecord {
    /// Any JSON, stored as it was sent. `null` is a tombstone.
    value: Option<Value>,
    #[schema(nullable = false)]
    value_text: Option<String>,
    #[schema(nullable = false)]
    value_base64: Option<String>,
    key: Option<Key>,
    key_base64: Option<String>,
    headers: Option<NewHeaders>,
    timestamp: Option<Time>,
    partition: Option<u32>,
    /// Required in a transaction, and ignored elsewhere.
    topic: Option<String>,
    /// Marks a record that was read, and is produced again. Its value is ignored.
    offset: Option<u64>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum NewHeaders {
    List(Vec<NewHeader>),
    Map(BTreeMap<String, Option<String>>),
}

/// Give one of `key` and `key_base64`, and one of `value` and `value_base64`.
#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewHeader {
    key: Option<Key>,
    key_base64: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RecordList {
    records: Vec<NewRecord>,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(examples(json!([{"key": "ann", "value": {"total": 12.5}}, {"value_text": "two"}])))]
pub enum NewRecords {
    One(Box<NewRecord>),
    Array(Vec<NewRecord>),
    Wrapped(RecordList),
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"topics": ["orders"], "start": "earliest"})))]
pub struct Subscription {
    #[schema(min_items = 1)]
    topics: Vec<String>,
    start: Option<Start>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"offsets": [{"topic": "orders", "partition": 0, "offset": 1}]})))]
pub struct Commits {
    offsets: Vec<Commit>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Commit {
    topic: String,
    partition: u32,
    /// The next offset to read.
    offset: u64,
    metadata: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"topic": "orders", "to": "earliest"})))]
pub struct Reset {
    topic: String,
    to: Start,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"topics": ["orders"], "wait": "1s", "lease": "30s"})))]
pub struct Poll {
    /// Subscribes to these, and reads only them. By default, all that the group has offsets on.
    topics: Option<Vec<String>>,
    start: Option<Start>,
    #[schema(minimum = 1)]
    max_records: Option<u32>,
    max_bytes: Option<Size>,
    wait: Option<Duration>,
    values: Option<Values>,
    lease: Option<Duration>,
    /// A receipt to commit first.
    ack: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Place {
    /// Where the last page ended.
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Receipt {
    receipt: String,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Extension {
    receipt: String,
    lease: Option<Duration>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"config": {"retention.ms": "1h"}})))]
pub struct Preview {
    config: Option<BTreeMap<String, Change>>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NoFields {}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"before": 1, "force": true})))]
pub struct Trim {
    /// The new low-water mark.
    before: u64,
    /// Removes even what a group or an open transaction holds.
    force: Option<bool>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"records": [{"topic": "orders", "key": "ann", "value": 1}],
    "offsets": [{"group": "billing", "topic": "orders", "partition": 0, "offset": 1}]})))]
pub struct Transaction {
    records: Option<Vec<NewRecord>>,
    offsets: Option<Vec<GroupCommit>>,
    ack: Option<GroupReceipt>,
    expect: Option<Vec<Expectation>>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct GroupCommit {
    group: String,
    topic: String,
    partition: u32,
    offset: u64,
    metadata: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct GroupReceipt {
    group: String,
    receipt: String,
}

/// A high-water mark that a partition must have.
#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Expectation {
    topic: String,
    partition: u32,
    high_water_mark: u64,
}

#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rebalance {
    /// The most that each node may copy in a second. No limit by default, or with 0.
    rate: Option<Size>,
}
