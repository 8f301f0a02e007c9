//! Creates, describes, changes and deletes topics.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use lowwater_broker::{Action, Broker, Change, Topic};
use lowwater_retention::Overrides;
use serde::Serialize;
use utoipa::ToSchema;

use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::listing;
use crate::openapi::{Operation, requests};
use crate::problem::{Problem, Quoted, Result};
use crate::request::json::{self, Field, Value};
use crate::request::{NoQuery, Payload, Segments};

/// Settings by name. `None` goes back to the default.
pub type Changes = BTreeMap<String, Option<String>>;

#[derive(ToSchema)]
#[expect(dead_code, reason = "it describes a reply that is streamed")]
struct TopicList {
    topics: Vec<Description>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Topic)]
struct Description {
    name: String,
    /// A topic that is deleted and made again gets a new one.
    id: String,
    /// Every setting, in its base unit.
    config: BTreeMap<&'static str, String>,
    /// The settings that were set on this topic.
    overrides: BTreeMap<&'static str, String>,
    partitions: Vec<PartitionDescription>,
    damage: Vec<DamageDescription>,
}

/// A range of offsets that cannot be read.
#[derive(Serialize, ToSchema)]
#[schema(as = Damage)]
struct DamageDescription {
    partition: u32,
    from: u64,
    resume_at: u64,
    file: String,
    fault: String,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Partition)]
struct PartitionDescription {
    partition: u32,
    /// The first offset that can be read.
    low_water_mark: u64,
    /// Where the oldest open transaction begins, or else the high-water mark.
    last_stable_offset: u64,
    /// The offset that the next record will get.
    high_water_mark: u64,
    bytes: u64,
    segments: usize,
    /// Only in a cluster: the node that leads it, or null while none does.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u32>)]
    leader: Option<Option<u32>>,
    /// Only in a cluster: the nodes that hold it, the preferred leader first.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false)]
    replicas: Option<Vec<u32>>,
}

impl Description {
    fn of(broker: &Broker, topic: &Topic) -> Self {
        let damage = broker.scrub().damage(topic).into_iter().map(|damage| DamageDescription {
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
        let partitions = topic.describe().into_iter().map(|info| PartitionDescription {
            partition: info.partition,
            low_water_mark: info.low.0,
            last_stable_offset: info.last_stable.0,
            high_water_mark: info.high.0,
            bytes: info.bytes,
            segments: info.segments,
            leader: leadership(info.partition).map(|it| it.leader),
            replicas: leadership(info.partition).map(|it| it.replicas.clone()),
        });
        let config = BTreeMap::from_iter(topic.config().entries());
        let overridden = config.iter().filter(|(name, _)| topic.overrides().contains_key(**name));
        Self {
            name: topic.name().to_string(),
            id: topic.id().to_string(),
            overrides: overridden.map(|(name, value)| (*name, value.clone())).collect(),
            config,
            partitions: partitions.collect(),
            damage: damage.collect(),
        }
    }
}

pub fn operations() -> Vec<Operation> {
    const TOPIC: &str = "/v1/topics/{topic}";
    vec![
        Operation::get("/v1/topics", Class::Read(Sees::Everything), list, |spec| {
            spec.named("listTopics", "List the topics").json::<TopicList>(200, "The topics.")
        }),
        Operation::get(TOPIC, Class::Read(Sees::Topic), describe, |spec| {
            spec.named("describeTopic", "Describe a topic").json::<Description>(200, "The topic.")
        }),
        Operation::put(TOPIC, Class::Change(Sees::Topic), create, |spec| {
            spec.named("createTopic", "Create a topic")
                .optional_body::<requests::NewTopic>()
                .json::<Description>(201, "The new topic.")
                .json::<Description>(200, "The topic exists, and the fields given agree.")
                .problems(&[409])
        }),
        Operation::patch(TOPIC, Class::Change(Sees::Topic), alter, |spec| {
            spec.named("alterTopic", "Change a topic's settings, or add partitions")
                .optional_body::<requests::TopicChanges>()
                .json::<Description>(200, "The changed topic.")
                .problems(&[409])
        }),
        Operation::delete(TOPIC, Class::Change(Sees::Catalog), delete, |spec| {
            spec.named("deleteTopic", "Delete a topic, and every group's offsets on it")
                .reply(204, "It is gone.")
        }),
    ]
}

async fn list(app: State, _: NoQuery) -> Result<Response> {
    let describe = |broker: &Broker, topic: &Arc<Topic>| Some(Description::of(broker, topic));
    listing::each(&app.broker, "topics", || app.broker.topics().list(), describe).await
}

async fn describe_topic(broker: &Broker, topic: &Topic) -> Result<Response> {
    listing::one(broker, || Ok(Description::of(broker, topic))).await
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
    let parsed =
        payload.parse(|body| read_shape(json::document(body)?.fields(["partitions", "config"])?));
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
        let [force, shape @ ..] =
            json::document(body)?.fields(["force", "partitions", "config"])?;
        Ok((read_shape(shape)?, force.read(Value::boolean)?.unwrap_or(false)))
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

fn read_shape([partitions, config]: [Field<'_>; 2]) -> Result<(Option<u32>, Changes)> {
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
