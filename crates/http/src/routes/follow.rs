//! Follows a partition or a topic as server-sent events.
//!
//! - The next page is read only when the connection asks for it, so a slow client holds one page.
//! - An event's id is enough to resume after it: the record's offset, or a topic's cursor.
//! - The first page is read before the reply begins, so that a bad start gets its own status.
//!   A later failure is an `error` event, and the stream's last.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use lowwater_broker::{Broker, Chunk, Cursor, Error, Offset, ReadOptions, Start, TopicId};

use super::format::Format;
use crate::problem::{Problem, Result};
use crate::records::Renderer;
use crate::reply::Output;
use crate::{App, work};

const KEEP_ALIVE: &[u8] = b": keep-alive\n\n";
/// Every event of a topic repeats the cursor, which grows with the partitions. This bounds their sum.
const CURSOR_BYTES_A_PAGE: usize = 4 << 20;

/// Where the next page starts.
pub enum Place {
    Partition(u32, Start),
    Topic(Cursor),
}

struct Follower {
    broker: Broker,
    topic: String,
    topic_id: TopicId,
    place: Place,
    options: ReadOptions,
    renderer: Renderer,
}

pub async fn follow(
    app: &App,
    topic: String,
    place: Place,
    options: ReadOptions,
    renderer: Renderer,
) -> Result<Response> {
    let topic_id = app.broker.topic(&topic)?.id();
    let mut follower =
        Follower { broker: app.broker.clone(), topic, topic_id, place, options, renderer };
    let first = follower.next_page(Duration::ZERO).await?;
    let wait = app.options.limits.keep_alive_interval;
    let rest = stream::unfold(Some(follower), move |follower| async move {
        let mut follower = follower.filter(|follower| !follower.broker.is_stopping())?;
        Some(match follower.next_page(wait).await {
            Ok(events) => (events, Some(follower)),
            Err(problem) if problem.code() == Error::NoRoomForReply.code() => {
                (Bytes::from_static(KEEP_ALIVE), Some(follower))
            }
            Err(problem) => {
                ([b"event: error\ndata: ", &*problem.to_json(), b"\n"].concat().into(), None)
            }
        })
    });
    let pages = stream::iter([first]).chain(rest).map(Ok::<_, Infallible>);
    let mut response = Format::Events.reply(Body::from_stream(pages));
    // Without this, nginx holds events back until its buffer is full.
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(response)
}

impl Follower {
    /// The next records as events, or a comment if none come within `wait`.
    async fn next_page(&mut self, wait: Duration) -> Result<Bytes> {
        let Self { broker, topic, renderer, .. } = self;
        let mut options = ReadOptions { wait, ..self.options };
        let (chunks, charge, cursor, id_bytes) = match &mut self.place {
            Place::Partition(partition, start) => {
                let page = broker.read_partition(topic, *partition, *start, options).await?;
                *start = Start::Offset(page.chunk.next_offset);
                (vec![page.chunk], page.charge, None, 0)
            }
            Place::Topic(cursor) => {
                let id_bytes = cursor.to_string().len();
                let most = CURSOR_BYTES_A_PAGE.div_ceil(id_bytes.max(1));
                options.max_records = options.max_records.min(most);
                let page = broker.read_topic(topic, cursor.clone(), options).await?;
                *cursor = page.cursor;
                (page.chunks, page.charge, Some(page.start), id_bytes)
            }
        };
        if broker.topic(topic)?.id() != self.topic_id {
            let detail =
                "the topic was deleted and made again; follow it afresh, with no Last-Event-ID";
            return Err(Problem::new(StatusCode::NOT_FOUND, "topic_not_found", detail));
        }
        let count: usize = chunks.iter().map(Chunk::len).sum();
        if count == 0 {
            return Ok(Bytes::from_static(KEEP_ALIVE));
        }
        let (bytes, renderer) = (Renderer::estimate(&chunks) + count * id_bytes, *renderer);
        work::sized(bytes, move || Ok(charge.hold(events(renderer, &chunks, cursor, bytes)))).await
    }
}

/// `cursor` is the place before `chunks`, when a whole topic is followed.
fn events(
    renderer: Renderer,
    chunks: &[Chunk],
    mut cursor: Option<Cursor>,
    bytes: usize,
) -> Vec<u8> {
    let mut out = Vec::with_capacity(bytes);
    for chunk in chunks {
        for record in chunk.records() {
            out.text("id: ");
            match &mut cursor {
                Some(cursor) => {
                    cursor.advance(chunk.partition, Offset(record.offset.0 + 1));
                    out.display(cursor)
                }
                None => out.number(record.offset.0),
            };
            renderer.record(out.text("\ndata: "), chunk, &record);
            out.text("\n\n");
        }
    }
    out
}
