//! A base, as a backup is told of it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Base {
    pub id: String,
    /// The history that it belongs to. A restore or a repair begins another.
    pub timeline: String,
    /// The first entry of the journal that it does not cover.
    pub lsn: u64,
    pub taken_at: i64,
    pub files: Vec<BaseFile>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct BaseFile {
    /// From the data directory.
    pub path: String,
    pub bytes: u64,
    /// Of two files with one identity in one timeline, the shorter is a prefix of the longer.
    #[schema(required)]
    pub identity: Option<String>,
}
