//! Consumer groups: their subscriptions, their commits and their lag.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::Response;
use lowwater_broker::{Broker, Commit, Committer, Group, Membership, Start};
use lowwater_coordinator::State as GroupState;
use serde::Serialize;
use utoipa::ToSchema;

use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::openapi::{Operation, requests};
use crate::problem::{Problem, Result};
use crate::request::json::{self, Field, Value};
use crate::request::{NoQuery, Payload, Segments};
use crate::{listing, reply};

#[derive(ToSchema)]
#[expect(dead_code, reason = "it describes a reply that is streamed")]
struct GroupList {
    groups: Vec<Description>,
}

#[derive(Serialize, ToSchema)]
struct Committed {
    committed: usize,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Group)]
struct Description {
    name: String,
    /// `empty`, `preparing_rebalance`, `completing_rebalance` or `stable`.
    state: &'static str,
    lag: u64,
    members: Vec<MemberDescription>,
    offsets: Vec<OffsetDescription>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Member)]
struct MemberDescription {
    id: String,
    #[schema(required)]
    instance_id: Option<String>,
    client_id: String,
    host: String,
}

#[derive(Serialize, ToSchema)]
#[schema(as = GroupOffset)]
struct OffsetDescription {
    #[schema(value_type = String)]
    topic: Arc<str>,
    partition: u32,
    /// The group's commit, or else where its hold begins.
    offset: u64,
    /// False where the group subscribes and has not committed.
    committed: bool,
    /// Where its hold begins. It is `offset`, unless that was past the end of the log.
    held_from: u64,
    /// How many records are left to read.
    lag: u64,
    /// How many went before they were read.
    lost: u64,
    #[schema(required)]
    metadata: Option<String>,
    /// When it committed, or else when its hold began.
    committed_at: i64,
}

impl Description {
    fn of(group: Group) -> Self {
        let lag = group.offsets.iter().map(|entry| entry.lag).sum();
        let offsets = group.offsets.into_iter().map(|entry| OffsetDescription {
            topic: entry.topic,
            partition: entry.partition,
            offset: entry.offset.0,
            committed: entry.is_committed,
            held_from: entry.held_from.0,
            lag: entry.lag,
            lost: entry.lost,
            metadata: entry.metadata,
            committed_at: entry.committed_at.0,
        });
        let members =
            group.membership.roster.members.into_iter().map(|(id, seat)| MemberDescription {
                id,
                instance_id: seat.profile.instance_id,
                client_id: seat.profile.client_id,
                host: seat.profile.client_host,
            });
        let state = match group.membership.state {
            GroupState::Empty => "empty",
            GroupState::PreparingRebalance => "preparing_rebalance",
            GroupState::CompletingRebalance => "completing_rebalance",
            GroupState::Stable => "stable",
        };
        Self {
            name: group.name.to_string(),
            state,
            lag,
            members: members.collect(),
            offsets: offsets.collect(),
        }
    }
}

pub fn operations() -> Vec<Operation> {
    const GROUP: &str = "/v1/groups/{group}";
    vec![
        Operation::get("/v1/groups", Class::Coordinated(Sees::Everything), list, |spec| {
            spec.named("listGroups", "List the groups").json::<GroupList>(200, "The groups.")
        }),
        Operation::get(GROUP, Class::Coordinated(Sees::Everything), describe, |spec| {
            spec.named("describeGroup", "Show a group's members, offsets and lag")
                .json::<Description>(200, "The group.")
        }),
        Operation::put(GROUP, Class::Coordinated(Sees::Nothing), subscribe, |spec| {
            spec.named("subscribe", "Subscribe a group to topics")
                .body::<requests::Subscription>()
                .json::<Description>(200, "The group.")
                .problems(&[409])
        }),
        Operation::delete(GROUP, Class::Coordinated(Sees::Everything), delete, |spec| {
            spec.named("deleteGroup", "Forget a group").reply(204, "It is gone.").problems(&[409])
        }),
        Operation::post(
            "/v1/groups/{group}/offsets",
            Class::Coordinated(Sees::Nothing),
            commit,
            |spec| {
                spec.named("commit", "Commit offsets, all or none")
                    .body::<requests::Commits>()
                    .json::<Committed>(200, "How many were stored.")
                    .problems(&[409, 416])
            },
        ),
        Operation::post(
            "/v1/groups/{group}/reset",
            Class::Coordinated(Sees::Everything),
            reset,
            |spec| {
                spec.named("resetGroup", "Move a group to an end of a topic, or to a time")
                    .body::<requests::Reset>()
                    .json::<Description>(200, "The group.")
                    .problems(&[409])
            },
        ),
        Operation::delete(
            "/v1/groups/{group}/topics/{topic}",
            Class::Coordinated(Sees::Everything),
            release_topic,
            |spec| {
                spec.named("unsubscribe", "Forget a group's offsets on one topic")
                    .reply(204, "They are gone.")
                    .problems(&[409])
            },
        ),
    ]
}

async fn list(app: State, _: NoQuery) -> Result<Response> {
    let names = || Vec::from_iter(app.broker.groups().names());
    let describe =
        |broker: &Broker, name: &Arc<str>| broker.groups().get(name).ok().map(Description::of);
    listing::each(&app.broker, "groups", names, describe).await
}

async fn describe(app: State, Segments(group): Segments<String>, _: NoQuery) -> Result<Response> {
    listing::one(&app.broker, || app.broker.groups().get(&group).map(Description::of)).await
}

async fn subscribe(
    app: State,
    Segments(group): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let parsed = payload.parse(|body| {
        let [topics, start] = json::document(body)?.fields(["topics", "start"])?;
        Ok((read_topics(topics.required()?)?, read_start(start)?))
    });
    let ((topics, start), _charge) = parsed.await?;
    if topics.is_empty() {
        return Err(Problem::invalid("\"topics\" is empty; name at least one topic"));
    }
    app.broker.subscribe(&group, &topics, start).await?;
    describe_changed(&app.broker, &group).await
}

async fn commit(
    app: State,
    Segments(group): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let parsed = payload.parse(|body| {
        let [offsets] = json::document(body)?.fields(["offsets"])?;
        offsets.required()?.each_element(read_commit)
    });
    let (commits, _charge) = parsed.await?;
    let count = commits.len();
    app.broker.groups().commit(&group, Committer::Outsider, commits).await?;
    Ok(reply::json(&Committed { committed: count }))
}

async fn reset(
    app: State,
    Segments(group): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let parsed = payload.parse(|body| {
        let [topic, to] = json::document(body)?.fields(["topic", "to"])?;
        Ok((topic.required()?.string()?.into_owned(), to.required()?.input()?.end_or_time()?))
    });
    let ((topic, to), _charge) = parsed.await?;
    app.broker.groups().reset(&group, &topic, to).await?;
    describe_changed(&app.broker, &group).await
}

async fn delete(app: State, Segments(group): Segments<String>, _: NoQuery) -> Result<StatusCode> {
    app.broker.groups().delete(&group).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn release_topic(
    app: State,
    Segments((group, topic)): Segments<(String, String)>,
    _: NoQuery,
) -> Result<StatusCode> {
    app.broker.groups().unsubscribe(&group, &topic).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// The group may be deleted at any moment, but a change that was stored must not be a 4xx.
async fn describe_changed(broker: &Broker, group: &str) -> Result<Response> {
    let gone =
        |_| Group { name: group.into(), offsets: Vec::new(), membership: Membership::default() };
    listing::one(broker, || Ok(Description::of(broker.groups().get(group).unwrap_or_else(gone))))
        .await
}

/// The topics of a subscription, each once.
pub fn read_topics(topics: Value<'_>) -> Result<Vec<String>> {
    let names = BTreeSet::from_iter(topics.each_element(Value::string)?);
    Ok(names.into_iter().map(String::from).collect())
}

/// Where a new subscription begins.
pub fn read_start(start: Field<'_>) -> Result<Start> {
    Ok(start.read(|start| start.input()?.end_or_time())?.unwrap_or(Start::Earliest))
}

fn read_commit(entry: Value<'_>) -> Result<Commit> {
    commit_of(entry.object()?.fields(["topic", "partition", "offset", "metadata"])?)
}

pub fn commit_of([topic, partition, offset, metadata]: [Field<'_>; 4]) -> Result<Commit> {
    Ok(Commit {
        topic: topic.required()?.string()?.into_owned(),
        partition: partition.required()?.number()?.partition()?,
        offset: Some(offset.required()?.number()?.offset()?),
        leader_epoch: None,
        metadata: metadata.read(|metadata| Ok(metadata.string()?.into_owned()))?,
    })
}
