//! DeleteTopics and DeleteRecords.

use futures_util::{StreamExt, stream};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::delete_records_request::DeleteRecordsPartition;
use kafka_protocol::messages::delete_records_response::{
    DeleteRecordsPartitionResult, DeleteRecordsTopicResult,
};
use kafka_protocol::messages::delete_topics_response::DeletableTopicResult;
use kafka_protocol::messages::{
    DeleteRecordsRequest, DeleteRecordsResponse, DeleteTopicsRequest, DeleteTopicsResponse,
    TopicName,
};
use lowwater_broker::{Offset, Scope, Trim};
use lowwater_partition::TopicId;
use uuid::Uuid;

use super::items::{invalid, once_each, wanted_topics};
use super::refusals;
use crate::Context;
use crate::cluster::catch_up;
use crate::data::{existing_topic, partition_index};
use crate::error::Failure;

/// Each needs a checkpoint, which those that run side by side share.
const DELETIONS_AT_ONCE: usize = 128;

/// Deletes the topic that `slot` names, and fills in its name or its id.
async fn delete(cx: &Context, slot: &mut DeletableTopicResult) -> Result<(), Failure> {
    let topic = match (&slot.name, slot.topic_id.as_u128()) {
        (Some(name), 0) => existing_topic(cx, name)?,
        (None, id @ 1..) => {
            cx.broker.topics().with_id(TopicId(id)).ok_or(ResponseError::UnknownTopicId)?
        }
        _ => return Err(invalid("give either a topic's name or its id")),
    };
    slot.name = Some(TopicName(topic.name().to_string().into()));
    slot.topic_id = Uuid::from_u128(topic.id().0);
    Ok(cx.broker.topics().delete(topic.name(), Some(topic.id())).await?)
}

pub(crate) async fn delete_topics(
    cx: &Context,
    request: DeleteTopicsRequest,
) -> DeleteTopicsResponse {
    let deletions = once_each(wanted_topics(request).collect(), Clone::clone).into_iter().map(
        |((name, id), checked)| async move {
            let mut slot = DeletableTopicResult::default().with_name(name).with_topic_id(id);
            let result = if checked.is_ok() { delete(cx, &mut slot).await } else { checked };
            (slot.error_code, slot.error_message) = Failure::fields(result);
            slot
        },
    );
    let responses = stream::iter(deletions).buffered(DELETIONS_AT_ONCE).collect().await;
    DeleteTopicsResponse::default().with_responses(responses)
}

fn as_trim<'a>(
    cx: &Context,
    topic: &'a str,
    wanted: &DeleteRecordsPartition,
) -> Result<Trim<'a>, Failure> {
    let (found, partition) = (existing_topic(cx, topic)?, partition_index(wanted.partition_index)?);
    let before = match wanted.offset {
        -1 => found.high_water_mark(partition)?,
        offset => Offset(offset.try_into().map_err(|_| ResponseError::OffsetOutOfRange)?),
    };
    Ok(Trim { topic, partition, before })
}

pub(crate) async fn delete_records(
    cx: &Context,
    request: DeleteRecordsRequest,
) -> DeleteRecordsResponse {
    // Other nodes may have acknowledged records that the coordinator has not applied.
    let scopes = request.topics.iter().map(|topic| Scope::Topic(&topic.name)).collect();
    if let Err(error) = catch_up(cx, scopes).await {
        return refusals::delete_records(cx, request, error.into());
    }
    let wanted =
        Vec::from_iter(request.topics.iter().flat_map(|topic| {
            topic.partitions.iter().map(|wanted| as_trim(cx, &topic.name, wanted))
        }));
    let trims = Vec::from_iter(wanted.iter().flatten().copied());
    let mut marks = cx.broker.retention().delete_records(&trims).await.into_iter();
    let mut results = wanted.into_iter().filter_map(|trim| match trim {
        Ok(_) => Some(marks.next()?.map_err(Failure::from)),
        Err(failure) => Some(Err(failure)),
    });
    let topics = request.topics.iter().map(|topic| {
        let slots = topic.partitions.iter().zip(&mut results).map(|(wanted, result)| {
            let slot = DeleteRecordsPartitionResult::default()
                .with_partition_index(wanted.partition_index);
            match result {
                Ok(low) => slot.with_low_watermark(low.0 as i64),
                Err(failure) => slot.with_low_watermark(-1).with_error_code(failure.code),
            }
        });
        DeleteRecordsTopicResult::default()
            .with_name(topic.name.clone())
            .with_partitions(slots.collect())
    });
    DeleteRecordsResponse::default().with_topics(topics.collect())
}
