//! Checks on the items of an admin request, each of which succeeds or fails by itself.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::{DeleteTopicsRequest, TopicName};
use kafka_protocol::protocol::StrBytes;
use lowwater_broker::{Change, Shape};
use lowwater_partition::TopicId;
use uuid::Uuid;

use crate::Context;
use crate::error::Failure;

/// The kinds of resource that have settings.
pub(super) const TOPIC_RESOURCE: i8 = 2;
pub(super) const BROKER_RESOURCE: i8 = 4;

/// Makes a change to a topic, or only tries it. Gives what it comes to, and the id if it was made.
pub(super) async fn carry_out(
    cx: &Context,
    topic: &str,
    change: Change,
    validate_only: bool,
) -> Result<(Shape, Option<TopicId>), Failure> {
    if validate_only {
        return Ok((cx.broker.topics().validate(topic, change).await?, None));
    }
    let topic = cx.broker.topics().apply(topic, change).await?.topic;
    Ok((topic.shape(), Some(topic.id())))
}

pub(super) fn invalid(why: impl Into<String>) -> Failure {
    Failure::new(ResponseError::InvalidRequest, why)
}

pub(super) fn unknown_resource(kind: i8) -> Failure {
    invalid(format!("resources of type {kind} have no settings here; name a topic or a broker"))
}

/// The first item with each key, and an error for it if there were more, since they may disagree.
pub(super) fn once_each<T, K: Hash + Eq>(
    items: Vec<T>,
    key: impl Fn(&T) -> K,
) -> Vec<(T, Result<(), Failure>)> {
    let mut counts = HashMap::new();
    items.iter().for_each(|item| *counts.entry(key(item)).or_insert(0) += 1);
    let first = |item| match counts.remove(&key(&item))? {
        1 => Some((item, Ok(()))),
        _ => Some((item, Err(invalid("the request names this more than once; name it once")))),
    };
    items.into_iter().filter_map(first).collect()
}

/// Settings by name, none of which may be given twice.
pub(super) fn by_name<'a, T>(
    settings: impl Iterator<Item = (&'a StrBytes, Result<T, Failure>)>,
) -> Result<BTreeMap<String, T>, Failure> {
    let mut map = BTreeMap::new();
    for (name, value) in settings {
        if map.insert(name.to_string(), value?).is_some() {
            return Err(invalid(format!("the setting {name:?} is given twice; remove one")));
        }
    }
    Ok(map)
}

pub(super) fn required(name: &StrBytes, value: Option<&StrBytes>) -> Result<String, Failure> {
    let missing = || format!("the setting {name:?} has no value; give one, or leave it out");
    value
        .map(StrBytes::to_string)
        .ok_or_else(|| Failure::new(ResponseError::InvalidConfig, missing()))
}

/// The topics of a DeleteTopics, by name or by id.
pub(super) fn wanted_topics(
    request: DeleteTopicsRequest,
) -> impl Iterator<Item = (Option<TopicName>, Uuid)> {
    let named = request.topic_names.into_iter().map(|name| (Some(name), Uuid::nil()));
    named.chain(request.topics.into_iter().map(|it| (it.name, it.topic_id)))
}
