//! Bases: checkpoints that are pinned while a backup copies them.

use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use lowwater_api as api;
use lowwater_api::requests;
use lowwater_broker::{Broker, Error};
use lowwater_store::{BaseFile, BaseManifest};

use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::openapi::Operation;
use crate::openapi::parameters::{query, whole};
use crate::problem::Result;
use crate::reply;
use crate::request::{Input, NoQuery, Payload, Segments, json, parameters};

/// A file is sent this much at a time, so that a reply of any size takes little memory.
const STEP_BYTES: u64 = 1 << 20;

fn describe_base(
    id: &str,
    BaseManifest { timeline, lsn, taken_at, files }: &BaseManifest,
) -> api::Base {
    let describe = |BaseFile { path, bytes, identity }: &BaseFile| api::BaseFile {
        path: path.clone(),
        bytes: *bytes,
        identity: identity.clone(),
    };
    let files = files.iter().map(describe).collect();
    api::Base {
        id: id.into(),
        timeline: timeline.to_string(),
        lsn: *lsn,
        taken_at: taken_at.0,
        files,
    }
}

pub fn operations() -> Vec<Operation> {
    vec![
        Operation::post("/v1/bases", Class::Coordinated(Sees::Nothing), pin, |spec| {
            spec.named("pinBase", "Take a checkpoint, and keep its files for a backup")
                .optional_body::<requests::NoFields>()
                .json::<api::Base>(201, "It lasts until it is deleted, or unused for ten minutes.")
                .problems(&[409])
        }),
        Operation::get(
            "/v1/bases/{id}/files/{*path}",
            Class::Coordinated(Sees::Nothing),
            read,
            |spec| {
                spec.named("readBaseFile", "Read a file of a base")
                    .parameters([
                        query("from", whole(0), "The first byte; 0 by default."),
                        query("bytes", whole(0), "At most this many; all the rest by default."),
                    ])
                    .reply(200, "That part of the file.")
                    .media(reply::BYTES, "The bytes.")
            },
        ),
        Operation::delete("/v1/bases/{id}", Class::Coordinated(Sees::Nothing), release, |spec| {
            spec.named("releaseBase", "Let go of a base").reply(204, "Its files are let go.")
        }),
    ]
}

async fn pin(app: State, _: NoQuery, payload: Payload) -> Result<Response> {
    app.broker.user().authorize_admin()?;
    payload.parse(|body| json::document(body)?.fields([]).map(drop)).await?;
    let (id, base) = app.broker.backups().lend_base().await?;
    let mut response = reply::json(&describe_base(&id, base.manifest()));
    *response.status_mut() = StatusCode::CREATED;
    Ok(response)
}

async fn read(
    app: State,
    Segments((id, path)): Segments<(String, String)>,
    uri: Uri,
) -> Result<Response> {
    let [from, bytes] = parameters(&uri, ["from", "bytes"])?;
    let from = from.read(Input::size)?.unwrap_or(0) as u64;
    let most = bytes.read(Input::size)?.map_or(u64::MAX, |bytes| bytes as u64);
    let size = app.broker.backups().lent_base(&id)?.file(&path).map_err(Error::from)?.bytes;
    let end = from.saturating_add(most).min(size);
    let file = Arc::new(File { broker: app.broker.clone(), id, path });
    let step =
        move |start: u64| file.clone().read(start..end.min(start.saturating_add(STEP_BYTES)));
    // Read before the reply begins, so that a refusal can still be a status.
    let first = step(from).await?;
    let rest = stream::iter((from..end).step_by(STEP_BYTES as usize).skip(1)).then(step);
    let body = Body::from_stream(stream::iter([Ok(first)]).chain(rest));
    Ok(reply::measured(reply::BYTES, end - from, body))
}

struct File {
    broker: Broker,
    id: String,
    path: String,
}

impl File {
    /// Finds the base anew each time, which keeps it from lapsing during a long reply.
    async fn read(self: Arc<Self>, range: Range<u64>) -> Result<Bytes, Error> {
        Ok(self.broker.backups().lent_base(&self.id)?.read(&self.path, range).await?)
    }
}

async fn release(app: State, Segments(id): Segments<String>, _: NoQuery) -> Result<StatusCode> {
    app.broker.backups().return_base(&id)?;
    Ok(StatusCode::NO_CONTENT)
}
