//! Produce.

use std::collections::VecDeque;
use std::future::ready;
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use futures_util::FutureExt;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::produce_request::PartitionProduceData;
use kafka_protocol::messages::produce_response::{
    BatchIndexAndErrorMessage, PartitionProduceResponse, TopicProduceResponse,
};
use kafka_protocol::messages::{ProduceRequest, ProduceResponse};
use lowwater_access::Right;
use lowwater_broker::{ClientBatch, Error, ProduceError, StoredBatch, Topic};
use lowwater_record::BatchHeader;

use super::partitions::{own_partition, retriable_code, topic_for};
use super::redirect;
use crate::Context;
use crate::error::{Failure, Fault};
use crate::gaps::Gaps;
use crate::reply::{Pieces, Reply};
use crate::request::{Answer, decode};

/// The first version whose records are in format 2.
const FIRST_SERVED_VERSION: i16 = 3;
/// The most records that one response blames, so that it stays small whatever was sent.
const MAX_RECORD_ERRORS: usize = 10_000;

/// Where a batch's result goes in the response: the place of its topic, and that of its partition.
type Place = (usize, usize);

fn client_batch(
    cx: &Context,
    transactional_id: &str,
    topic: Arc<Topic>,
    data: PartitionProduceData,
) -> Result<ClientBatch, Failure> {
    let partition = own_partition(cx, &topic, data.index)?;
    let bytes = data.records.unwrap_or_default();
    // A header that cannot be read is reported by the check.
    if let Some(header) = BatchHeader::parse(&bytes).ok().filter(|header| header.is_transactional) {
        cx.broker.transactions().authorize_write(transactional_id, header.producer_id)?;
    }
    Ok(ClientBatch { topic, partition, bytes })
}

fn record(slot: &mut PartitionProduceResponse, result: Result<StoredBatch, Failure>, version: i16) {
    match result {
        Ok(stored) => {
            slot.base_offset = stored.base_offset.0 as i64;
            slot.log_append_time_ms = stored.append_time.map_or(-1, |time| time.0);
            slot.log_start_offset = stored.low.0 as i64;
        }
        Err(failure) => {
            slot.error_code = retriable_code(failure.code, version >= 4);
            slot.error_message = failure.message;
        }
    }
}

/// Why a queued batch was not acknowledged.
fn unstored(error: Error, partition: (&str, i32), gaps: &Gaps) -> Failure {
    if gaps.is_new(partition, &error) {
        return Failure { code: ResponseError::NotLeaderOrFollower.code(), ..error.into() };
    }
    error.into()
}

/// The records at fault, which clients tell apart from those that only shared their batch (KIP-467).
fn record_errors(error: &Error, room: &mut usize) -> Vec<BatchIndexAndErrorMessage> {
    let Error::Produce(ProduceError::KeyRequired { places, .. }) = error else { return Vec::new() };
    let places = &places[..places.len().min(*room)];
    *room -= places.len();
    let blame = |place: &u32| BatchIndexAndErrorMessage::default().with_batch_index(*place as i32);
    places.iter().map(blame).collect()
}

/// The request's batches, and a response that so far has only the failures to find their partitions.
fn split(cx: &Context, request: ProduceRequest) -> (Vec<(Place, ClientBatch)>, ProduceResponse) {
    let (mut parts, mut response) = (Vec::new(), ProduceResponse::default());
    let transactional_id = request.transactional_id.unwrap_or_default();
    for (topic_place, data) in request.topic_data.into_iter().enumerate() {
        let topic = match request.acks {
            -1..=1 => topic_for(cx, Right::Write, &data.name),
            _ => Err(Failure::new(ResponseError::InvalidRequiredAcks, "acks must be 0, 1 or -1")),
        };
        for PartitionProduceData { index, records, .. } in &data.partition_data {
            let bytes = records.as_deref().unwrap_or_default();
            cx.broker.producer().note_batch(&data.name, index.cast_unsigned(), bytes);
        }
        let mut slots = Vec::with_capacity(data.partition_data.len());
        for data in data.partition_data {
            let mut slot =
                PartitionProduceResponse::default().with_index(data.index).with_base_offset(-1);
            let place = (topic_place, slots.len());
            match topic.clone().and_then(|topic| client_batch(cx, &transactional_id, topic, data)) {
                Ok(batch) => parts.push((place, batch)),
                Err(failure) => record(&mut slot, Err(failure), cx.version),
            }
            slots.push(slot);
        }
        let topic = TopicProduceResponse::default().with_name(data.name);
        response.responses.push(topic.with_partition_responses(slots));
    }
    (parts, response)
}

/// Checks a request's batches and queues them. What it returns waits until they are stored.
pub(crate) async fn produce(cx: Context, body: Bytes) -> Result<Answer, Fault> {
    let version = cx.version;
    if version < FIRST_SERVED_VERSION {
        return Ok(ready(refuse_old_format(&body, version)).boxed());
    }
    let request: ProduceRequest = decode(body.clone(), version)?;
    let wants_reply = request.acks != 0;
    let (mut parts, mut response) = split(&cx, request);
    if redirect::has_refusals(&response) {
        if Box::pin(redirect::catch_up_on_doubts(&cx, &mut response)).await {
            (parts, response) = split(&cx, decode(body, version)?);
        }
        redirect::name_leaders(&cx, &mut response);
    }
    let note = move |response: &mut ProduceResponse, (topic, partition): Place, result| {
        record(&mut response.responses[topic].partition_responses[partition], result, version);
    };
    let (all_places, mut unchecked): (Vec<_>, VecDeque<_>) = parts.into_iter().unzip();
    let (mut all_places, mut queued, mut room) =
        (all_places.into_iter(), Vec::new(), MAX_RECORD_ERRORS);
    while !unchecked.is_empty() {
        let (mut places, mut batches) = (Vec::new(), Vec::new());
        let (results, _charge) = cx.broker.producer().check_batches(&mut unchecked).await;
        for (checked, place) in results.into_iter().zip(&mut all_places) {
            match checked {
                Ok(batch) => {
                    places.push(place);
                    batches.push(batch);
                }
                Err(error) => {
                    let slot = &mut response.responses[place.0].partition_responses[place.1];
                    slot.record_errors = record_errors(&error, &mut room);
                    record(slot, Err(error.into()), version);
                }
            }
        }
        if !batches.is_empty() {
            queued.push((places, cx.broker.producer().append_batches(batches).await));
        }
    }
    let gaps = cx.gaps;
    Ok(Box::pin(async move {
        for (places, results) in queued {
            for (place, result) in places.into_iter().zip(results.await) {
                let topic = &response.responses[place.0];
                let partition = (topic.name.as_str(), topic.partition_responses[place.1].index);
                let result = result.map_err(|it| unstored(it, partition, &gaps));
                note(&mut response, place, result);
            }
        }
        if wants_reply {
            return Reply::encode(&response, version).map(Some);
        }
        let mut slots = response.responses.iter().flat_map(|topic| &topic.partition_responses);
        let failed = slots.find(|slot| slot.error_code != 0);
        failed.map_or(Ok(None), |slot| Err(Fault::Unacknowledged(slot.error_code)))
    }))
}

/// Answers versions 0 to 2, which the library lacks, with an error that their clients do not retry.
fn refuse_old_format(body: &[u8], version: i16) -> Result<Option<Reply>, Fault> {
    const NULL_TRANSACTIONAL_ID: &[u8] = &[0xff, 0xff];
    let as_served = [NULL_TRANSACTIONAL_ID, body].concat();
    let request: ProduceRequest = decode(as_served.into(), FIRST_SERVED_VERSION)?;
    let code = ResponseError::UnsupportedVersion.code();
    if request.acks == 0 {
        return Err(Fault::Unacknowledged(code));
    }
    let mut body = Pieces::default();
    let out = &mut body.tail;
    out.put_i32(request.topic_data.len() as i32);
    for topic in &request.topic_data {
        out.put_i16(topic.name.len() as i16);
        out.put_slice(topic.name.as_bytes());
        out.put_i32(topic.partition_data.len() as i32);
        for partition in &topic.partition_data {
            out.put_i32(partition.index);
            out.put_i16(code);
            out.put_i64(-1); // The offset.
            if version >= 2 {
                out.put_i64(-1); // The append time.
            }
        }
    }
    if version >= 1 {
        out.put_i32(0); // The throttle time.
    }
    Ok(Some(Reply { is_flexible: false, body }))
}
