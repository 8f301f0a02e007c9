//! The parts of `GET /v1/cluster` that commands use.

use serde::Deserialize;

#[derive(Deserialize)]
pub struct Cluster {
    pub id: Option<String>,
    /// `None` if the broker is in no cluster.
    pub node: Option<u32>,
    pub coordinator: Option<u32>,
    pub nodes: Vec<Node>,
    pub shards: Vec<Shard>,
}

#[derive(Deserialize)]
pub struct Node {
    pub id: u32,
    pub address: String,
    pub http: Option<String>,
    pub kafka: Option<String>,
    pub version: Option<String>,
    pub reachable: bool,
    pub ready: bool,
    pub disk_full: bool,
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
    pub members: Vec<Member>,
}

#[derive(Deserialize)]
pub struct Member {
    pub node: u32,
    pub lag: Option<u64>,
    pub copied_bytes: Option<u64>,
}
