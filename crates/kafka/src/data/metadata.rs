//! Metadata, which is also how Kafka clients create topics on demand.

use std::collections::HashSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::metadata_request::MetadataRequestTopic;
use kafka_protocol::messages::metadata_response::{
    MetadataResponseBroker, MetadataResponsePartition, MetadataResponseTopic,
};
use kafka_protocol::messages::{BrokerId, MetadataRequest, MetadataResponse, TopicName};
use lowwater_broker::{Error, Scope, Topic, TopicError};
use lowwater_cluster::{Leadership, NodeId};
use lowwater_partition::TopicId;
use uuid::Uuid;

use crate::cluster::{Nodes, catch_up};
use crate::error::code;
use crate::{Context, operations};

fn broker_ids(nodes: &[NodeId]) -> Vec<BrokerId> {
    nodes.iter().map(|id| BrokerId(id.cast_signed())).collect()
}

fn led_by(nodes: &Nodes, leadership: &Leadership) -> MetadataResponsePartition {
    let leader = leadership.leader.and_then(|id| nodes.get(id.cast_signed()));
    let mut offline = broker_ids(&leadership.replicas);
    offline.retain(|id| !nodes.is_reachable(id.0) && leader.is_none_or(|it| it.id != id.0));
    MetadataResponsePartition::default()
        .with_error_code(leader.map_or(ResponseError::LeaderNotAvailable.code(), |_| 0))
        .with_leader_id(leader.map_or(-1, |node| node.id).into())
        .with_leader_epoch(leadership.epoch)
        .with_replica_nodes(broker_ids(&leadership.replicas))
        .with_isr_nodes(broker_ids(&leadership.in_sync))
        .with_offline_replicas(offline)
}

fn describe(cx: &Context, nodes: &Nodes, topic: &Topic) -> MetadataResponseTopic {
    let leaderships = cx.broker.nodes().leadership(topic);
    let partitions =
        (0..).zip(leaderships).map(|(index, it)| led_by(nodes, &it).with_partition_index(index));
    MetadataResponseTopic::default()
        .with_name(Some(TopicName(topic.name().to_string().into())))
        .with_topic_id(Uuid::from_u128(topic.id().0))
        .with_partitions(partitions.collect())
}

/// The name by which a topic is asked for. Java's client gives an empty one with an id.
fn name_of(wanted: &MetadataRequestTopic) -> Option<&TopicName> {
    wanted.name.as_ref().filter(|name| !name.is_empty() || wanted.topic_id.is_nil())
}

fn id_of(wanted: &MetadataRequestTopic) -> TopicId {
    TopicId(wanted.topic_id.as_u128())
}

/// What to catch up on before a topic is called unknown. Nothing else waits for other nodes, so
/// one that is cut off still answers at once.
fn unknown<'a>(cx: &Context, wanted: &'a [MetadataRequestTopic]) -> Vec<Scope<'a>> {
    let scope = |topic: &'a MetadataRequestTopic| match name_of(topic) {
        Some(name) => {
            matches!(cx.broker.topics().get(name), Err(Error::Topic(TopicError::NotFound { .. })))
                .then_some(Scope::Topic(name))
        }
        None => cx.broker.topics().with_id(id_of(topic)).is_none().then_some(Scope::Everything),
    };
    wanted.iter().filter_map(scope).collect()
}

async fn look_up(
    cx: &Context,
    nodes: &Nodes,
    wanted: MetadataRequestTopic,
    may_create: bool,
    is_current: bool,
) -> MetadataResponseTopic {
    // Of the errors that say "not yet", this is the one that every client retries here.
    let not_yet = ResponseError::LeaderNotAvailable.code();
    let found = match name_of(&wanted) {
        Some(name) if may_create && is_current => cx.broker.producer().topic_on_demand(name).await,
        Some(name) => cx.broker.topics().get(name),
        None => {
            let unknown = MetadataResponseTopic::default()
                .with_error_code(if is_current {
                    ResponseError::UnknownTopicId.code()
                } else {
                    not_yet
                })
                .with_name((cx.version < 12).then(TopicName::default))
                .with_topic_id(wanted.topic_id);
            let topic = cx.broker.topics().with_id(id_of(&wanted));
            return topic.map_or(unknown, |topic| describe(cx, nodes, &topic));
        }
    };
    let code = match found {
        Ok(topic) => return describe(cx, nodes, &topic),
        Err(Error::Topic(TopicError::NotFound { .. })) if !is_current => not_yet,
        Err(
            Error::DiskFull(_)
            | Error::Storage(_)
            | Error::Overloaded
            | Error::Stopped(_)
            | Error::Unavailable(_),
        ) => not_yet,
        Err(error) => code(&error),
    };
    MetadataResponseTopic::default().with_error_code(code).with_name(wanted.name)
}

pub(crate) async fn metadata(cx: &Context, request: MetadataRequest) -> MetadataResponse {
    let (nodes, mut topics) = (Nodes::once_heard(cx).await, Vec::new());
    // Version 0 has no null, and asks for all topics by naming none.
    match request.topics.filter(|topics| cx.version > 0 || !topics.is_empty()) {
        None => {
            topics.extend(cx.broker.topics().list().iter().map(|topic| describe(cx, &nodes, topic)))
        }
        Some(mut wanted) => {
            // Each is described once, so that a small request cannot ask for a vast reply.
            let mut seen = HashSet::new();
            wanted.retain(|topic| {
                let name = topic.name.clone().filter(|name| !name.is_empty());
                seen.insert(name.ok_or(topic.topic_id))
            });
            let is_current = catch_up(cx, unknown(cx, &wanted)).await.is_ok();
            let may_create = request.allow_auto_topic_creation;
            for topic in wanted {
                topics.push(look_up(cx, &nodes, topic, may_create, is_current).await);
            }
        }
    }
    if request.include_topic_authorized_operations {
        for topic in &mut topics {
            let name = topic.name.as_ref().map_or("", |name| name.as_str());
            topic.topic_authorized_operations = operations::on_topic(&cx.broker, name);
        }
    }
    let is_leader = |id| topics.iter().flat_map(|it| &it.partitions).any(|it| it.leader_id == id);
    let brokers = nodes.listed(is_leader).map(|node| {
        MetadataResponseBroker::default()
            .with_node_id(node.id.into())
            .with_host(node.host.clone())
            .with_port(node.port)
    });
    let mut response = MetadataResponse::default()
        .with_brokers(brokers.collect())
        .with_cluster_id(cx.cluster_id())
        .with_controller_id(nodes.controller_id().into())
        .with_topics(topics);
    if request.include_cluster_authorized_operations {
        response.cluster_authorized_operations = operations::on_cluster(&cx.broker);
    }
    response
}
