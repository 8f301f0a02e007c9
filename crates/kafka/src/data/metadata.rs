//! Metadata, which is also how Kafka clients create topics on demand.

use std::collections::HashSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::metadata_response::{
    MetadataResponseBroker, MetadataResponsePartition, MetadataResponseTopic,
};
use kafka_protocol::messages::{BrokerId, MetadataRequest, MetadataResponse, TopicName};
use lowwater_broker::{Error, Topic, TopicId};
use uuid::Uuid;

use crate::error::code;
use crate::{Context, operations};

fn describe(cx: &Context, topic: &Topic) -> MetadataResponseTopic {
    let node = BrokerId(cx.node.id);
    let partition = |index: u32| {
        MetadataResponsePartition::default()
            .with_partition_index(index as i32)
            .with_leader_id(node)
            .with_leader_epoch(cx.broker.leader_epoch(topic, index).unwrap_or(-1))
            .with_replica_nodes(vec![node])
            .with_isr_nodes(vec![node])
    };
    MetadataResponseTopic::default()
        .with_name(Some(TopicName(topic.name().to_string().into())))
        .with_topic_id(Uuid::from_u128(topic.id().0))
        .with_partitions((0..topic.partition_count()).map(partition).collect())
}

async fn look_up(
    cx: &Context,
    wanted: MetadataRequestTopic,
    may_create: bool,
) -> MetadataResponseTopic {
    // Java's client gives an empty name with an id.
    let name = wanted.name.filter(|name| !name.is_empty() || wanted.topic_id.is_nil());
    let found = match &name {
        Some(name) if may_create => cx.broker.topic_on_demand(name).await,
        Some(name) => cx.broker.topic(name),
        None => {
            let topic = cx.broker.topic_by_id(TopicId(wanted.topic_id.as_u128()));
            let unknown = MetadataResponseTopic::default()
                .with_error_code(ResponseError::UnknownTopicId.code())
                .with_name((cx.version < 12).then(TopicName::default))
                .with_topic_id(wanted.topic_id);
            return topic.map_or(unknown, |topic| describe(cx, &topic));
        }
    };
    let code = match found {
        Ok(topic) => return describe(cx, &topic),
        // Of the errors that say "not yet", this is the one that every client retries here.
        Err(Error::DiskFull(_) | Error::Storage(_) | Error::Overloaded | Error::Stopped(_)) => {
            ResponseError::LeaderNotAvailable.code()
        }
        Err(error) => code(&error),
    };
    MetadataResponseTopic::default().with_error_code(code).with_name(name)
}

pub(crate) async fn metadata(cx: &Context, request: MetadataRequest) -> MetadataResponse {
    let mut topics = Vec::new();
    // Version 0 has no null, and asks for all topics by naming none.
    match request.topics.filter(|topics| cx.version > 0 || !topics.is_empty()) {
        None => topics.extend(cx.broker.topics().iter().map(|topic| describe(cx, topic))),
        Some(mut wanted) => {
            // Each is described once, so that a small request cannot ask for a vast reply.
            let mut seen = HashSet::new();
            wanted.retain(|topic| {
                let name = topic.name.clone().filter(|name| !name.is_empty());
                seen.insert(name.ok_or(topic.topic_id))
            });
            for topic in wanted {
                topics.push(look_up(cx, topic, request.allow_auto_topic_creation).await);
            }
        }
    }
    if request.include_topic_authorized_operations {
        for topic in &mut topics {
            let name = topic.name.as_ref().map_or("", |name| name.as_str());
            topic.topic_authorized_operations = operations::on_topic(&cx.broker, name);
        }
    }
    let broker = MetadataResponseBroker::default()
        .with_node_id(cx.node.id.into())
        .with_host(cx.node.host.clone())
        .with_port(cx.node.port);
    let mut response = MetadataResponse::default()
        .with_brokers(vec![broker])
        .with_cluster_id(Some(cx.options.cluster_id.clone().into()))
        .with_controller_id(cx.node.id.into())
        .with_topics(topics);
    if request.include_cluster_authorized_operations {
        response.cluster_authorized_operations = operations::on_cluster(&cx.broker);
    }
    response
}
