//! Consumer groups: their commits and their lag.

use axum::http::StatusCode;
use axum::response::Response;
use lowwater_broker::{Commit, Group};
use serde::Serialize;

use super::State;
use crate::problem::Result;
use crate::request::json::{self, Value};
use crate::request::{NoQuery, Payload, Segments};
use crate::{reply, work};

/// About what describing one offset comes to.
const OFFSET_BYTES: usize = 128;

#[derive(Serialize)]
struct Description<'a> {
    name: &'a str,
    lag: u64,
    offsets: Vec<OffsetDescription<'a>>,
}

#[derive(Serialize)]
struct OffsetDescription<'a> {
    topic: &'a str,
    partition: u32,
    offset: u64,
    lag: u64,
    lost: u64,
    metadata: Option<&'a str>,
    committed_at: i64,
}

impl<'a> Description<'a> {
    fn of(group: &'a Group) -> Self {
        let offsets = group.offsets.iter().map(|entry| OffsetDescription {
            topic: &entry.topic,
            partition: entry.partition,
            offset: entry.offset.0,
            lag: entry.lag,
            lost: entry.lost,
            metadata: entry.metadata.as_deref(),
            committed_at: entry.committed_at.0,
        });
        let lag = group.offsets.iter().map(|entry| entry.lag).sum();
        Self { name: &group.name, lag, offsets: offsets.collect() }
    }
}

pub async fn list(app: State, _: NoQuery) -> Result<Response> {
    #[derive(Serialize)]
    struct List<'a> {
        groups: Vec<Description<'a>>,
    }
    let groups = app.broker.groups();
    let offsets: usize = groups.iter().map(|group| group.offsets.len()).sum();
    work::sized(offsets * OFFSET_BYTES, move || {
        Ok(reply::json(&List { groups: groups.iter().map(Description::of).collect() }))
    })
    .await
}

pub async fn describe(
    app: State,
    Segments(group): Segments<String>,
    _: NoQuery,
) -> Result<Response> {
    Ok(reply::json(&Description::of(&app.broker.group(&group)?)))
}

pub async fn commit(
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
    app.broker.commit(&group, commits).await?;
    Ok(reply::json(&serde_json::json!({ "committed": count })))
}

pub async fn reset(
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
    app.broker.reset_group(&group, &topic, to).await?;
    // The group may be deleted at any moment, but a reset that was stored must not be a 4xx.
    let gone = |_| Group { name: group.as_str().into(), offsets: Vec::new() };
    Ok(reply::json(&Description::of(&app.broker.group(&group).unwrap_or_else(gone))))
}

pub async fn delete(
    app: State,
    Segments(group): Segments<String>,
    _: NoQuery,
) -> Result<StatusCode> {
    app.broker.delete_group(&group, None).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn release_topic(
    app: State,
    Segments((group, topic)): Segments<(String, String)>,
    _: NoQuery,
) -> Result<StatusCode> {
    app.broker.delete_group(&group, Some(&topic)).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn read_commit(entry: Value<'_>) -> Result<Commit> {
    let [topic, partition, offset, metadata] =
        entry.object()?.fields(["topic", "partition", "offset", "metadata"])?;
    Ok(Commit {
        topic: topic.required()?.string()?.into_owned(),
        partition: partition.required()?.number()?.partition()?,
        offset: offset.required()?.number()?.offset()?,
        metadata: metadata.read(|metadata| Ok(metadata.string()?.into_owned()))?,
    })
}
