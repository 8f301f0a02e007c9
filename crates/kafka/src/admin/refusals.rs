//! What the calls that change topics answer when no coordinator does.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::create_partitions_response::CreatePartitionsTopicResult;
use kafka_protocol::messages::create_topics_response::CreatableTopicResult;
use kafka_protocol::messages::delete_records_response::{
    DeleteRecordsPartitionResult, DeleteRecordsTopicResult,
};
use kafka_protocol::messages::delete_topics_response::DeletableTopicResult;
use kafka_protocol::messages::*;

use super::items::wanted_topics;
use crate::Context;
use crate::error::Failure;

pub(crate) fn create_topics(
    _: &Context,
    request: CreateTopicsRequest,
    why: Failure,
) -> CreateTopicsResponse {
    let slot =
        CreatableTopicResult::default().with_error_code(why.code).with_error_message(why.message);
    let topics = request.topics.into_iter().map(|topic| slot.clone().with_name(topic.name));
    CreateTopicsResponse::default().with_topics(topics.collect())
}

pub(crate) fn create_partitions(
    _: &Context,
    request: CreatePartitionsRequest,
    why: Failure,
) -> CreatePartitionsResponse {
    let slot = CreatePartitionsTopicResult::default()
        .with_error_code(why.code)
        .with_error_message(why.message);
    let results = request.topics.into_iter().map(|topic| slot.clone().with_name(topic.name));
    CreatePartitionsResponse::default().with_results(results.collect())
}

pub(crate) fn delete_topics(
    _: &Context,
    request: DeleteTopicsRequest,
    why: Failure,
) -> DeleteTopicsResponse {
    let slot =
        DeletableTopicResult::default().with_error_code(why.code).with_error_message(why.message);
    let responses =
        wanted_topics(request).map(|(name, id)| slot.clone().with_name(name).with_topic_id(id));
    DeleteTopicsResponse::default().with_responses(responses.collect())
}

/// Clients send this call to leaders, and it is safe to repeat, so they get the code that they retry.
pub(crate) fn delete_records(
    _: &Context,
    request: DeleteRecordsRequest,
    _: Failure,
) -> DeleteRecordsResponse {
    let slot = DeleteRecordsPartitionResult::default()
        .with_low_watermark(-1)
        .with_error_code(ResponseError::NotLeaderOrFollower.code());
    let topics = request.topics.into_iter().map(|topic| {
        let slots =
            topic.partitions.iter().map(|it| slot.clone().with_partition_index(it.partition_index));
        DeleteRecordsTopicResult::default().with_partitions(slots.collect()).with_name(topic.name)
    });
    DeleteRecordsResponse::default().with_topics(topics.collect())
}

pub(crate) fn alter_configs(
    _: &Context,
    request: AlterConfigsRequest,
    why: Failure,
) -> AlterConfigsResponse {
    let slot = alter_configs_response::AlterConfigsResourceResponse::default()
        .with_error_code(why.code)
        .with_error_message(why.message);
    let responses = request.resources.into_iter().map(|it| {
        slot.clone().with_resource_type(it.resource_type).with_resource_name(it.resource_name)
    });
    AlterConfigsResponse::default().with_responses(responses.collect())
}

pub(crate) fn incremental_alter_configs(
    _: &Context,
    request: IncrementalAlterConfigsRequest,
    why: Failure,
) -> IncrementalAlterConfigsResponse {
    let slot = incremental_alter_configs_response::AlterConfigsResourceResponse::default()
        .with_error_code(why.code)
        .with_error_message(why.message);
    let responses = request.resources.into_iter().map(|it| {
        slot.clone().with_resource_type(it.resource_type).with_resource_name(it.resource_name)
    });
    IncrementalAlterConfigsResponse::default().with_responses(responses.collect())
}
