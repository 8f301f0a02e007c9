//! Follows a partition or a topic as server-sent events.
//!
//! - The next page is read only when the connection asks for it, so a slow client holds one page.
//! - Followers at the same place share each page, which is read and encoded once.
//! - An event's id is enough to resume after it: an [`EventId`], or a topic's cursor. A long cursor
//!   is [rationed](super::id_ration).
//! - Records that went before the follower read them are a `gap` event, and the stream goes on.
//! - The first page is read before the reply begins, so that a bad start gets its own status.
//!   A later failure is an `error` event, and the stream's last.

use std::convert::Infallible;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderValue, StatusCode};
use axum::response::Response;
use bytes::Bytes;
use futures_util::{FutureExt, Stream, StreamExt, stream};
use lowwater_broker::{
    Broker, Charge, Chunk, Cursor, Error, History, Offset, ReadOptions, Start, TopicPage,
};

use super::event_id::EventId;
use super::format::Format;
use super::id_ration::{IdRation, Withheld};
use super::workers::GapDescription;
use crate::half_close::HalfClose;
use crate::problem::{Problem, Result};
use crate::records::Renderer;
use crate::reply::Output;
use crate::shared_pages::{Page, SharedPages};
use crate::{App, work};

const KEEP_ALIVE: &[u8] = b": keep-alive\n\n";
/// Every event may repeat a cursor, which grows with the partitions. This bounds their sum.
const CURSOR_BYTES_A_PAGE: usize = 4 << 20;
/// Between the two comments that find out whether a client that sends no more has gone.
const PROBE_PAUSE: Duration = Duration::from_millis(100);

/// Where the next page starts.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Place {
    Partition(u32, Start),
    Topic(Cursor),
}

impl Place {
    /// The id of an event after which the stream is here. `None` until the start has been found.
    fn id(&self, history: History) -> Option<String> {
        match self {
            Self::Partition(_, Start::Offset(next)) => {
                Some(EventId { next: *next, history }.to_string())
            }
            Self::Partition(..) => None,
            Self::Topic(cursor) => Some(cursor.to_string()),
        }
    }

    fn is_long(&self) -> bool {
        matches!(self, Self::Topic(cursor) if cursor.is_long())
    }

    fn moved(&self, partition: u32, to: Offset) -> Self {
        let mut place = self.clone();
        match &mut place {
            Self::Partition(_, start) => *start = Start::Offset(to),
            Self::Topic(cursor) => cursor.advance(partition, to),
        }
        place
    }
}

/// How a request says where its stream begins. That decides how a stream with no record yet opens.
#[derive(Clone, Copy)]
pub enum Origin {
    /// The same URL would begin at the same place later.
    Fixed,
    /// It would begin further on, so the client needs an id before it loses the connection.
    Moving,
    LastEventId,
}

impl Origin {
    pub fn of(start: Start) -> Self {
        match start {
            Start::Earliest | Start::Offset(_) => Self::Fixed,
            Start::Latest | Start::Back(_) | Start::Last(_) | Start::Time(_) => Self::Moving,
        }
    }

    fn opening(self, id: &str) -> Bytes {
        match self {
            Self::Fixed => Bytes::from_static(KEEP_ALIVE),
            // Some clients ignore an event with no data. Its type keeps it from `onmessage`.
            Self::Moving => format!("event: start\nid: {id}\ndata: {{}}\n\n").into(),
            // By the standard, a blank line before any id makes the client forget its last.
            Self::LastEventId => format!(": keep-alive\nid: {id}\n\n").into(),
        }
    }
}

/// All that the next page depends on.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Standpoint {
    history: History,
    place: Arc<Place>,
    options: ReadOptions,
    renderer: Renderer,
}

#[derive(Clone)]
pub struct Events {
    /// Empty if no record came in time.
    bytes: Bytes,
    next: Arc<Place>,
    withheld: Option<Withheld>,
}

impl Page for Events {
    fn bytes_to_keep(&self) -> Option<usize> {
        let id_bytes = self.withheld.as_ref().map_or(0, Withheld::bytes);
        (!self.bytes.is_empty()).then_some(self.bytes.len() + id_bytes)
    }
}

pub type EventPages = SharedPages<Standpoint, Events>;

/// A page that is not yet encoded.
struct Records {
    chunks: Vec<Chunk>,
    charge: Charge,
    /// The place before them, when a whole topic is followed.
    cursor: Option<Cursor>,
    /// About what the id of each takes.
    id_bytes: usize,
    next: Place,
}

struct Follower {
    broker: Broker,
    pages: Arc<EventPages>,
    topic: String,
    standpoint: Standpoint,
    ids: IdRation,
}

pub async fn follow(
    app: &App,
    topic: String,
    place: Place,
    origin: Origin,
    options: ReadOptions,
    renderer: Renderer,
    half_close: HalfClose,
) -> Result<Response> {
    let (broker, pages) = (app.broker.clone(), app.event_pages.clone());
    let options = ReadOptions { wait: app.options.limits.keep_alive_interval, ..options };
    let history = broker.history(&*broker.topic(&topic)?);
    let standpoint = Standpoint { history, place: place.into(), options, renderer };
    let mut follower = Follower { broker, pages, topic, standpoint, ids: IdRation::default() };
    let first = follower.read(Duration::ZERO).await?;
    let opening = match first.bytes.is_empty() {
        true => Some(&first.next),
        false => first.next.is_long().then_some(&follower.standpoint.place),
    };
    let opening = opening.and_then(|place| place.id(history)).map(|id| origin.opening(&id));
    let first = opening.into_iter().chain(follower.pass(first));
    let rest = stream::unfold(Some(follower), async |follower| {
        let mut follower = follower?;
        if follower.broker.is_stopping() {
            return Some((follower.ids.settle()?, None));
        }
        Some(match follower.next_page().await {
            Ok(events) => {
                let bytes = follower.pass(events).or_else(|| follower.ids.settle());
                (bytes.unwrap_or(Bytes::from_static(KEEP_ALIVE)), Some(follower))
            }
            Err(problem) => {
                let id = follower.ids.settle().unwrap_or_default();
                ([id, problem.to_event()].concat().into(), None)
            }
        })
    });
    let pages = stream::iter(first).chain(probing(rest, half_close)).map(Ok::<_, Infallible>);
    let mut response = Format::Events.reply(Body::from_stream(pages));
    // Without this, nginx holds events back until its buffer is full.
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(response)
}

/// Frees the seat of a client that has gone, and keeps one that has only stopped sending. Only a
/// write tells them apart: a closed socket answers it with a reset, and the next one fails.
fn probing(pages: impl Stream<Item = Bytes>, half_close: HalfClose) -> impl Stream<Item = Bytes> {
    let pauses = half_close.raised().map(|()| stream::iter([Duration::ZERO, PROBE_PAUSE]));
    let probes = pauses.flatten_stream().then(tokio::time::sleep);
    let probes = probes.map(|()| Some(Bytes::from_static(KEEP_ALIVE)));
    stream::select(pages.map(Some).chain(stream::iter([None])), probes)
        .scan((), |(), bytes| ready(bytes))
}

impl Follower {
    /// Moves past a page, and gives what to send for it, if it has any event.
    fn pass(&mut self, Events { bytes, next, withheld }: Events) -> Option<Bytes> {
        self.standpoint.place = next;
        (!bytes.is_empty()).then(|| self.ids.pass(bytes, withheld))
    }

    async fn next_page(&self) -> Result<Events> {
        let read = async {
            match self.read(self.standpoint.options.wait).await {
                Err(problem) if problem.code() == Error::NoRoomForReply.code() => {
                    let next = self.standpoint.place.clone();
                    Ok(Events { bytes: Bytes::new(), next, withheld: None })
                }
                read => read,
            }
        };
        self.pages.get(self.standpoint.clone(), read).await
    }

    async fn read(&self, wait: Duration) -> Result<Events> {
        let Self { broker, topic, standpoint, .. } = self;
        let Standpoint { history, renderer, .. } = *standpoint;
        let records = self.read_records(ReadOptions { wait, ..standpoint.options }).await;
        if broker.history(&*broker.topic(topic)?) != history {
            let detail =
                "the topic was deleted and made again; follow it afresh, with no Last-Event-ID";
            return Err(Problem::new(StatusCode::NOT_FOUND, "topic_not_found", detail));
        }
        let Records { chunks, charge, cursor, id_bytes, next } = match records {
            Err(Error::OffsetExpired { partition, offset, low, reason, .. }) => {
                return Ok(self.gap(&GapDescription {
                    topic,
                    partition,
                    from: offset.0,
                    to: low.0,
                    reason,
                }));
            }
            records => records?,
        };
        let count: usize = chunks.iter().map(Chunk::len).sum();
        let size = Renderer::estimate(&chunks) + count * id_bytes;
        let encode = move || {
            let (out, withheld) = match &next {
                Place::Topic(end) if end.is_long() => rationed(renderer, &chunks, end, size),
                _ => (events(renderer, &chunks, history, cursor, size), None),
            };
            Ok(Events { bytes: charge.hold(out), next: next.into(), withheld })
        };
        work::sized(size, encode).await
    }

    async fn read_records(&self, mut options: ReadOptions) -> Result<Records, Error> {
        let Self { broker, topic, standpoint, .. } = self;
        Ok(match &*standpoint.place {
            Place::Partition(partition, start) => {
                let page = broker.read_partition(topic, *partition, *start, options).await?;
                let next = Place::Partition(*partition, Start::Offset(page.chunk.next_offset));
                let (chunks, id_bytes) = (vec![page.chunk], EventId::USUAL_BYTES);
                Records { chunks, charge: page.charge, cursor: None, id_bytes, next }
            }
            Place::Topic(cursor) => {
                let id_bytes = if cursor.is_long() { 0 } else { cursor.to_string().len() };
                let most = CURSOR_BYTES_A_PAGE.div_ceil(id_bytes.max(1));
                options.max_records = options.max_records.min(most);
                let TopicPage { chunks, charge, start, cursor } =
                    broker.read_topic(topic, cursor.clone(), options).await?;
                Records {
                    chunks,
                    charge,
                    cursor: Some(start),
                    id_bytes,
                    next: Place::Topic(cursor),
                }
            }
        })
    }

    fn gap(&self, gap: &GapDescription<'_>) -> Events {
        let next = self.standpoint.place.moved(gap.partition, Offset(gap.to));
        let id = next.id(self.standpoint.history).unwrap_or_default();
        let mut out = Vec::new();
        let id_at = out.text("event: gap\n").len();
        out.text("data: ").json(gap).text("\n\n");
        let withheld = Withheld::unless_sent(&mut out, id_at, id, next.is_long());
        Events { bytes: out.into(), next: next.into(), withheld }
    }
}

/// Events of which at most the last has an id. `end` is the place after them.
fn rationed(
    renderer: Renderer,
    chunks: &[Chunk],
    end: &Cursor,
    bytes: usize,
) -> (Vec<u8>, Option<Withheld>) {
    let (mut out, mut last) = (Vec::with_capacity(bytes), None);
    for chunk in chunks {
        for record in chunk.records() {
            last = Some(out.len());
            renderer.record(out.text("data: "), chunk, &record);
            out.text("\n\n");
        }
    }
    let withheld = last.and_then(|at| Withheld::unless_sent(&mut out, at, end.to_string(), true));
    (out, withheld)
}

/// Events that have an id each. `cursor` is the place before `chunks`, when a whole topic is followed.
fn events(
    renderer: Renderer,
    chunks: &[Chunk],
    history: History,
    mut cursor: Option<Cursor>,
    bytes: usize,
) -> Vec<u8> {
    let mut out = Vec::with_capacity(bytes);
    for chunk in chunks {
        for record in chunk.records() {
            let next = record.offset + 1;
            out.text("id: ");
            match &mut cursor {
                Some(cursor) => {
                    cursor.advance(chunk.partition, next);
                    out.display(cursor)
                }
                None => out.display(&EventId { next, history }),
            };
            renderer.record(out.text("\ndata: "), chunk, &record);
            out.text("\n\n");
        }
    }
    out
}
