//! CreateTopics and CreatePartitions. Any replication factor is accepted, and changes nothing.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::create_partitions_request::CreatePartitionsTopic;
use kafka_protocol::messages::create_partitions_response::CreatePartitionsTopicResult;
use kafka_protocol::messages::create_topics_request::CreatableTopic;
use kafka_protocol::messages::create_topics_response::{
    CreatableTopicConfigs, CreatableTopicResult,
};
use kafka_protocol::messages::{
    BrokerId, CreatePartitionsRequest, CreatePartitionsResponse, CreateTopicsRequest,
    CreateTopicsResponse,
};
use lowwater_broker::{Action, Change, Described, Error, Shape, TopicError};
use lowwater_partition::TopicId;
use uuid::Uuid;

use super::describe_configs::source_code;
use super::items::{by_name, carry_out, invalid, once_each, required};
use super::settings::is_refused_by_kafka;
use crate::Context;
use crate::cluster::replication_factor;
use crate::data::existing_topic;
use crate::error::Failure;

/// Kafka's limit too. The reply lists every setting of each topic.
const MAX_TOPICS: usize = 10_000;

fn misassigned(why: impl Into<String>) -> Failure {
    Failure::new(ResponseError::InvalidReplicaAssignment, why)
}

fn check_replicas(cx: &Context, replicas: &[BrokerId]) -> Result<(), Failure> {
    if replication_factor(cx) > 1 {
        return Err(misassigned("the cluster places replicas itself; give a number of partitions"));
    } else if replicas == [BrokerId(cx.node.id)] {
        return Ok(());
    }
    Err(misassigned(format!("the only broker is {}; assign each partition to it", cx.node.id)))
}

fn partition_count(count: i32) -> Result<u32, Failure> {
    let negative = || format!("partitions cannot be {count}; use 1 or more");
    Ok(count.try_into().map_err(|_| Error::Topic(TopicError::InvalidPartitionCount(negative())))?)
}

/// How many partitions are asked for, by number or by assignment. `None` is the default.
fn wanted_partitions(cx: &Context, topic: &CreatableTopic) -> Result<Option<u32>, Failure> {
    if topic.assignments.is_empty() {
        if topic.replication_factor == 0 || topic.replication_factor < -1 {
            let why = "the replication factor must be 1 or more, or -1 for the default";
            return Err(Failure::new(ResponseError::InvalidReplicationFactor, why));
        }
        let count = Some(topic.num_partitions).filter(|count| *count != -1);
        return count.map(partition_count).transpose();
    }
    if (topic.num_partitions, topic.replication_factor) != (-1, -1) {
        return Err(invalid("with an assignment, partitions and replication factor must be -1"));
    }
    topic.assignments.iter().try_for_each(|it| check_replicas(cx, &it.broker_ids))?;
    let mut indexes = Vec::from_iter(topic.assignments.iter().map(|it| it.partition_index));
    indexes.sort_unstable();
    if !indexes.iter().copied().eq(0..indexes.len() as i32) {
        return Err(misassigned("number the assigned partitions from 0, with no gaps"));
    }
    Ok(Some(indexes.len() as u32))
}

async fn create(
    cx: &Context,
    topic: &CreatableTopic,
    validate_only: bool,
) -> Result<(Shape, Option<TopicId>), Failure> {
    let partitions = wanted_partitions(cx, topic)?;
    let settings = topic.configs.iter().map(|it| (&it.name, required(&it.name, it.value.as_ref())));
    let change = Change::ensure(partitions, &by_name(settings)?).by(Action::Create);
    carry_out(cx, &topic.name, change, validate_only).await
}

fn created(
    cx: &Context,
    (topic, id): &(Shape, Option<TopicId>),
    replicas: i16,
) -> CreatableTopicResult {
    let entry = |Described { setting, mut layers }| {
        let (source, value) = layers.swap_remove(0);
        let given = topic.overrides.get(setting.name).map(String::as_str);
        CreatableTopicConfigs::default()
            .with_read_only(is_refused_by_kafka(setting.name, given))
            .with_name(setting.name.into())
            .with_value(Some(value.into()))
            .with_config_source(source_code(source))
    };
    let settings = cx.broker.topics().describe_settings(&topic.overrides);
    CreatableTopicResult::default()
        .with_topic_id(id.map_or(Uuid::nil(), |id| Uuid::from_u128(id.0)))
        .with_num_partitions(topic.partitions as i32)
        .with_replication_factor(replicas)
        .with_configs(Some(settings.into_iter().map(entry).collect()))
}

pub(crate) async fn create_topics(
    cx: &Context,
    request: CreateTopicsRequest,
) -> CreateTopicsResponse {
    let too_many = (request.topics.len() > MAX_TOPICS).then(|| {
        let why = format!("a request may create at most {MAX_TOPICS} topics; split it");
        Failure::new(ResponseError::PolicyViolation, why)
    });
    let (mut response, replicas) = (CreateTopicsResponse::default(), replication_factor(cx));
    for (topic, is_single) in once_each(request.topics, |topic| topic.name.clone()) {
        let result = match too_many.clone().map_or(is_single, Err) {
            Ok(()) => create(cx, &topic, request.validate_only).await,
            Err(failure) => Err(failure),
        };
        let mut slot =
            result.as_ref().map(|topic| created(cx, topic, replicas)).unwrap_or_default();
        (slot.error_code, slot.error_message) = Failure::fields(result);
        response.topics.push(slot.with_name(topic.name));
    }
    response
}

async fn grow(
    cx: &Context,
    wanted: &CreatePartitionsTopic,
    validate_only: bool,
) -> Result<(), Failure> {
    let (topic, count) = (existing_topic(cx, &wanted.name)?, partition_count(wanted.count)?);
    let added = count.saturating_sub(topic.partition_count()) as usize;
    // Some clients send an empty list for none.
    if let Some(assignments) = wanted.assignments.as_ref().filter(|it| !it.is_empty() && added > 0)
    {
        if assignments.len() != added {
            return Err(misassigned(format!("{added} partitions are added; assign as many")));
        }
        assignments.iter().try_for_each(|it| check_replicas(cx, &it.broker_ids))?;
    }
    let change =
        Change { action: Action::Grow, partitions: Some(count), settings: Default::default() };
    carry_out(cx, &wanted.name, change, validate_only).await.map(drop)
}

pub(crate) async fn create_partitions(
    cx: &Context,
    request: CreatePartitionsRequest,
) -> CreatePartitionsResponse {
    let mut response = CreatePartitionsResponse::default();
    for (topic, mut result) in once_each(request.topics, |topic| topic.name.clone()) {
        if result.is_ok() {
            result = grow(cx, &topic, request.validate_only).await;
        }
        let mut slot = CreatePartitionsTopicResult::default().with_name(topic.name);
        (slot.error_code, slot.error_message) = Failure::fields(result);
        response.results.push(slot);
    }
    response
}
