//! What names a node. An operator's number may be used again; a member's id never is.

use std::fmt;

use lowwater_state::Sender;
use serde::{Deserialize, Serialize};

/// The number that an operator gives a node, and by which clients know it. From 1 to `i32::MAX`.
pub type NodeId = u32;

/// A node with one disk. A wiped node draws another, so nothing that it promised is taken for kept.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub(crate) struct MemberId(u64);

impl MemberId {
    pub(crate) fn new(node: NodeId, disk: u32) -> Self {
        Self(u64::from(node) << 32 | u64::from(disk))
    }

    pub(crate) fn node(self) -> NodeId {
        (self.0 >> 32) as NodeId
    }

    pub(crate) fn sender(self) -> Sender {
        Sender(self.0)
    }
}

impl From<u64> for MemberId {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{:08x}", self.node(), self.0 as u32)
    }
}
