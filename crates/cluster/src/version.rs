//! Upgrading a node at a time.
//!
//! A release knows all versions up to its own. The cluster stores one, and uses nothing later: no
//! command, request or stored field. The coordinator raises it once every member knows the next, and
//! from then on a node that does not is refused.

use lowwater_store::StoreError;

use crate::ids::MemberId;
use crate::placement::Placement;

/// The latest version of a cluster that this release can take part in.
pub const CLUSTER_VERSION: u32 = 2;
/// Every cluster begins with this. Nodes of version 1 are refused as they connect.
pub(crate) const EARLIEST: u32 = 2;

impl Placement {
    pub(crate) fn version(&self) -> u32 {
        self.version.max(EARLIEST)
    }

    /// Refuses a node that knows only an earlier version.
    pub(crate) fn check_known(&self, known: u32) -> Result<(), String> {
        if known >= self.version() {
            return Ok(());
        }
        Err(format!(
            "the cluster is at version {}, and this node's release knows only version {known}; \
             run the release that the other nodes run",
            self.version()
        ))
    }

    /// Raises the version as far as all members know. One that is out of reach knows none.
    pub(crate) fn raise_version(&mut self, known_to: impl Fn(MemberId) -> Option<u32>) {
        let known = self.members.keys().map(|it| known_to(*it));
        if let Some(version) = known.min().flatten().filter(|it| *it > self.version()) {
            tracing::info!(version, "all nodes know a later version, so the cluster takes it");
            self.version = version;
        }
    }

    pub(crate) fn require_version(&self, needed: u32) -> Result<(), StoreError> {
        if needed <= self.version() {
            return Ok(());
        }
        let why = format!(
            "this needs version {needed} of the cluster, which stays at {} until every node runs a \
             release that knows that; upgrade the nodes that `lowwater cluster status` shows behind",
            self.version()
        );
        Err(StoreError::Unsupported(why.into()))
    }
}
