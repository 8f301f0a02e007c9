//! Finding the topics and partitions that a request names, as far as this node serves them.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::sync::Arc;

use kafka_protocol::ResponseError;
use lowwater_access::Right;
use lowwater_broker::{Error, Isolation, Scope, Topic};

use crate::error::Failure;
use crate::{Context, cluster};

/// Finds a topic that should exist. As in Kafka, a name that no topic could have is just unknown.
pub(crate) fn existing_topic(cx: &Context, name: &str) -> Result<Arc<Topic>, Failure> {
    cx.broker.topics().get(name).map_err(not_found)
}

/// As `existing_topic`, so that no work is done for a user who lacks `right`.
pub(crate) fn topic_for(cx: &Context, right: Right, name: &str) -> Result<Arc<Topic>, Failure> {
    cx.broker.topics().get_for(right, name).map_err(not_found)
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

/// The index of a partition, unless that is for another node to serve.
pub(crate) fn own_partition(cx: &Context, topic: &Topic, index: i32) -> Result<u32, Failure> {
    let index = partition_index(index)?;
    topic.check_partition(index)?;
    if !cx.broker.nodes().leads(topic, index) {
        return Err(ResponseError::NotLeaderOrFollower.into());
    }
    Ok(index)
}

/// Catches up before a look at these partitions, unless other nodes lead them all.
pub(crate) async fn catch_up_on(cx: &Context, wanted: Vec<(&str, i32)>) -> Result<(), Failure> {
    let is_elsewhere = |name, index: i32| {
        cx.broker
            .topics()
            .get(name)
            .is_ok_and(|topic| !cx.broker.nodes().leads(&topic, index.cast_unsigned()))
    };
    let own = wanted.into_iter().filter(|(name, index)| !is_elsewhere(name, *index));
    let names = BTreeSet::from_iter(own.map(|(name, _)| name));
    cluster::catch_up(cx, names.into_iter().map(Scope::Topic).collect()).await.map_err(unread)
}

/// Why a read failed. If the cluster is at fault, the client should look for the leader again.
pub(super) fn unread(error: Error) -> Failure {
    match error {
        Error::Unavailable(_) => {
            Failure { code: ResponseError::NotLeaderOrFollower.code(), ..error.into() }
        }
        _ => error.into(),
    }
}

/// As `own_partition`, if the client knows the current leader epoch or claims none.
pub(super) fn led_partition(
    cx: &Context,
    topic: &Topic,
    index: i32,
    epoch: i32,
) -> Result<u32, Failure> {
    let index = own_partition(cx, topic, index)?;
    match epoch.cmp(&cx.broker.nodes().leader_epoch(topic, index)?) {
        Ordering::Less if epoch >= 0 => Err(ResponseError::FencedLeaderEpoch.into()),
        Ordering::Greater => Err(ResponseError::UnknownLeaderEpoch.into()),
        _ => Ok(index),
    }
}

pub(super) fn isolation(level: i8) -> Isolation {
    if level == 0 { Isolation::ReadUncommitted } else { Isolation::ReadCommitted }
}

/// Clients from before the storage error would take it as fatal, so they get one that they retry.
pub(super) fn retriable_code(code: i16, knows_storage_error: bool) -> i16 {
    if code == ResponseError::KafkaStorageError.code() && !knows_storage_error {
        return ResponseError::NotLeaderOrFollower.code();
    }
    code
}
