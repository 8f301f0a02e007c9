//! InitProducerId, AddPartitionsToTxn, AddOffsetsToTxn, TxnOffsetCommit and EndTxn.

use std::time::Duration;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::add_partitions_to_txn_request::AddPartitionsToTxnTopic;
use kafka_protocol::messages::add_partitions_to_txn_response::{
    AddPartitionsToTxnPartitionResult, AddPartitionsToTxnTopicResult,
};
use kafka_protocol::messages::txn_offset_commit_response::{
    TxnOffsetCommitResponsePartition, TxnOffsetCommitResponseTopic,
};
use kafka_protocol::messages::{
    AddOffsetsToTxnRequest, AddOffsetsToTxnResponse, AddPartitionsToTxnRequest,
    AddPartitionsToTxnResponse, EndTxnRequest, EndTxnResponse, InitProducerIdRequest,
    InitProducerIdResponse, ProducerId, TxnOffsetCommitRequest, TxnOffsetCommitResponse,
};
use lowwater_access::Right;
use lowwater_broker::{Error, ProduceError};
use lowwater_record::Marker;
use lowwater_state::ProducerEpoch;

use crate::data::topic_for;
use crate::error::coordinator_code;
use crate::{Context, groups};

fn producer(id: ProducerId, epoch: i16) -> ProducerEpoch {
    ProducerEpoch { id: id.0, epoch }
}

/// The code that a coordinator gives. Older versions of each call do not know `PRODUCER_FENCED`.
fn code(error: &Error, knows_fenced: bool) -> i16 {
    match error {
        Error::Produce(ProduceError::ProducerFenced) if knows_fenced => {
            ResponseError::ProducerFenced.code()
        }
        _ => coordinator_code(error),
    }
}

fn code_of(cx: &Context, result: Result<(), Error>) -> i16 {
    result.map_or_else(|error| code(&error, cx.version >= 2), |()| 0)
}

pub(crate) async fn init_producer_id(
    cx: &Context,
    request: InitProducerIdRequest,
) -> InitProducerIdResponse {
    let current =
        Some(producer(request.producer_id, request.producer_epoch)).filter(|it| it.id >= 0);
    let timeout = Duration::from_millis(request.transaction_timeout_ms.try_into().unwrap_or(0));
    granted(match &request.transactional_id {
        Some(name) => cx
            .broker
            .transactions()
            .init(name, timeout, current)
            .await
            .map_err(|error| code(&error, cx.version >= 4)),
        None => idempotent_producer(cx),
    })
}

pub(super) fn idempotent_producer(cx: &Context) -> Result<ProducerEpoch, i16> {
    if !cx.broker.user().may_produce() {
        return Err(ResponseError::ClusterAuthorizationFailed.code());
    }
    Ok(ProducerEpoch { id: cx.broker.producer().new_producer_id(), epoch: 0 })
}

pub(super) fn granted(outcome: Result<ProducerEpoch, i16>) -> InitProducerIdResponse {
    let (error_code, ProducerEpoch { id, epoch }) = match outcome {
        Ok(producer) => (0, producer),
        Err(code) => (code, ProducerEpoch { id: -1, epoch: -1 }),
    };
    InitProducerIdResponse::default()
        .with_error_code(error_code)
        .with_producer_id(id.into())
        .with_producer_epoch(epoch)
}

pub(crate) async fn add_partitions(
    cx: &Context,
    request: AddPartitionsToTxnRequest,
) -> AddPartitionsToTxnResponse {
    let find = |name: &str, index: i32| {
        let topic = topic_for(cx, Right::Write, name).map_err(|failure| failure.code)?;
        let index = u32::try_from(index).ok().filter(|index| *index < topic.partition_count());
        index.map(|index| (topic, index)).ok_or(ResponseError::UnknownTopicOrPartition.code())
    };
    let topics = request.v3_and_below_topics;
    let found = Vec::from_iter(
        topics.iter().flat_map(|topic| topic.partitions.iter().map(|it| find(&topic.name, *it))),
    );
    let producer = producer(request.v3_and_below_producer_id, request.v3_and_below_producer_epoch);
    let error_code = match found.iter().cloned().collect::<Result<Vec<_>, _>>() {
        Ok(partitions) => {
            let name = &request.v3_and_below_transactional_id;
            code_of(cx, cx.broker.transactions().add_partitions(name, producer, &partitions).await)
        }
        Err(_) => ResponseError::OperationNotAttempted.code(),
    };
    added(topics, found.into_iter().map(|found| found.err().unwrap_or(error_code)))
}

pub(super) fn added(
    topics: Vec<AddPartitionsToTxnTopic>,
    mut codes: impl Iterator<Item = i16>,
) -> AddPartitionsToTxnResponse {
    let results = topics.into_iter().map(|topic| {
        let partitions = topic.partitions.into_iter().zip(&mut codes).map(|(index, code)| {
            AddPartitionsToTxnPartitionResult::default()
                .with_partition_index(index)
                .with_partition_error_code(code)
        });
        AddPartitionsToTxnTopicResult::default()
            .with_results_by_partition(partitions.collect())
            .with_name(topic.name)
    });
    AddPartitionsToTxnResponse::default().with_results_by_topic_v3_and_below(results.collect())
}

pub(crate) async fn add_offsets(
    cx: &Context,
    request: AddOffsetsToTxnRequest,
) -> AddOffsetsToTxnResponse {
    let producer = producer(request.producer_id, request.producer_epoch);
    let added = cx
        .broker
        .transactions()
        .add_group(&request.transactional_id, producer, &request.group_id)
        .await;
    AddOffsetsToTxnResponse::default().with_error_code(code_of(cx, added))
}

pub(crate) async fn commit_offsets(
    cx: &Context,
    request: TxnOffsetCommitRequest,
) -> TxnOffsetCommitResponse {
    let commits = Vec::from_iter(request.topics.iter().flat_map(|topic| {
        topic.partitions.iter().map(|it| {
            groups::commit(
                &topic.name,
                it.partition_index,
                it.committed_offset,
                it.committed_leader_epoch,
                &it.committed_metadata,
            )
        })
    }));
    let caller =
        groups::caller(request.generation_id, &request.member_id, &request.group_instance_id);
    let (name, producer) =
        (&request.transactional_id, producer(request.producer_id, request.producer_epoch));
    match cx
        .broker
        .transactions()
        .commit_offsets(name, producer, &request.group_id, caller, commits)
        .await
    {
        Ok(outcomes) => committed(request, outcomes.into_iter().map(groups::code_of)),
        Err(error) => committed(request, std::iter::repeat(code(&error, false))),
    }
}

pub(super) fn committed(
    request: TxnOffsetCommitRequest,
    mut codes: impl Iterator<Item = i16>,
) -> TxnOffsetCommitResponse {
    let topics = request.topics.into_iter().map(|topic| {
        let partitions = topic.partitions.iter().zip(&mut codes).map(|(it, code)| {
            TxnOffsetCommitResponsePartition::default()
                .with_partition_index(it.partition_index)
                .with_error_code(code)
        });
        TxnOffsetCommitResponseTopic::default()
            .with_partitions(partitions.collect())
            .with_name(topic.name)
    });
    TxnOffsetCommitResponse::default().with_topics(topics.collect())
}

pub(crate) async fn end(cx: &Context, request: EndTxnRequest) -> EndTxnResponse {
    let producer = producer(request.producer_id, request.producer_epoch);
    let marker = if request.committed { Marker::Commit } else { Marker::Abort };
    let ended = cx.broker.transactions().end(&request.transactional_id, producer, marker).await;
    EndTxnResponse::default().with_error_code(code_of(cx, ended))
}
