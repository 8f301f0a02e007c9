//! The parts of `GET /v1/cluster` that commands use.

use serde::Deserialize;

#[derive(Deserialize)]
pub struct Cluster {
    pub id: Option<String>,
    /// `None` if the broker is in no cluster.
    pub node: Option<u32>,
    pub coordinator: Option<u32>,
    pub version: Option<u32>,
    pub nodes: Vec<Node>,
    pub shards: Vec<Shard>,
    pub rate: Option<u64>,
}

#[derive(Deserialize)]
pub struct Node {
    pub id: u32,
    pub address: String,
    pub http: Option<String>,
    pub kafka: Option<String>,
    pub version: Option<String>,
    pub known_version: Option<u32>,
    pub reachable: bool,
    pub ready: bool,
    pub disk_full: bool,
    pub leaving: bool,
    pub damaged_partitions: u64,
    pub shards_in_doubt: Option<u64>,
    pub differing_options: Option<String>,
    pub fault: Option<String>,
    pub silent_ms: Option<u64>,
    pub leaders: u64,
    pub replicas: u64,
    pub bytes: u64,
}

#[derive(Deserialize)]
pub struct Shard {
    pub id: u16,
    pub leader: Option<u32>,
    pub term: u64,
    pub partitions: u64,
    pub bytes: u64,
    pub replicas: Vec<u32>,
    pub planned: Vec<u32>,
    pub moving: bool,
    pub members: Vec<Member>,
}

#[derive(Deserialize)]
pub struct Member {
    pub node: u32,
    pub lag: Option<u64>,
    pub copied_bytes: Option<u64>,
}

impl Shard {
    /// The nodes that have yet to get it.
    pub fn newcomers(&self) -> impl Iterator<Item = &Member> {
        self.members
            .iter()
            .filter(|it| self.planned.contains(&it.node) && !self.replicas.contains(&it.node))
    }
}

impl Cluster {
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
