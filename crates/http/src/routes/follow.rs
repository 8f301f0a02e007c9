//! Follows a partition or a topic as server-sent events.
//!
//! - The next page is read only when the connection asks for it, so a slow client holds one page.
//! - Followers at the same place share each page, which is read and encoded once.
//! - An event's id is enough to resume after it: the record's offset, or a topic's cursor.
//! - The first page is read before the reply begins, so that a bad start gets its own status.
//!   A later failure is an `error` event, and the stream's last.

use std::convert::Infallible;
use std::sync::Arc;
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
use crate::shared_pages::{Page, SharedPages};
use crate::{App, work};

const KEEP_ALIVE: &[u8] = b": keep-alive\n\n";
/// Every event of a topic repeats the cursor, which grows with the partitions. This bounds their sum.
const CURSOR_BYTES_A_PAGE: usize = 4 << 20;

/// Where the next page starts.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Place {
    Partition(u32, Start),
    Topic(Cursor),
}

/// All that the next page depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Standpoint {
    topic_id: TopicId,
    place: Arc<Place>,
    options: ReadOptions,
    renderer: Renderer,
}

#[derive(Clone)]
pub struct Events {
    /// Empty if no record came in time.
    bytes: Bytes,
    next: Arc<Place>,
}

impl Page for Events {
    fn bytes_to_keep(&self) -> Option<usize> {
        Some(self.bytes.len()).filter(|bytes| *bytes > 0)
    }
}

pub type EventPages = SharedPages<Standpoint, Events>;

struct Follower {
    broker: Broker,
    pages: Arc<EventPages>,
    topic: String,
    standpoint: Standpoint,
}

pub async fn follow(
    app: &App,
    topic: String,
    place: Place,
    options: ReadOptions,
    renderer: Renderer,
) -> Result<Response> {
    let (broker, pages) = (app.broker.clone(), app.event_pages.clone());
    let options = ReadOptions { wait: app.options.limits.keep_alive_interval, ..options };
    let standpoint =
        Standpoint { topic_id: broker.topic(&topic)?.id(), place: place.into(), options, renderer };
    let mut follower = Follower { broker, pages, topic, standpoint };
    let first = follower.read(Duration::ZERO).await?;
    let first = follower.pass(first);
    let rest = stream::unfold(Some(follower), async |follower| {
        let mut follower = follower.filter(|follower| !follower.broker.is_stopping())?;
        Some(match follower.next_page().await {
            Ok(events) => (follower.pass(events), Some(follower)),
            Err(problem) => (problem.to_event(), None),
        })
    });
    let pages = stream::iter([first]).chain(rest).map(Ok::<_, Infallible>);
    let mut response = Format::Events.reply(Body::from_stream(pages));
    // Without this, nginx holds events back until its buffer is full.
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(response)
}

impl Follower {
    /// Moves past a page, and gives what to send for it.
    fn pass(&mut self, Events { bytes, next }: Events) -> Bytes {
        self.standpoint.place = next;
        if bytes.is_empty() { Bytes::from_static(KEEP_ALIVE) } else { bytes }
    }

    async fn next_page(&self) -> Result<Events> {
        let read = async {
            match self.read(self.standpoint.options.wait).await {
                Err(problem) if problem.code() == Error::NoRoomForReply.code() => {
                    Ok(Events { bytes: Bytes::new(), next: self.standpoint.place.clone() })
                }
                read => read,
            }
        };
        self.pages.get(self.standpoint.clone(), read).await
    }

    async fn read(&self, wait: Duration) -> Result<Events> {
        let Self { broker, topic, standpoint, .. } = self;
        let mut options = ReadOptions { wait, ..standpoint.options };
        let (chunks, charge, cursor, id_bytes, next) = match &*standpoint.place {
            Place::Partition(partition, start) => {
                let page = broker.read_partition(topic, *partition, *start, options).await?;
                let next = Place::Partition(*partition, Start::Offset(page.chunk.next_offset));
                (vec![page.chunk], page.charge, None, 0, next.into())
            }
            Place::Topic(cursor) => {
                let id_bytes = cursor.to_string().len();
                let most = CURSOR_BYTES_A_PAGE.div_ceil(id_bytes.max(1));
                options.max_records = options.max_records.min(most);
                let page = broker.read_topic(topic, cursor.clone(), options).await?;
                let next = Place::Topic(page.cursor).into();
                (page.chunks, page.charge, Some(page.start), id_bytes, next)
            }
        };
        if broker.topic(topic)?.id() != standpoint.topic_id {
            let detail =
                "the topic was deleted and made again; follow it afresh, with no Last-Event-ID";
            return Err(Problem::new(StatusCode::NOT_FOUND, "topic_not_found", detail));
        }
        let count: usize = chunks.iter().map(Chunk::len).sum();
        let (size, renderer) =
            (Renderer::estimate(&chunks) + count * id_bytes, standpoint.renderer);
        let encode = move || Ok(charge.hold(events(renderer, &chunks, cursor, size)));
        Ok(Events { bytes: work::sized(size, encode).await?, next })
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
