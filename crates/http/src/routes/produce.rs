//! Appends records. The whole body goes into a draft before the broker is asked to store it, so a
//! bad record anywhere stores nothing and creates no topic.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use futures_util::stream;
use lowwater_broker::{Draft, NewRecord, Placed};

use super::State;
use crate::problem::{Problem, Result};
use crate::reply::{self, Output};
use crate::request::{Charge, Input, Payload, Segments, parameters};
use crate::{App, records};

/// The reply to many small records is larger than they are, so it is written this many at a time.
const OFFSETS_A_PIECE: usize = 4096;
const OFFSET_BYTES: usize = 48;

pub async fn records(
    app: State,
    Segments(topic): Segments<String>,
    request: Request,
) -> Result<Response> {
    let [partition] = parameters(request.uri(), ["partition"])?;
    let partition = partition.read(Input::partition)?;
    let draft = app.broker.draft(&topic)?;
    let payload = Payload::read(&app, request).await?;
    produce(&app, draft, payload, move |body, draft| {
        records::each_record(body, |record, _topic| {
            let partition = agree(partition, record.partition)?;
            Ok(draft.push(NewRecord { partition, ..record })?)
        })
    })
    .await
}

pub async fn raw(
    app: State,
    Segments(topic): Segments<String>,
    request: Request,
) -> Result<Response> {
    let [partition, key, split] = parameters(request.uri(), ["partition", "key", "split"])?;
    let (partition, key) = (partition.read(Input::partition)?, key.bytes());
    let by_line = split.read(|split| split.choice(&[("lines", ())]))?.is_some();
    let draft = app.broker.draft(&topic)?;
    let mut payload = Payload::read(&app, request).await?;
    if by_line && let Some(key) = &key {
        // Every record gets its own copy, so a small body can make a large draft.
        payload.grow_each_line(&app, key.len()).await?;
    }
    produce(&app, draft, payload, move |body, draft| {
        let key = key.as_deref();
        let mut push = |value: &[u8]| {
            Ok(draft.push(NewRecord {
                partition,
                key,
                value: Some(value),
                ..NewRecord::default()
            })?)
        };
        if by_line { records::each_line(body, push) } else { push(body) }
    })
    .await
}

async fn produce(
    app: &App,
    mut draft: Draft,
    payload: Payload,
    fill: impl FnOnce(&[u8], &mut Draft) -> Result<()> + Send + 'static,
) -> Result<Response> {
    let filled = payload.parse(move |body| {
        fill(body, &mut draft)?;
        draft.seal();
        Ok(draft)
    });
    let (draft, charge) = filled.await?;
    Ok(offsets_reply(app.broker.produce(draft).await?, charge))
}

fn agree(in_query: Option<u32>, in_record: Option<u32>) -> Result<Option<u32>> {
    match (in_query, in_record) {
        (Some(query), Some(record)) if query != record => Err(Problem::invalid(format!(
            "\"partition\" is {record}, but the query says partition={query}; drop one of them"
        ))),
        _ => Ok(in_query.or(in_record)),
    }
}

fn offsets_reply(placed: Vec<Placed>, charge: Charge) -> Response {
    if placed.len() <= OFFSETS_A_PIECE {
        return reply::typed(reply::JSON, piece(&placed, 0));
    }
    let pieces = (0..placed.len()).step_by(OFFSETS_A_PIECE).map(move |start| {
        // The list stays in memory until the client has read it, and so stays paid for.
        let _paid = &charge;
        Ok::<_, Infallible>(piece(&placed, start))
    });
    reply::typed(reply::JSON, Body::from_stream(stream::iter(pieces)))
}

/// The part of the reply that begins with the entry at `start`.
fn piece(placed: &[Placed], start: usize) -> Vec<u8> {
    let end = placed.len().min(start + OFFSETS_A_PIECE);
    let mut out = Vec::with_capacity((end - start + 1) * OFFSET_BYTES);
    if start == 0 {
        out.text("{\"offsets\":[");
    }
    for (index, entry) in (start..).zip(&placed[start..end]) {
        out.text(if index == 0 { "{\"partition\":" } else { ",{\"partition\":" });
        out.number(entry.partition).text(",\"offset\":").number(entry.offset.0).text("}");
    }
    if end == placed.len() {
        out.text("]}\n");
    }
    out
}
