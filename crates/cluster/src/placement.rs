//! Which nodes there are, and which of them are to hold each shard.

use std::collections::BTreeMap;

use lowwater_store::ShardId;
use serde::{Deserialize, Serialize};

use crate::ids::MemberId;

/// How many nodes hold a shard, if there are that many.
const REPLICAS: usize = 3;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Placement {
    /// With the address at which each was first reached.
    pub(crate) members: BTreeMap<MemberId, String>,
    /// For each shard. The first is to lead it.
    holders: Vec<Vec<MemberId>>,
}

impl Placement {
    /// Deals the shards out in turn.
    pub(crate) fn founding(members: BTreeMap<MemberId, String>) -> Self {
        let count = REPLICAS.min(members.len());
        let deal =
            |shard: ShardId| members.keys().cycle().skip(shard.0.into()).take(count).copied();
        Self { holders: ShardId::all().map(|shard| deal(shard).collect()).collect(), members }
    }

    pub(crate) fn holders(&self, shard: ShardId) -> &[MemberId] {
        self.holders.get(usize::from(shard.0)).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn leader(&self, shard: ShardId) -> Option<MemberId> {
        self.holders(shard).first().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_founders_share_the_replicas_and_the_leaders() {
        let members = BTreeMap::from_iter((1..=5).map(|id| (MemberId::new(id, 7), String::new())));
        let placement = Placement::founding(members);
        for member in placement.members.keys() {
            let data = || ShardId::all().skip(1);
            let held = data().filter(|it| placement.holders(*it).contains(member)).count();
            let led = data().filter(|it| placement.leader(*it) == Some(*member)).count();
            assert!((9..=10).contains(&held) && (3..=4).contains(&led), "{held} {led}");
        }
    }
}
