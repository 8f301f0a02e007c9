//! How a node is started.

use std::collections::BTreeMap;

use lowwater_peer::{Network, Trust};
use serde::{Deserialize, Serialize};

use crate::ids::NodeId;
use crate::version::CLUSTER_VERSION;

/// Where clients reach a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

/// A node's listeners for clients. Each node tells the others of its own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoints {
    pub http: Option<Endpoint>,
    pub kafka: Option<Endpoint>,
}

/// Who a node is, and how it finds the others.
#[derive(Debug)]
#[non_exhaustive]
pub struct NodeOptions {
    pub id: NodeId,
    /// How it reaches other nodes, and they it. Its listeners make one for TCP.
    pub network: Network,
    /// Where they reach it, as `host:port`.
    pub address: String,
    pub trust: Trust,
    /// The founders and their addresses, this node among them. Once the cluster is founded, these
    /// only say where nodes have moved.
    pub founders: BTreeMap<NodeId, String>,
    /// In their place: nodes of a running cluster, as `host:port`. Only a first start needs them.
    pub join: Vec<String>,
    /// Whether it takes the place of a member that has its number, and is not running.
    pub replaces: bool,
    pub endpoints: Endpoints,
    /// The id of a cluster that this node founds alone, so that its clients see no change.
    pub cluster_id: Option<String>,
    /// The latest version of a cluster that it knows. A test may stand in for a later release.
    pub known_version: u32,
}

impl NodeOptions {
    /// A node that knows of no other yet.
    pub fn new(id: NodeId, network: impl Into<Network>, address: String, trust: Trust) -> Self {
        let (founders, join, replaces, endpoints, cluster_id) = Default::default();
        Self {
            id,
            network: network.into(),
            address,
            trust,
            founders,
            join,
            replaces,
            endpoints,
            cluster_id,
            known_version: CLUSTER_VERSION,
        }
    }
}

/// What a node may spend on the others.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How much of the journal is kept for a node that is behind.
    pub journal_cap_bytes: u64,
}
