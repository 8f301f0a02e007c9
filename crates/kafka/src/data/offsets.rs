//! ListOffsets and OffsetForLeaderEpoch.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::list_offsets_request::ListOffsetsPartition;
use kafka_protocol::messages::list_offsets_response::{
    ListOffsetsPartitionResponse, ListOffsetsTopicResponse,
};
use kafka_protocol::messages::offset_for_leader_epoch_request::OffsetForLeaderPartition;
use kafka_protocol::messages::offset_for_leader_epoch_response::{
    EpochEndOffset, OffsetForLeaderTopicResult,
};
use kafka_protocol::messages::{
    ListOffsetsRequest, ListOffsetsResponse, OffsetForLeaderEpochRequest,
    OffsetForLeaderEpochResponse,
};
use lowwater_broker::{Found, Isolation, Lookup, Offset, Timestamp};

use super::partitions::{catch_up_on, existing_topic, isolation, led_partition, unread};
use crate::Context;
use crate::error::Failure;

const LATEST: i64 = -1;
const EARLIEST: i64 = -2;
const MAX_TIMESTAMP: i64 = -3;
const EARLIEST_LOCAL: i64 = -4;
const LATEST_TIERED: i64 = -5;

async fn find(
    cx: &Context,
    topic: &str,
    wanted: &ListOffsetsPartition,
    isolation: Isolation,
) -> Result<Option<Found>, Failure> {
    let topic = existing_topic(cx, topic)?;
    let index = led_partition(cx, &topic, wanted.partition_index, wanted.current_leader_epoch)?;
    let lookup = match wanted.timestamp {
        LATEST => Lookup::Latest,
        EARLIEST | EARLIEST_LOCAL => Lookup::Earliest,
        MAX_TIMESTAMP => Lookup::MaxTimestamp,
        LATEST_TIERED => return Ok(None),
        time @ 0.. => Lookup::Time(Timestamp(time)),
        _ => return Err(ResponseError::UnsupportedVersion.into()),
    };
    cx.broker.reads().look_up(&topic, index, lookup, isolation).await.map_err(unread)
}

pub(crate) async fn list_offsets(cx: &Context, request: ListOffsetsRequest) -> ListOffsetsResponse {
    let wanted = Vec::from_iter(request.topics.iter().flat_map(|topic| {
        topic.partitions.iter().map(|it| (topic.name.as_str(), it.partition_index))
    }));
    let caught_up = catch_up_on(cx, wanted).await;
    let mut response = ListOffsetsResponse::default();
    for topic in request.topics {
        let mut slots = Vec::with_capacity(topic.partitions.len());
        for wanted in &topic.partitions {
            let mut slot = ListOffsetsPartitionResponse::default()
                .with_partition_index(wanted.partition_index);
            let found = match caught_up.clone() {
                Ok(()) => find(cx, &topic.name, wanted, isolation(request.isolation_level)).await,
                Err(failure) => Err(failure),
            };
            match found {
                Ok(Some(found)) => {
                    slot.offset = found.offset.0 as i64;
                    slot.timestamp = found.timestamp.map_or(-1, |time| time.0);
                    slot.leader_epoch = if cx.version >= 4 { found.leader_epoch } else { -1 };
                }
                Ok(None) => {}
                Err(failure) => slot.error_code = failure.code,
            }
            slots.push(slot);
        }
        let topic = ListOffsetsTopicResponse::default().with_name(topic.name);
        response.topics.push(topic.with_partitions(slots));
    }
    response
}

fn end_of_epoch(
    cx: &Context,
    topic: &str,
    wanted: &OffsetForLeaderPartition,
) -> Result<Option<Offset>, Failure> {
    let topic = existing_topic(cx, topic)?;
    let index = led_partition(cx, &topic, wanted.partition, wanted.current_leader_epoch)?;
    Ok(cx.broker.nodes().end_of_epoch(&topic, index, wanted.leader_epoch)?)
}

pub(crate) async fn offset_for_leader_epoch(
    cx: &Context,
    request: OffsetForLeaderEpochRequest,
) -> OffsetForLeaderEpochResponse {
    let wanted =
        Vec::from_iter(request.topics.iter().flat_map(|topic| {
            topic.partitions.iter().map(|it| (topic.topic.as_str(), it.partition))
        }));
    let caught_up = catch_up_on(cx, wanted).await;
    let topics = request.topics.into_iter().map(|topic| {
        let ends = topic.partitions.iter().map(|wanted| {
            let slot = EpochEndOffset::default().with_partition(wanted.partition);
            match caught_up.clone().and_then(|()| end_of_epoch(cx, &topic.topic, wanted)) {
                Ok(Some(end)) => {
                    slot.with_leader_epoch(wanted.leader_epoch).with_end_offset(end.0 as i64)
                }
                Ok(None) => slot,
                Err(failure) => slot.with_error_code(failure.code),
            }
        });
        OffsetForLeaderTopicResult::default()
            .with_partitions(ends.collect())
            .with_topic(topic.topic)
    });
    OffsetForLeaderEpochResponse::default().with_topics(topics.collect())
}
