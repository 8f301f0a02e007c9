//! What nodes say to each other.
//!
//! ```text
//! | length u32 | a request, or a result, in MessagePack | bytes that are neither copied nor encoded |
//! ```
//!
//! Variants and fields go by name, and a reader passes over a field that it does not know. So every
//! message is a struct of our own, and a later release may give it a field that has a default. What
//! needs more than that, such as a new request, waits for the cluster's [version](crate::version).

use bytes::{Buf, Bytes};
use lowwater_partition::{PartitionId, Want};
use lowwater_record::{Offset, Timestamp};
use lowwater_segment::ReadLimit;
use lowwater_store::ShardId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::backup::PinRequest;
use crate::ids::MemberId;
use crate::joining::Application;
use crate::lineage::Lineage;
use crate::raft::RaftRequest;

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
    Report {},
    Raft {
        shard: ShardId,
        request: RaftRequest,
    },
    /// To a leader, with a parcel. Answered once that is committed.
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

/// A leader's last word on a parcel.
#[derive(Serialize, Deserialize)]
pub(crate) enum Proposed {
    Committed {},
    Refused { why: String },
}

/// A reply that says no more than that the request was carried out.
#[derive(Serialize, Deserialize)]
pub(crate) struct Done {}

/// A reply of one value, in a form that can gain a field.
#[derive(Serialize, Deserialize)]
pub(crate) struct Just<T> {
    pub(crate) value: T,
}

pub(crate) fn to_bytes(value: &impl Serialize) -> Bytes {
    rmp_serde::to_vec_named(value).expect("every message can be encoded into memory").into()
}

pub(crate) fn from_bytes<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    rmp_serde::from_slice(bytes).map_err(|error| {
        format!("cannot be read ({error}); if a later release made it, run that release")
    })
}

pub(crate) fn pack(head: &impl Serialize, body: impl IntoIterator<Item = Bytes>) -> Vec<Bytes> {
    let mut bytes = Vec::with_capacity(256);
    bytes.extend([0; 4]);
    rmp_serde::encode::write_named(&mut bytes, head)
        .expect("every message can be encoded into memory");
    let length = (bytes.len() - 4) as u32;
    bytes[..4].copy_from_slice(&length.to_be_bytes());
    [bytes.into()].into_iter().chain(body).collect()
}

pub(crate) fn unpack<T: DeserializeOwned>(mut message: Bytes) -> Result<(T, Bytes), String> {
    let length = message.try_get_u32().ok().filter(|length| *length as usize <= message.len());
    let head = message.split_to(length.ok_or("a message is cut short")? as usize);
    Ok((from_bytes(&head).map_err(|fault| format!("a message {fault}"))?, message))
}

/// The refusal of a node whose shards do not run yet.
pub(crate) const STARTING: &str = "it is starting";

/// A reply, or why there is none.
pub(crate) type Answer = Result<Vec<Bytes>, String>;

pub(crate) fn answer(head: impl Serialize) -> Answer {
    answer_with(head, None)
}

pub(crate) fn answer_with(head: impl Serialize, body: Option<Bytes>) -> Answer {
    Ok(pack(&Ok::<_, ()>(head), body))
}

#[cfg(test)]
mod tests {
    use super::*;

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
