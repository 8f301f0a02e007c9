//! The calls that producers and consumers make, other than those about groups.

mod fetch;
mod fetch_reply;
mod metadata;
mod offsets;
mod produce;

use std::cmp::Ordering;
use std::sync::Arc;

use kafka_protocol::ResponseError;
use lowwater_broker::{Error, Isolation, Right, Topic};

pub(crate) use self::fetch::fetch;
pub(crate) use self::fetch_reply::encode_fetched;
pub(crate) use self::metadata::metadata;
pub(crate) use self::offsets::{list_offsets, offset_for_leader_epoch};
pub(crate) use self::produce::produce;
use crate::Context;
use crate::error::Failure;

/// Finds a topic that should exist. As in Kafka, a name that no topic could have is just unknown.
pub(crate) fn existing_topic(cx: &Context, name: &str) -> Result<Arc<Topic>, Failure> {
    cx.broker.topic(name).map_err(not_found)
}

/// As `existing_topic`, so that no work is done for a user who lacks `right`.
pub(crate) fn topic_for(cx: &Context, right: Right, name: &str) -> Result<Arc<Topic>, Failure> {
    cx.broker.topic_for(right, name).map_err(not_found)
}

fn not_found(error: Error) -> Failure {
    match error {
        Error::InvalidName { .. } => {
            Failure { code: ResponseError::UnknownTopicOrPartition.code(), ..error.into() }
        }
        _ => error.into(),
    }
}

pub(crate) fn partition_index(index: i32) -> Result<u32, Failure> {
    index.try_into().map_err(|_| ResponseError::UnknownTopicOrPartition.into())
}

/// The index of a partition, if the client knows its current leader epoch or claims none.
fn led_partition(cx: &Context, topic: &Topic, index: i32, epoch: i32) -> Result<u32, Failure> {
    let index = partition_index(index)?;
    match epoch.cmp(&cx.broker.leader_epoch(topic, index)?) {
        Ordering::Less if epoch >= 0 => Err(ResponseError::FencedLeaderEpoch.into()),
        Ordering::Greater => Err(ResponseError::UnknownLeaderEpoch.into()),
        _ => Ok(index),
    }
}

fn isolation(level: i8) -> Isolation {
    if level == 0 { Isolation::ReadUncommitted } else { Isolation::ReadCommitted }
}

/// Clients from before the storage error would take it as fatal, so they get one that they retry.
fn retriable_code(code: i16, knows_storage_error: bool) -> i16 {
    if code == ResponseError::KafkaStorageError.code() && !knows_storage_error {
        return ResponseError::NotLeaderOrFollower.code();
    }
    code
}
