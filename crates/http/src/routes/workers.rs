//! A worker's requests: poll for records, then ack, release or extend the lease on them.

use axum::response::Response;
use lowwater_api as api;
use lowwater_api::requests;
use lowwater_api::requests::fields;
use lowwater_broker::{Delivery, Error, Gap, GroupError, Poll, Receipt};

use super::format::Format;
use super::groups::{read_start, read_topics};
use super::page;
use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::half_close::HalfClose;
use crate::openapi::Operation;
use crate::problem::Result;
use crate::records::{Renderer, Values};
use crate::reply::{self, Output};
use crate::request::json::{self, Value};
use crate::request::{NoQuery, Payload, Segments};

fn describe_gap(gap: &Gap) -> api::Gap {
    let Gap { topic, partition, from, to, reason } = gap;
    api::Gap {
        topic: topic.to_string(),
        partition: *partition,
        from: from.0,
        to: to.0,
        reason: reason.name().into(),
    }
}

pub fn operations() -> Vec<Operation> {
    vec![
        Operation::post("/v1/groups/{group}/poll", Class::Coordinated(Sees::Group), poll, |spec| {
            spec.named("poll", "Lease the group's next records")
                .optional_body::<requests::Poll>()
                .json::<api::Delivery>(200, "The records, and the receipt for them.")
                .problems(&[409])
        }),
        Operation::post("/v1/groups/{group}/ack", Class::Coordinated(Sees::Nothing), ack, |spec| {
            spec.named("ack", "Commit the records of a lease")
                .body::<requests::Receipt>()
                .json::<api::Acked>(200, "They are committed.")
                .problems(&[409])
        }),
        Operation::post(
            "/v1/groups/{group}/release",
            Class::Coordinated(Sees::Nothing),
            release,
            |spec| {
                spec.named("release", "Give back the records of a lease")
                    .body::<requests::Receipt>()
                    .json::<api::Released>(200, "They will be delivered again.")
                    .problems(&[409])
            },
        ),
        Operation::post(
            "/v1/groups/{group}/extend",
            Class::Coordinated(Sees::Nothing),
            extend,
            |spec| {
                spec.named("extend", "Renew a lease")
                    .body::<requests::Extension>()
                    .json::<api::Extended>(200, "How long it lasts from now.")
                    .problems(&[409])
            },
        ),
    ]
}

async fn poll(
    app: State,
    Segments(group): Segments<String>,
    _: NoQuery,
    half_close: HalfClose,
    payload: Payload,
) -> Result<Response> {
    // The body's charge ends here, so that a long wait keeps no memory from producers.
    let (poll, values) = payload.parse(read_poll).await?.0;
    let Delivery { chunks, gaps, receipt, attempts, charge } =
        app.broker.groups().poll_until(&group, poll, half_close.raised()).await?;
    let renderer = Renderer { values, one_line: false };
    let reply = page::render(Format::Json, renderer, chunks, charge, move |out| {
        out.text(",\"receipt\":").json(&receipt.map(|receipt| receipt.to_string()));
        out.text(",\"attempts\":").number(attempts);
        out.text(",\"gaps\":").json(&Vec::from_iter(gaps.iter().map(describe_gap)));
    });
    reply.await
}

async fn ack(
    app: State,
    Segments(group): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let (receipt, _charge) = payload.parse(read_lone_receipt).await?;
    app.broker.ack(&group, receipt).await?;
    Ok(reply::json(&api::Acked { acked: true }))
}

async fn release(
    app: State,
    Segments(group): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let (receipt, _charge) = payload.parse(read_lone_receipt).await?;
    app.broker.groups().release(&group, receipt)?;
    Ok(reply::json(&api::Released { released: true }))
}

async fn extend(
    app: State,
    Segments(group): Segments<String>,
    _: NoQuery,
    payload: Payload,
) -> Result<Response> {
    let parsed = payload.parse(|body| {
        let fields::Extension { receipt, lease } = json::document(body)?.read()?;
        let lease = lease.read(|lease| lease.input()?.duration())?;
        Ok((read_receipt(receipt.required()?)?, lease))
    });
    let ((receipt, lease), _charge) = parsed.await?;
    let lease = app.broker.groups().extend(&group, receipt, lease)?;
    Ok(reply::json(&api::Extended { lease_ms: lease.as_millis() as u64 }))
}

fn read_poll(body: &[u8]) -> Result<(Poll, Values)> {
    let fields::Poll { topics, start, max_records, max_bytes, wait, values, lease, ack } =
        json::document(body)?.read()?;
    let values = values.read(|it| it.input()?.choice(&Values::CHOICES))?.unwrap_or_default();
    let poll = Poll {
        topics: topics.read(read_topics)?.unwrap_or_default(),
        start: read_start(start)?,
        options: page::options(
            max_records.read(Value::number)?,
            max_bytes.read(Value::input)?,
            wait.read(Value::input)?,
        )?,
        lease: lease.read(|lease| lease.input()?.duration())?.unwrap_or(Poll::default().lease),
        ack: ack.read(read_receipt)?,
    };
    Ok((poll, values))
}

fn read_lone_receipt(body: &[u8]) -> Result<Receipt> {
    let fields::Receipt { receipt } = json::document(body)?.read()?;
    read_receipt(receipt.required()?)
}

/// Receipts are opaque to clients, so a string of the wrong form is just one more unknown receipt.
pub fn read_receipt(receipt: Value<'_>) -> Result<Receipt> {
    Ok(receipt.string()?.parse().map_err(|_| Error::Group(GroupError::LeaseLost))?)
}
