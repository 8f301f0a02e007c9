//! Creates, describes, changes and deletes topics.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use lowwater_api as api;
use lowwater_api::requests;
use lowwater_api::requests::fields;
use lowwater_broker::{Action, Broker, Change, Topic};
use lowwater_retention::Overrides;
use lowwater_retention::Quoted;

use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::listing;
use crate::openapi::Operation;
use crate::problem::{Problem, Result};
use crate::request::json::{self, Field, Value};
use crate::request::{NoQuery, Payload, Segments};

/// Settings by name. `None` goes back to the default.
pub type Changes = BTreeMap<String, Option<String>>;

fn topic_of(broker: &Broker, topic: &Topic) -> api::Topic {
    let damage = broker.scrub().damage(topic).into_iter().map(|damage| api::Damage {
        partition: damage.partition,
        from: damage.from.0,
        resume_at: damage.resume_at.0,
        file: damage.file.display().to_string(),
        fault: damage.fault,
    });
    let leaderships = match broker.nodes().list()[..] {
        // Clients are told of no node, and so of no leader.
        [] => Vec::new(),
        _ => broker.nodes().leadership(topic),
    };
    let leadership = |partition: u32| leaderships.get(partition as usize);
    let partitions = topic.describe().into_iter().map(|info| api::Partition {
        partition: info.partition,
        low_water_mark: info.low.0,
        last_stable_offset: info.last_stable.0,
        high_water_mark: info.high.0,
        bytes: info.bytes,
        segments: info.segments as u64,
        leader: leadership(info.partition).map(|it| it.leader),
        replicas: leadership(info.partition).map(|it| it.replicas.clone()),
    });
    let config =
        BTreeMap::from_iter(topic.config().entries().map(|(name, value)| (Cow::from(name), value)));
    let overridden = config.iter().filter(|(name, _)| topic.overrides().contains_key(&***name));
    api::Topic {
        name: topic.name().to_string(),
        id: topic.id().to_string(),
        overrides: overridden.map(|(name, value)| (name.clone(), value.clone())).collect(),
        config,
        partitions: partitions.collect(),
        damage: damage.collect(),
    }
}

pub fn operations() -> Vec<Operation> {
    const TOPIC: &str = "/v1/topics/{topic}";
    vec![
        Operation::get("/v1/topics", Class::Read(Sees::Everything), list, |spec| {
            spec.named("listTopics", "List the topics").json::<api::TopicList>(200, "The topics.")
        }),
        Operation::get(TOPIC, Class::Read(Sees::Topic), describe, |spec| {
            spec.named("describeTopic", "Describe a topic").json::<api::Topic>(200, "The topic.")
        }),
        Operation::put(TOPIC, Class::Change(Sees::Topic), create, |spec| {
            spec.named("createTopic", "Create a topic")
                .optional_body::<requests::NewTopic>()
                .json::<api::Topic>(201, "The new topic.")
                .json::<api::Topic>(200, "The topic exists, and the fields given agree.")
                .problems(&[409])
        }),
        Operation::patch(TOPIC, Class::Change(Sees::Topic), alter, |spec| {
            spec.named("alterTopic", "Change a topic's settings, or add partitions")
                .optional_body::<requests::TopicChanges>()
                .json::<api::Topic>(200, "The changed topic.")
                .problems(&[409])
        }),
        Operation::delete(TOPIC, Class::Change(Sees::Catalog), delete, |spec| {
            spec.named("deleteTopic", "Delete a topic, and every group's offsets on it")
                .reply(204, "It is gone.")
        }),
    ]
}

async fn list(app: State, _: NoQuery) -> Result<Response> {
    let describe = |broker: &Broker, topic: &Arc<Topic>| Some(topic_of(broker, topic));
    listing::each(&app.broker, "topics", || app.broker.topics().list(), describe).await
}

async fn describe_topic(broker: &Broker, topic: &Topic) -> Result<Response> {
    listing::one(broker, || Ok(topic_of(broker, topic))).await
}

async fn describe(app: State, Segments(name): Segments<String>, _: NoQuery) -> Result<Response> {
    let topic = app.broker.topics().get(&name)?;
    describe_topic(&app.broker, &topic).await
}

async fn create(
    app: State,
    Segments(name): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let parsed = payload.parse(|body| read_shape(json::document(body)?.read()?));
    let ((partitions, changes), _charge) = parsed.await?;
    let given = changes.into_iter().map(|(name, value)| match value {
        Some(value) => Ok((name, value)),
        None => Err(Problem::invalid(format!(
            "{} cannot be null here; leave it out for the default, or reset it with PATCH",
            Quoted(&name)
        ))),
    });
    let config: Overrides = given.collect::<Result<_>>()?;
    let creation = app.broker.topics().apply(&name, Change::ensure(partitions, &config)).await?;
    let status = if creation.is_new { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, describe_topic(&app.broker, &creation.topic).await?).into_response())
}

async fn alter(
    app: State,
    Segments(name): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let parsed = payload.parse(|body| {
        let fields::TopicChanges { partitions, config, force } = json::document(body)?.read()?;
        Ok((
            read_shape(fields::NewTopic { partitions, config })?,
            force.read(Value::boolean)?.unwrap_or(false),
        ))
    });
    let (((partitions, changes), is_forced), _charge) = parsed.await?;
    let action = if is_forced { Action::AlterByForce } else { Action::Alter };
    let change = Change::alter(partitions, &changes).by(action);
    let topic = app.broker.topics().apply(&name, change).await?.topic;
    describe_topic(&app.broker, &topic).await
}

async fn delete(app: State, Segments(name): Segments<String>, _: NoQuery) -> Result<StatusCode> {
    app.broker.topics().delete(&name, None).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn read_shape(
    fields::NewTopic { partitions, config }: fields::NewTopic<Field<'_>>,
) -> Result<(Option<u32>, Changes)> {
    let partitions = partitions.read(|count| count.number()?.count())?;
    Ok((partitions, config.read(read_changes)?.unwrap_or_default()))
}

pub fn read_changes(config: Value<'_>) -> Result<Changes> {
    let changes = config.each_member(|name, value| {
        let text = match value.raw() {
            "null" => None,
            flag @ ("true" | "false") => Some(flag.to_owned()),
            _ => Some(value.string_or_number()?.into_owned()),
        };
        Ok((name.into_owned(), text))
    })?;
    Ok(changes.into_iter().collect())
}
