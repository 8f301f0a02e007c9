//! Consumer groups: their subscriptions, their commits and their lag.

use std::collections::BTreeSet;
use std::sync::Arc;

use axum::http::StatusCode;
use axum::response::Response;
use lowwater_api as api;
use lowwater_api::requests;
use lowwater_api::requests::fields;
use lowwater_broker::{Broker, Commit, CommitBy, Group, Membership, Start};
use lowwater_coordinator::State as GroupState;

use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::openapi::Operation;
use crate::problem::{Problem, Result};
use crate::request::json::{self, Field, Value};
use crate::request::{NoQuery, Payload, Segments};
use crate::{listing, reply};

fn describe_group(group: Group) -> api::Group {
    let lag = group.offsets.iter().map(|entry| entry.lag).sum();
    let offsets = group.offsets.into_iter().map(|entry| api::GroupOffset {
        topic: entry.topic.to_string(),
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
        group.membership.group_metadata.members.into_iter().map(|(id, seat)| api::Member {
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
    api::Group {
        name: group.name.to_string(),
        state: state.into(),
        lag,
        members: members.collect(),
        offsets: offsets.collect(),
    }
}

pub fn operations() -> Vec<Operation> {
    const GROUP: &str = "/v1/groups/{group}";
    vec![
        Operation::get("/v1/groups", Class::Coordinated(Sees::Everything), list, |spec| {
            spec.named("listGroups", "List the groups").json::<api::GroupList>(200, "The groups.")
        }),
        Operation::get(GROUP, Class::Coordinated(Sees::Everything), describe, |spec| {
            spec.named("describeGroup", "Show a group's members, offsets and lag")
                .json::<api::Group>(200, "The group.")
        }),
        Operation::put(GROUP, Class::Coordinated(Sees::Nothing), subscribe, |spec| {
            spec.named("subscribe", "Subscribe a group to topics")
                .body::<requests::Subscription>()
                .json::<api::Group>(200, "The group.")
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
                    .json::<api::Committed>(200, "How many were stored.")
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
                    .json::<api::Group>(200, "The group.")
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
        |broker: &Broker, name: &Arc<str>| broker.groups().get(name).ok().map(describe_group);
    listing::each(&app.broker, "groups", names, describe).await
}

async fn describe(app: State, Segments(group): Segments<String>, _: NoQuery) -> Result<Response> {
    listing::one(&app.broker, || app.broker.groups().get(&group).map(describe_group)).await
}

async fn subscribe(
    app: State,
    Segments(group): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let parsed = payload.parse(|body| {
        let fields::Subscription { topics, start } = json::document(body)?.read()?;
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
        let fields::Commits { offsets } = json::document(body)?.read()?;
        offsets.required()?.each_element(read_commit)
    });
    let (commits, _charge) = parsed.await?;
    let count = commits.len();
    app.broker.groups().commit(&group, CommitBy::Outsider, commits).await?;
    Ok(reply::json(&api::Committed { committed: count as u64 }))
}

async fn reset(
    app: State,
    Segments(group): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let parsed = payload.parse(|body| {
        let fields::Reset { topic, to } = json::document(body)?.read()?;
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
    listing::one(broker, || Ok(describe_group(broker.groups().get(group).unwrap_or_else(gone))))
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
    commit_of(entry.object()?.read()?)
}

pub fn commit_of(
    fields::Commit { topic, partition, offset, metadata }: fields::Commit<Field<'_>>,
) -> Result<Commit> {
    Ok(Commit {
        topic: topic.required()?.string()?.into_owned(),
        partition: partition.required()?.number()?.partition()?,
        offset: Some(offset.required()?.number()?.offset()?),
        leader_epoch: None,
        metadata: metadata.read(|metadata| Ok(metadata.string()?.into_owned()))?,
    })
}
