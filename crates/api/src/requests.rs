//! The bodies of requests. The command line writes them, and the OpenAPI document describes them.
//!
//! The server reads each field itself, so that a refusal can name it. It does so through
//! [`fields`], and so stops compiling if a body gains a field that it does not read.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

/// A body's fields, with an `F` for each.
pub trait Fields<F, const N: usize> {
    /// Their names.
    const NAMES: [&'static str; N];

    /// From one `F` for each name, in that order.
    fn from_values(values: [F; N]) -> Self;
}

macro_rules! bodies {
    ($($(#[$about:meta])* pub struct $body:ident {
        $($(#[$about_field:meta])* pub $field:ident: $kind:ty,)*
    })*) => {
        $(
            #[derive(Serialize, ToSchema)]
            #[serde(deny_unknown_fields)]
            $(#[$about])*
            pub struct $body {
                $($(#[$about_field])* pub $field: $kind,)*
            }
        )*

        /// Each body with its fields still to be read.
        pub mod fields {$(
            pub struct $body<F> {
                $(pub $field: F,)*
            }

            impl<F> super::Fields<F, { [$(stringify!($field)),*].len() }> for $body<F> {
                const NAMES: [&'static str; [$(stringify!($field)),*].len()] = [$(stringify!($field)),*];

                fn from_values([$($field),*]: [F; [$(stringify!($field)),*].len()]) -> Self {
                    Self { $($field),* }
                }
            }
        )*}
    };
}

/// Milliseconds, or a number with a unit.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[schema(examples(json!("30s")))]
pub enum Duration {
    Milliseconds(u64),
    WithUnit(String),
}

impl From<std::time::Duration> for Duration {
    fn from(time: std::time::Duration) -> Self {
        Self::Milliseconds(time.as_millis().try_into().unwrap_or(u64::MAX))
    }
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
#[serde(untagged)]
pub enum NewHeaders {
    List(Vec<NewHeader>),
    Map(BTreeMap<String, Option<String>>),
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
pub struct NoFields {}

bodies! {
    #[schema(examples(json!({"partitions": 3, "config": {"segment.bytes": "64MiB"}})))]
    pub struct NewTopic {
        #[schema(minimum = 1)]
        pub partitions: Option<u32>,
        pub config: Option<BTreeMap<String, Setting>>,
    }

    #[schema(examples(json!({"config": {"retention.ms": "7d"}})))]
    pub struct TopicChanges {
        /// Partitions only grow.
        #[schema(minimum = 1)]
        pub partitions: Option<u32>,
        pub config: Option<BTreeMap<String, Change>>,
        /// Adds partitions to a compacted topic too, though keys that move leave their old values.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub force: Option<bool>,
    }

    /// A record to append. Give exactly one of `value`, `value_text` and `value_base64`, and at most
    /// one of `key` and `key_base64`.
    #[schema(examples(json!({"key": "ann", "value": {"total": 12.5}})))]
    pub struct NewRecord {
        /// Any JSON, stored as it was sent. `null` is a tombstone.
        pub value: Option<Value>,
        pub key: Option<Key>,
        pub headers: Option<NewHeaders>,
        pub timestamp: Option<Time>,
        pub partition: Option<u32>,
        #[schema(nullable = false)]
        pub value_text: Option<String>,
        #[schema(nullable = false)]
        pub value_base64: Option<String>,
        pub key_base64: Option<String>,
        /// Required in a transaction, and ignored elsewhere.
        pub topic: Option<String>,
        /// Marks a record that was read, and is produced again. Its value is ignored.
        pub offset: Option<u64>,
    }

    /// Give one of `key` and `key_base64`, and one of `value` and `value_base64`.
    pub struct NewHeader {
        pub key: Option<Key>,
        pub value: Option<String>,
        pub value_base64: Option<String>,
        pub key_base64: Option<String>,
    }

    pub struct RecordList {
        pub records: Vec<NewRecord>,
    }

    #[schema(examples(json!({"topics": ["orders"], "start": "earliest"})))]
    pub struct Subscription {
        #[schema(min_items = 1)]
        pub topics: Vec<String>,
        pub start: Option<Start>,
    }

    #[schema(examples(json!({"offsets": [{"topic": "orders", "partition": 0, "offset": 1}]})))]
    pub struct Commits {
        pub offsets: Vec<Commit>,
    }

    pub struct Commit {
        pub topic: String,
        pub partition: u32,
        /// The next offset to read.
        pub offset: u64,
        pub metadata: Option<String>,
    }

    #[schema(examples(json!({"topic": "orders", "to": "earliest"})))]
    pub struct Reset {
        pub topic: String,
        pub to: Start,
    }

    #[schema(examples(json!({"topics": ["orders"], "wait": "1s", "lease": "30s"})))]
    #[derive(Default)]
    pub struct Poll {
        /// Subscribes to these, and reads only them. By default, all that the group has offsets on.
        pub topics: Option<Vec<String>>,
        pub start: Option<Start>,
        #[schema(minimum = 1)]
        pub max_records: Option<u32>,
        pub max_bytes: Option<Size>,
        pub wait: Option<Duration>,
        pub values: Option<Values>,
        pub lease: Option<Duration>,
        /// A receipt to commit first.
        pub ack: Option<String>,
    }

    pub struct Place {
        /// Where the last page ended.
        pub cursor: Option<String>,
    }

    pub struct Receipt {
        pub receipt: String,
    }

    pub struct Extension {
        pub receipt: String,
        pub lease: Option<Duration>,
    }

    #[schema(examples(json!({"config": {"retention.ms": "1h"}})))]
    pub struct Preview {
        pub config: Option<BTreeMap<String, Change>>,
    }

    #[schema(examples(json!({"before": 1, "force": true})))]
    pub struct Trim {
        /// The new low-water mark.
        pub before: u64,
        /// Removes even what a group or an open transaction holds.
        pub force: Option<bool>,
    }

    #[schema(examples(json!({"records": [{"topic": "orders", "key": "ann", "value": 1}],
        "offsets": [{"group": "billing", "topic": "orders", "partition": 0, "offset": 1}]})))]
    pub struct Transaction {
        pub records: Option<Vec<NewRecord>>,
        pub offsets: Option<Vec<GroupCommit>>,
        pub ack: Option<GroupReceipt>,
        pub expect: Option<Vec<Expectation>>,
    }

    pub struct GroupCommit {
        pub group: String,
        pub topic: String,
        pub partition: u32,
        pub offset: u64,
        pub metadata: Option<String>,
    }

    pub struct GroupReceipt {
        pub group: String,
        pub receipt: String,
    }

    /// A high-water mark that a partition must have.
    pub struct Expectation {
        pub topic: String,
        pub partition: u32,
        pub high_water_mark: u64,
    }

    pub struct Rebalance {
        /// The most that each node may copy in a second. No limit by default, or with 0.
        pub rate: Option<Size>,
    }
}
