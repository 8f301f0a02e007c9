//! Upgrading a node at a time.
//!
//! A release knows all versions up to its own. The cluster stores one, and uses nothing later: no
//! command, request or stored field. The coordinator raises it once every member knows the next, and
//! from then on a node that does not is refused.

use lowwater_store::StoreError;

use crate::Cluster;
use crate::node::Node;
use crate::placement::Placement;

/// The latest version of a cluster that this release can take part in.
pub const CLUSTER_VERSION: u32 = 2;
/// Every cluster begins with this. Nodes of version 1 are refused as they connect.
const EARLIEST: u32 = 2;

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
}

impl Node {
    /// Raises the version as far as all members allow. One that is out of reach allows nothing.
    pub(crate) fn raise_version(&self, placement: &mut Placement) {
        let known = placement.members.keys().map(|it| self.live(*it, |it| it.known_version));
        if let Some(version) = known.min().flatten().filter(|it| *it > placement.version()) {
            tracing::info!(version, "all nodes know a later version, so the cluster takes it");
            placement.version = version;
        }
    }

    pub(crate) fn require_version(&self, needed: u32) -> Result<(), StoreError> {
        // Most need no look at the placement.
        let Some(placement) = (needed > EARLIEST).then(|| self.placement()) else { return Ok(()) };
        if needed <= placement.version() {
            return Ok(());
        }
        let why = format!(
            "this needs version {needed} of the cluster, which stays at {} until every node runs a \
             release that knows that; upgrade the nodes that `lowwater cluster status` shows behind",
            placement.version()
        );
        Err(StoreError::Unsupported(why.into()))
    }
}

impl Cluster {
    /// Refuses until the cluster has this version. For a request to call before it changes anything.
    pub fn require_version(&self, needed: u32) -> Result<(), StoreError> {
        self.node.require_version(needed)
    }
}
