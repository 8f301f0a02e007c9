//! Fetch. No session is ever opened, which the protocol allows, so every request names all that it wants.

use std::sync::Arc;
use std::time::Duration;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::fetch_response::{
    AbortedTransaction, FetchableTopicResponse, PartitionData,
};
use kafka_protocol::messages::{FetchRequest, FetchResponse};
use lowwater_broker::{FetchOptions, FetchPart, Fetched, Isolation, Offset, Scope, Topic};
use lowwater_partition::TopicId;
use tokio::time::timeout;

use super::partitions::{existing_topic, isolation, led_partition, retriable_code, unread};
use crate::Context;
use crate::cluster::{catch_up, is_doubtful};
use crate::error::Failure;

/// A fetch that would wait less than this may still take as long to catch up.
const LEAST_PATIENCE: Duration = Duration::from_millis(500);

fn amount(number: i32) -> usize {
    number.try_into().unwrap_or(0)
}

fn find_topic(cx: &Context, wanted: &FetchTopic) -> Result<Arc<Topic>, Failure> {
    if cx.version < 13 {
        return existing_topic(cx, &wanted.topic);
    }
    let topic = cx.broker.topics().with_id(TopicId(wanted.topic_id.as_u128()));
    topic.ok_or_else(|| ResponseError::UnknownTopicId.into())
}

fn part(cx: &Context, topic: &Topic, wanted: &FetchPartition) -> Result<FetchPart, Failure> {
    let index = led_partition(cx, topic, wanted.partition, wanted.current_leader_epoch)?;
    let offset = wanted.fetch_offset.try_into().map_err(|_| ResponseError::OffsetOutOfRange)?;
    Ok(FetchPart::new(topic, index, Offset(offset), amount(wanted.partition_max_bytes))?)
}

fn record(slot: &mut PartitionData, result: Result<Fetched, Failure>, version: i16) {
    match result {
        Ok(fetched) => {
            slot.high_watermark = fetched.high.0 as i64;
            slot.last_stable_offset = fetched.last_stable.0 as i64;
            let aborted = fetched.aborted.iter().map(|it| {
                AbortedTransaction::default()
                    .with_producer_id(it.producer_id.into())
                    .with_first_offset(it.first_offset.0 as i64)
            });
            if let Some(list) = &mut slot.aborted_transactions {
                list.extend(aborted);
            }
            slot.log_start_offset = fetched.low.0 as i64;
            slot.records = Some(fetched.bytes);
        }
        Err(failure) => slot.error_code = retriable_code(failure.code, version >= 6),
    }
}

pub(crate) async fn fetch(cx: &Context, request: FetchRequest) -> FetchResponse {
    let wait = Duration::from_millis(amount(request.max_wait_ms) as u64);
    let response = look(cx, &request, wait).await;
    if response.responses.iter().any(is_in_doubt) {
        return Box::pin(look_again(cx, &request, response, wait)).await;
    }
    response
}

fn is_in_doubt(topic: &FetchableTopicResponse) -> bool {
    topic.partitions.iter().any(|slot| is_doubtful(slot.error_code))
}

/// A new leader may not yet have applied what the client has read from the last. To say "out of
/// range" then would reset the client's position.
async fn look_again(
    cx: &Context,
    request: &FetchRequest,
    mut first: FetchResponse,
    wait: Duration,
) -> FetchResponse {
    let doubted = request.topics.iter().zip(&first.responses).filter(|(_, it)| is_in_doubt(it));
    let topics = Vec::from_iter(doubted.map(|(wanted, _)| find_topic(cx, wanted).ok()));
    let scopes = topics.iter().map(|topic| topic.as_ref().map(|it| Scope::Topic(it.name())));
    let scopes = scopes.collect::<Option<_>>().unwrap_or_else(|| vec![Scope::Everything]);
    if let Ok(Ok(())) = timeout(wait.max(LEAST_PATIENCE), catch_up(cx, scopes)).await {
        drop(first);
        return look(cx, request, Duration::ZERO).await;
    }
    let slots = first.responses.iter_mut().flat_map(|topic| &mut topic.partitions);
    for slot in slots.filter(|slot| is_doubtful(slot.error_code)) {
        slot.error_code = ResponseError::NotLeaderOrFollower.code();
    }
    first
}

async fn look(cx: &Context, request: &FetchRequest, wait: Duration) -> FetchResponse {
    let mut response = FetchResponse::default();
    if request.session_epoch > 0 {
        return response.with_error_code(ResponseError::FetchSessionIdNotFound.code());
    }
    let mut options = FetchOptions {
        min_bytes: amount(request.min_bytes),
        max_bytes: amount(request.max_bytes),
        wait,
        isolation: isolation(request.isolation_level),
    };
    let mut parts = Vec::new();
    for wanted in &request.topics {
        let topic = find_topic(cx, wanted);
        let mut slots = Vec::with_capacity(wanted.partitions.len());
        for wanted in &wanted.partitions {
            let mut slot = PartitionData::default()
                .with_partition_index(wanted.partition)
                .with_high_watermark(-1)
                .with_aborted_transactions(
                    (options.isolation == Isolation::ReadCommitted).then(Vec::new),
                );
            match topic.clone().and_then(|topic| part(cx, &topic, wanted)) {
                Ok(part) => parts.push(part),
                Err(failure) => {
                    record(&mut slot, Err(failure), cx.version);
                    options.wait = Duration::ZERO;
                }
            }
            slots.push(slot);
        }
        let topic = FetchableTopicResponse::default().with_topic(wanted.topic.clone());
        response.responses.push(topic.with_topic_id(wanted.topic_id).with_partitions(slots));
    }
    let results = cx.broker.reads().fetch(parts, options).await;
    let slots = response.responses.iter_mut().flat_map(|topic| &mut topic.partitions);
    for (slot, result) in slots.filter(|slot| slot.error_code == 0).zip(results) {
        record(slot, result.map_err(unread), cx.version);
    }
    response
}
