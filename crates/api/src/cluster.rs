//! The cluster, as one node sees it.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A broker that is in no cluster gives nulls and empty lists.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Cluster {
    /// Null until the founders have met, or this node has joined.
    #[schema(required)]
    pub id: Option<String>,
    /// The node whose view this is.
    #[schema(required)]
    pub node: Option<u32>,
    #[schema(required)]
    pub coordinator: Option<u32>,
    /// What its nodes may ask of each other. It rises once each has a later `known_version`.
    #[schema(required)]
    pub version: Option<u32>,
    pub nodes: Vec<Node>,
    pub shards: Vec<Shard>,
    /// The most bytes that each node copies in a second, for the change under way.
    #[schema(required)]
    pub rate: Option<u64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Node {
    pub id: u32,
    /// Where other nodes reach it, as `host:port`.
    pub address: String,
    /// Where clients reach it, as `host:port`.
    #[schema(required)]
    pub http: Option<String>,
    #[schema(required)]
    pub kafka: Option<String>,
    /// Its release.
    #[schema(required)]
    pub version: Option<String>,
    /// The latest version of a cluster that its release knows.
    #[schema(required)]
    pub known_version: Option<u32>,
    pub reachable: bool,
    pub ready: bool,
    pub disk_full: bool,
    /// It is being removed.
    pub leaving: bool,
    /// How many of its partitions have damage that it has yet to replace.
    pub damaged_partitions: u64,
    /// In how many shards it may have lost the end of the log, and waits for the others to tell.
    #[serde(default)]
    #[schema(required)]
    pub shards_in_doubt: u64,
    /// How the defaults for topics or the sign-in that it was started with differ from the cluster's.
    #[schema(required)]
    pub differing_options: Option<String>,
    /// Why it is out of reach.
    #[schema(required)]
    pub fault: Option<String>,
    /// If it is out of reach: how long ago it last answered.
    #[schema(required)]
    pub silent_ms: Option<u64>,
    /// How much journal it keeps for entries that some node may still need.
    pub log_bytes: u64,
    /// How many shards it leads.
    pub leaders: u64,
    /// In how many shards it votes.
    pub replicas: u64,
    /// The size of those shards' segments.
    pub bytes: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Shard {
    pub id: u16,
    /// Null unless it is within reach and has a majority.
    #[schema(required)]
    pub leader: Option<u32>,
    pub term: u64,
    pub partitions: u64,
    /// The size of one replica's segments.
    pub bytes: u64,
    /// The nodes that vote.
    pub replicas: Vec<u32>,
    /// The nodes that are to vote, the one that is to lead first.
    pub planned: Vec<u32>,
    /// Some node has yet to take it, or to give it up.
    pub moving: bool,
    pub members: Vec<ShardMember>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ShardMember {
    pub node: u32,
    /// `voter`, `learner`, or `outline` for a metadata replica, which keeps no records.
    pub role: Cow<'static, str>,
    /// How many entries it was behind when it was last heard from.
    #[schema(required)]
    pub lag: Option<u64>,
    /// While it copies segments: how much it has fetched.
    #[schema(required)]
    pub copied_bytes: Option<u64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Health {
    #[schema(examples("ok", "ready"))]
    pub status: Cow<'static, str>,
}

impl Shard {
    /// The nodes that have yet to get it.
    pub fn newcomers(&self) -> impl Iterator<Item = &ShardMember> {
        self.members
            .iter()
            .filter(|it| self.planned.contains(&it.node) && !self.replicas.contains(&it.node))
    }
}

impl Cluster {
    /// How many shards some node has yet to take or give up.
    pub fn moving_shards(&self) -> u64 {
        self.shards.iter().filter(|shard| shard.moving).count() as u64
    }

    /// How much the nodes have yet to copy.
    pub fn bytes_to_copy(&self) -> u64 {
        let left = |shard: &Shard| {
            shard
                .newcomers()
                .map(|it| shard.bytes.saturating_sub(it.copied_bytes.unwrap_or(0)))
                .sum::<u64>()
        };
        self.shards.iter().map(left).sum()
    }
}
