//! What nodes ask of each other, and the answers that more than one job needs.

use lowwater_partition::{PartitionId, Want};
use lowwater_record::{Offset, Timestamp};
use lowwater_segment::ReadLimit;
use lowwater_state::{ClusterSettings, LogId, SettingsRequest, ShardId};
use serde::{Deserialize, Serialize};

use crate::identity::Charter;
use crate::ids::{MemberId, NodeId};
use crate::lineage::Lineage;
use crate::raft::messages::RaftRequest;

/// Opens a connection.
#[derive(Serialize, Deserialize)]
pub(crate) struct Greeting {
    pub(crate) from: MemberId,
    pub(crate) address: String,
    /// The cluster and the member that it means to reach. Without them it may only say hello, or join.
    pub(crate) to: Option<(String, MemberId)>,
    pub(crate) lineage: Lineage,
    /// The latest start at which it has met that member.
    pub(crate) met_at: Option<u64>,
}

/// How far some shards have been applied.
pub(crate) type Progress = Vec<(ShardId, u64)>;

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Hello {},
    /// To any node, which asks the coordinator.
    Join(Application),
    /// Answered with `Just<Option<News>>`, which is `None` while the node's shards do not run yet.
    Report {},
    Raft {
        shard: ShardId,
        request: RaftRequest,
    },
    /// To a leader, with a proposal batch. Answered once that is committed.
    Propose {
        shard: ShardId,
    },
    /// To a leader: an index that covers all that has been acknowledged.
    ReadIndex {
        shard: ShardId,
    },
    LogEnd {
        shard: ShardId,
    },
    /// A shard's state, once it has applied this much.
    Image {
        shard: ShardId,
        least: Option<u64>,
    },
    Wanted(Want),
    /// Done once the receiver is as far as the sender. The reply says how far it then is.
    After {
        progress: Progress,
        query: Query,
    },
    Pins {
        base: u128,
        request: PinRequest,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Query {
    Read {
        partition: PartitionId,
        from: Offset,
        limit: ReadLimit,
    },
    FindTime {
        partition: PartitionId,
        time: Timestamp,
        max_batch_bytes: usize,
    },
    Segments {
        partition: PartitionId,
    },
    /// Images of these shards, for a base.
    Pin {
        base: u128,
        shards: Vec<ShardId>,
    },
    /// The bytes are the broker's.
    Errand {},
}

/// A leader's last word on a proposal batch.
#[derive(Serialize, Deserialize)]
pub(crate) enum Proposed {
    Committed {},
    Refused { why: String },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub(crate) member: MemberId,
    pub(crate) address: String,
    pub(crate) founders: Vec<NodeId>,
    pub(crate) charter: Option<Charter>,
    pub(crate) settings: ClusterSettings,
}

/// What a node says of itself as it asks to be let in.
#[derive(Serialize, Deserialize)]
pub(crate) struct Application {
    pub(crate) member: MemberId,
    pub(crate) address: String,
    pub(crate) request: SettingsRequest,
    /// The members that its directory has been, whose place is its own.
    pub(crate) earlier: Vec<MemberId>,
    /// The cluster that they were in.
    pub(crate) origin: Option<u128>,
    /// Whether it may take the place of any other with its number.
    pub(crate) replaces: bool,
    /// A founder may take that of one at its own address, which its options name.
    pub(crate) is_founder: bool,
    pub(crate) known_version: u32,
}

/// Where a node's log of a shard ends, as it is asked. A report could be from before the crash.
#[derive(Serialize, Deserialize)]
pub(crate) struct LogEnd {
    pub(crate) last: Option<LogId>,
    /// The term in which it leads, if it does.
    pub(crate) leads_in: Option<u64>,
    /// The asker may have forgotten a change of these too.
    pub(crate) voters: Vec<MemberId>,
}

/// The coordinator's last word. What may pass is an error instead.
#[derive(Serialize, Deserialize)]
pub(crate) enum Verdict {
    Admitted(Charter),
    Refused { why: String },
}

/// What is asked of a node about the pins of one base.
#[derive(Serialize, Deserialize)]
pub(crate) enum PinRequest {
    /// Answered once they are in place.
    Renew {},
    Read {
        path: String,
        from: u64,
        len: usize,
    },
    Release {},
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Done, Just, from_bytes, pack, to_bytes, unpack};

    #[test]
    fn a_field_of_a_later_release_is_passed_over_at_any_depth() {
        #[derive(Serialize)]
        enum Later {
            After { progress: Progress, deadline: u64, query: LaterQuery },
        }
        #[derive(Serialize)]
        enum LaterQuery {
            Pin { racks: Vec<&'static str>, base: u128, shards: Vec<ShardId> },
        }
        let query = LaterQuery::Pin { racks: vec!["a"], base: 7, shards: vec![ShardId(2)] };
        let sent =
            pack(&Later::After { progress: vec![(ShardId(1), 9)], deadline: 5, query }, None);
        let Ok((Request::After { progress, query: Query::Pin { base: 7, shards } }, _)) =
            unpack(sent.concat().into())
        else {
            panic!("it was not read");
        };
        assert_eq!((progress, shards), (vec![(ShardId(1), 9)], vec![ShardId(2)]));
        assert!(from_bytes::<Done>(&to_bytes(&Just { value: 1 })).is_ok());
    }
}
