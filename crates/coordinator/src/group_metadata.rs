//! What is kept of a group across a restart.
//!
//! Fields are stored by position, so a new one goes last, with a default.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// A way of dividing the work, with what the leader must know of a member to use it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Protocol {
    pub name: String,
    pub metadata: Bytes,
}

/// What a member says of itself when it joins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub instance_id: Option<String>,
    pub client_id: String,
    pub client_host: String,
    pub session_timeout: Duration,
    pub rebalance_timeout: Duration,
    /// Its favourite first.
    pub protocols: Vec<Protocol>,
}

impl Profile {
    /// Its metadata for a protocol, if it supports that.
    pub fn metadata(&self, protocol: &str) -> Option<&Bytes> {
        self.protocols.iter().find(|it| it.name == protocol).map(|it| &it.metadata)
    }

    pub(crate) fn bytes(&self) -> usize {
        let protocols = self.protocols.iter().map(|it| it.name.len() + it.metadata.len());
        let instance_id = self.instance_id.as_ref().map_or(0, String::len);
        protocols.sum::<usize>() + instance_id + self.client_id.len()
    }
}

/// A member, and its share of the work.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    pub profile: Profile,
    pub assignment: Bytes,
}

/// One generation of a group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupMetadata {
    pub generation: i32,
    /// Empty if the group has never had a member.
    pub protocol_type: String,
    pub protocol: String,
    pub leader: String,
    /// By member id.
    pub members: BTreeMap<String, Seat>,
}

/// Tells saves apart. A later one covers all before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SaveId(pub(crate) u64);

/// Group metadata that is to be made durable.
#[derive(Clone, Debug)]
pub struct Save {
    pub id: SaveId,
    pub group_metadata: GroupMetadata,
}
