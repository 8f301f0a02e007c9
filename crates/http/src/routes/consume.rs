//! Reads one page of records, from a partition or from a whole topic.

use std::fmt::Display;
use std::time::Duration;

use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use lowwater_api as api;
use lowwater_api::requests;
use lowwater_api::requests::fields;
use lowwater_broker::{Cursor, Isolation, ReadOptions, Start};

use super::follow::{self, Origin};
use super::format::Format;
use super::page::{self, render};
use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::events::{EventId, LAST_EVENT_ID, Place};
use crate::half_close::HalfClose;
use crate::openapi::parameters::{choice, header, number_or_text, query, text, whole};
use crate::openapi::{Operation, Spec};
use crate::problem::{Problem, Result};
use crate::records::{Renderer, Values};
use crate::reply::Output;
use crate::request::{Input, Parameter, Payload, Segments, json, parameters};

/// nginx takes 4 KiB of headers from a server unless it is told otherwise. The others need the rest.
const MAX_HEADER_CURSOR_BYTES: usize = 3400;

const ISOLATIONS: [(&str, Isolation); 2] = [
    ("read_committed", Isolation::ReadCommitted),
    ("read_uncommitted", Isolation::ReadUncommitted),
];

pub fn operations() -> Vec<Operation> {
    vec![
        Operation::get("/v1/topics/{topic}/records", Class::Read(Sees::Topic), topic, |spec| {
            reading_a_topic(spec.named("readTopic", "Read or follow all of a topic's partitions"))
                .parameters([query("cursor", text(), "Where the last page ended.")])
        }),
        Operation::post(
            "/v1/topics/{topic}/records/read",
            Class::Read(Sees::Topic),
            topic_by_post,
            |spec| {
                let summary = "Read a topic from a cursor that is too long for a URL";
                reading_a_topic(spec.named("readTopicFromLongCursor", summary))
                    .optional_body::<requests::Place>()
            },
        ),
        Operation::get(
            "/v1/topics/{topic}/partitions/{partition}/records",
            Class::Read(Sees::Partition),
            partition,
            |spec| {
                let offset =
                    number_or_text().pattern(Some("^(earliest|latest|-?[0-9]+)$")).examples([-10]);
                let spec = spec
                    .named("readPartition", "Read or follow one partition")
                    .parameters([
                        query(
                            "offset",
                            offset,
                            "Where to start; `-N` is N offsets before the end.",
                        ),
                        query("last", whole(1), "Starts this many records before the end."),
                    ])
                    .json::<api::PartitionPage>(200, "A page, in the form that `Accept` asks.")
                    .on_request(
                        Format::Batches.media_type(),
                        "Kafka record batches, as they are stored.",
                    )
                    .header::<u64>(
                        "Lowwater-Next-Offset",
                        "With NDJSON and batches: where to go on.",
                    )
                    .header::<u64>("Lowwater-Low-Water-Mark", "With NDJSON and batches.")
                    .header::<u64>("Lowwater-High-Water-Mark", "With NDJSON and batches.");
                reading(spec)
            },
        ),
    ]
}

fn reading_a_topic(spec: Spec) -> Spec {
    let ends = text().enum_values(Some(["earliest", "latest"]));
    let spec = spec
        .parameters([query("offset", ends, "The end to start at; by default, `earliest`.")])
        .json::<api::TopicPage>(200, "A page of records, in the form that `Accept` asks.")
        .header::<String>(
            "Lowwater-Cursor",
            "With NDJSON: the `cursor` to go on from. One that is too long for a header is the \
             body's last line instead, as `{\"cursor\":\"…\"}`.",
        )
        .problems(&[406]);
    reading(spec)
}

/// What all reads have in common.
fn reading(spec: Spec) -> Spec {
    spec.parameters([
        query(
            "time",
            number_or_text(),
            "The time to start at: milliseconds since 1970, or RFC 3339.",
        ),
        query("max_records", whole(1).examples([500]), "The most records in a page."),
        query(
            "max_bytes",
            number_or_text().examples(["4MiB"]),
            "The most bytes of records in a page.",
        ),
        query(
            "wait",
            number_or_text().examples(["1s"]),
            "How long to wait if there is no record yet.",
        ),
        query("isolation", choice(&ISOLATIONS), "Whether to leave out what is not committed."),
        query("values", choice(&Values::CHOICES), "The first form to try for values."),
        header("Last-Event-ID", text(), "Resumes after this event, overriding any other start."),
    ])
    .on_request(Format::Lines.media_type(), "A `Record` a line.")
    .on_request(
        Format::Events.media_type(),
        "A `Record` in each event that has no type. A `start` only has an id, a `gap` has a `Gap`, \
         and an `error` has a `Problem` and ends the stream. It also stands in for a 503.",
    )
    .problems(&[410, 416])
}

async fn partition(
    app: State,
    Segments((topic, partition)): Segments<(String, String)>,
    request: Request,
) -> Result<Response> {
    let (request, _) = request.into_parts();
    let partition = Input::new("partition", partition).partition()?;
    let [offset, last, time, shared @ ..] = parameters(
        &request.uri,
        ["offset", "last", "time", "max_records", "max_bytes", "wait", "isolation", "values"],
    )?;
    let (format, options, renderer) = manner(&request, shared)?;
    let start = one_start(offset.read(Input::end_or_offset)?, &time)?;
    let start = match (last.read(Input::count)?, start) {
        (Some(_), Some(_)) => return Err(two_starts("\"last\" and \"offset\" or \"time\"")),
        (Some(count), None) => Start::Last(count.into()),
        (None, start) => start.unwrap_or(Start::Earliest),
    };
    let (broker, half_close) = (&app.broker, HalfClose::of(&request.extensions));
    let (start, origin) = match last_event_id(&request) {
        Some(id) => {
            let history = broker.topics().history(&*broker.topics().get(&topic)?);
            (Start::Offset(EventId::resume(&id, history)?), Origin::LastEventId)
        }
        None => (start, Origin::of(start)),
    };
    let (mut response, next, low, high) = match format {
        Format::Events => {
            let place = Place::Partition(partition, start);
            return follow::follow(&app, topic, place, origin, options, renderer, half_close).await;
        }
        Format::Batches => {
            let read = |options| broker.reads().batches(&topic, partition, start, options);
            let page = while_awaited(half_close, options, read).await?;
            (format.reply(page.bytes), page.next_offset, page.low, page.high)
        }
        Format::Json | Format::Lines => {
            let read = |options| broker.read_partition(&topic, partition, start, options);
            let page = while_awaited(half_close, options, read).await?;
            let (next, low, high) = (page.chunk.next_offset, page.low, page.high);
            let reply = render(format, renderer, vec![page.chunk], page.charge, move |out| {
                if format == Format::Json {
                    out.text(",\"next_offset\":").number(next.0);
                    out.text(",\"low_water_mark\":").number(low.0);
                    out.text(",\"high_water_mark\":").number(high.0);
                }
            });
            (reply.await?, next, low, high)
        }
    };
    if format != Format::Json {
        set_header(&mut response, "lowwater-next-offset", next.0);
        set_header(&mut response, "lowwater-low-water-mark", low.0);
        set_header(&mut response, "lowwater-high-water-mark", high.0);
    }
    Ok(response)
}

async fn topic(
    app: State,
    Segments(topic): Segments<String>,
    request: Request,
) -> Result<Response> {
    let (request, _) = request.into_parts();
    let [cursor, others @ ..] = parameters(
        &request.uri,
        ["cursor", "offset", "time", "max_records", "max_bytes", "wait", "isolation", "values"],
    )?;
    read_topic(app, topic, &request, cursor.read(read_cursor)?, others).await
}

async fn topic_by_post(
    app: State,
    Segments(topic): Segments<String>,
    request: Request,
) -> Result<Response> {
    let (request, body) = request.into_parts();
    let others = parameters(
        &request.uri,
        ["offset", "time", "max_records", "max_bytes", "wait", "isolation", "values"],
    )?;
    let payload = Payload::read_text(&app, Request::from_parts(request.clone(), body)).await?;
    let parsed = payload.parse(|body| {
        let fields::Place { cursor } = json::document(body)?.read()?;
        cursor.read(|cursor| read_cursor(&cursor.input()?))
    });
    // The body's charge ends here, so that a long wait keeps no memory from producers.
    let cursor = parsed.await?.0;
    read_topic(app, topic, &request, cursor, others).await
}

async fn read_topic(
    app: State,
    topic: String,
    request: &Parts,
    cursor: Option<Cursor>,
    [offset, time, shared @ ..]: [Parameter<'_>; 7],
) -> Result<Response> {
    let (format, options, renderer) = manner(request, shared)?;
    if format == Format::Batches {
        let detail = "batches belong to one partition; read /v1/topics/NAME/partitions/N/records, \
                      or accept JSON";
        return Err(Problem::new(StatusCode::NOT_ACCEPTABLE, "not_acceptable", detail));
    }
    let expected =
        "earliest or latest here; for a number, read /v1/topics/NAME/partitions/N/records";
    let end = offset.read(|offset| offset.end().ok_or_else(|| offset.refuse(expected)))?;
    let (cursor, origin) = match (last_event_id(request), cursor, one_start(end, &time)?) {
        (Some(id), _, _) => (read_cursor(&id)?, Origin::LastEventId),
        (None, Some(_), Some(_)) => {
            return Err(two_starts("\"cursor\" and \"offset\" or \"time\""));
        }
        (None, Some(cursor), None) => (cursor, Origin::Fixed),
        (None, None, start) => {
            let start = start.unwrap_or(Start::Earliest);
            (app.broker.reads().cursor(&topic, start).await?, Origin::of(start))
        }
    };
    let half_close = HalfClose::of(&request.extensions);
    if format == Format::Events {
        let place = Place::Topic(cursor);
        return follow::follow(&app, topic, place, origin, options, renderer, half_close).await;
    }
    let read = |options| app.broker.reads().topic(&topic, cursor.clone(), options);
    let page = while_awaited(half_close, options, read).await?;
    let cursor = page.cursor.to_string();
    let fits_header = format == Format::Lines && cursor.len() <= MAX_HEADER_CURSOR_BYTES;
    let header = fits_header.then(|| cursor.clone());
    let reply = render(format, renderer, page.chunks, page.charge, move |out| match format {
        Format::Json => _ = out.text(",\"cursor\":").json(&cursor),
        _ if fits_header => {}
        _ => _ = out.text("{\"cursor\":").json(&cursor).text("}\n"),
    });
    let mut response = reply.await?;
    if let Some(cursor) = header {
        set_header(&mut response, "lowwater-cursor", cursor);
    }
    Ok(response)
}

fn read_cursor(input: &Input<'_>) -> Result<Cursor> {
    Ok(input.text().parse()?)
}

/// Reads, but waits for records only until the client stops sending, as it does when it leaves.
async fn while_awaited<F: Future>(
    half_close: HalfClose,
    options: ReadOptions,
    read: impl Fn(ReadOptions) -> F,
) -> F::Output {
    tokio::select! {
        biased;
        page = read(options) => return page,
        () = half_close.raised(), if !options.wait.is_zero() => {}
    }
    read(ReadOptions { wait: Duration::ZERO, ..options }).await
}

/// How to read and how to reply, which all reads say alike.
fn manner(request: &Parts, shared: [Parameter<'_>; 5]) -> Result<(Format, ReadOptions, Renderer)> {
    let [max_records, max_bytes, wait, isolation, values] = shared;
    let mut options = page::options(max_records.input(), max_bytes.input(), wait.input())?;
    options.isolation = isolation.read(|it| it.choice(&ISOLATIONS))?.unwrap_or(options.isolation);
    let format = Format::accepted(&request.headers);
    let values = values.read(|it| it.choice(&Values::CHOICES))?.unwrap_or_default();
    Ok((format, options, Renderer { values, one_line: format != Format::Json }))
}

fn one_start(offset: Option<Start>, time: &Parameter<'_>) -> Result<Option<Start>> {
    match (offset, time.read(Input::time)?) {
        (Some(_), Some(_)) => Err(two_starts("\"offset\" and \"time\"")),
        (offset, time) => Ok(offset.or(time.map(Start::Time))),
    }
}

fn two_starts(names: &str) -> Problem {
    Problem::invalid(format!("{names} both say where to start; keep one"))
}

fn last_event_id(request: &Parts) -> Option<Input<'_>> {
    let id = request.headers.get(LAST_EVENT_ID).filter(|id| !id.is_empty())?;
    Some(Input::new("Last-Event-ID", String::from_utf8_lossy(id.as_bytes())))
}

fn set_header(response: &mut Response, name: &'static str, value: impl Display) {
    let value = HeaderValue::try_from(value.to_string()).expect("offsets and cursors are ASCII");
    response.headers_mut().insert(name, value);
}
