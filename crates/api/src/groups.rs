//! Consumer groups, and what their workers are told.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct GroupList {
    pub groups: Vec<Group>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Committed {
    pub committed: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Group {
    pub name: String,
    /// `empty`, `preparing_rebalance`, `completing_rebalance` or `stable`.
    pub state: Cow<'static, str>,
    pub lag: u64,
    pub members: Vec<Member>,
    pub offsets: Vec<GroupOffset>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Member {
    pub id: String,
    #[schema(required)]
    pub instance_id: Option<String>,
    pub client_id: String,
    pub host: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct GroupOffset {
    pub topic: String,
    pub partition: u32,
    /// The group's commit, or else where its hold begins.
    pub offset: u64,
    /// False where the group subscribes and has not committed.
    pub committed: bool,
    /// Where its hold begins. It is `offset`, unless that was past the end of the log.
    pub held_from: u64,
    /// How many records are left to read.
    pub lag: u64,
    /// How many went before they were read.
    pub lost: u64,
    #[schema(required)]
    pub metadata: Option<String>,
    /// When it committed, or else when its hold began.
    pub committed_at: i64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Acked {
    pub acked: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Released {
    pub released: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Extended {
    pub lease_ms: u64,
}

/// A range that went before the group read it. `to` is exclusive.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Gap {
    pub topic: String,
    pub partition: u32,
    pub from: u64,
    pub to: u64,
    pub reason: Cow<'static, str>,
}
