//! The body of every refusal.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa::openapi::{ObjectBuilder, Type};

use crate::codes::CODES;

/// A refusal (RFC 9457). Which of the optional members it has depends on `code`.
#[derive(Debug, Default, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"status": 400, "title": "Bad Request", "code": "repeated_field",
    "detail": "the field \"key\" is repeated; give it once"})))]
pub struct Problem {
    pub status: u16,
    #[serde(default)]
    #[schema(required)]
    pub title: Cow<'static, str>,
    #[serde(default)]
    #[schema(required, schema_with = one_of_the_codes)]
    pub code: Cow<'static, str>,
    /// The cause and the remedy, for people.
    pub detail: String,
    /// Where a damaged range begins.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub high_water_mark: Option<u64>,
    /// The line at fault, counted from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub low_water_mark: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u64>)]
    pub offset: Option<Option<u64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partition: Option<u32>,
    /// How many the topic has, or would get.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub partitions: Option<u32>,
    /// What removed the records: a setting's name, or `trim`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// The record at fault, counted from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub record: Option<u64>,
    /// The first offset after a damaged range.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resume_at: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub topic: Option<String>,
}

fn one_of_the_codes() -> ObjectBuilder {
    let codes =
        ObjectBuilder::new().schema_type(Type::String).enum_values(Some(CODES.iter().copied()));
    codes.description(Some("What programs should match on. A later release may add codes."))
}
