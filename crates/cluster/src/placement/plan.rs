//! The placement as it is stored.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU64;

use lowwater_state::{ClusterSettings, ShardId};
use serde::{Deserialize, Serialize};

use crate::ids::{MemberId, NodeId};

/// How many nodes keep a shard, if there are that many.
pub const REPLICAS: usize = 3;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Placement {
    /// One for each node, with where the coordinator last reached it.
    pub(crate) members: BTreeMap<MemberId, String>,
    /// For each shard. The first is to lead it.
    #[serde(rename = "holders")]
    pub(super) replicas: Vec<Vec<MemberId>>,
    /// The members that are to keep nothing, and then to go.
    pub(crate) leaving: BTreeSet<MemberId>,
    /// Those that were members. They never are again.
    pub(crate) former: BTreeSet<MemberId>,
    /// How many bytes a second each node may copy, until all is in place.
    pub(crate) copy_rate: Option<NonZeroU64>,
    /// In force until a coordinator has stored settings. `None` only before there is a cluster.
    pub(crate) founding_settings: Option<ClusterSettings>,
    /// The cluster's, once that has been raised. See [`Self::version`].
    #[serde(default)]
    pub(crate) version: u32,
}

impl Placement {
    /// Deals the shards out in turn.
    pub(crate) fn founding(members: BTreeMap<MemberId, String>) -> Self {
        let count = REPLICAS.min(members.len());
        let deal =
            |shard: ShardId| members.keys().cycle().skip(shard.0.into()).take(count).copied();
        let replicas = ShardId::all().map(|shard| deal(shard).collect()).collect();
        Self { replicas, members, ..Self::default() }
    }

    pub(crate) fn replicas(&self, shard: ShardId) -> &[MemberId] {
        self.replicas.get(usize::from(shard.0)).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn leader(&self, shard: ShardId) -> Option<MemberId> {
        self.replicas(shard).first().copied()
    }

    pub(crate) fn member_of(&self, node: NodeId) -> Option<MemberId> {
        self.members.keys().copied().find(|member| member.node() == node)
    }

    /// The members that are not leaving.
    pub(crate) fn staying(&self) -> impl Iterator<Item = MemberId> {
        self.members.keys().copied().filter(|member| !self.leaving.contains(member))
    }

    /// Ends the membership of one that is to keep nothing.
    pub(crate) fn forget(&mut self, member: MemberId) {
        self.members.remove(&member);
        self.leaving.remove(&member);
        self.former.insert(member);
    }
}
