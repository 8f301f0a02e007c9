//! Follows a partition or a topic as server-sent events.
//!
//! - The next page is read only when the connection asks for it, so a slow client keeps one page.
//! - Followers at the same place share each page, which is read and encoded once. Only a
//!   page that is too large to be written whole is read by each.
//! - An event's id is enough to resume after it: an [`EventId`], or a topic's cursor. A long cursor
//!   is [rationed](IdRation).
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
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, Stream, StreamExt, stream};
use lowwater_api as api;
use lowwater_broker::{
    Broker, Charge, Chunk, ConsumeError, Cursor, Error, History, Offset, ReadOptions, Start,
    TopicPage,
};

use super::format::Format;

use crate::app::App;
use crate::events::{EventId, EventPages, Events, IdRation, Place, Standpoint, Withheld, lone_id};
use crate::half_close::HalfClose;
use crate::pieces::{self, Writer, Written};
use crate::problem::{Problem, Result};
use crate::records::Renderer;
use crate::reply::Output;

const KEEP_ALIVE: &[u8] = b": keep-alive\n\n";
/// Every event may repeat a cursor, which grows with the partitions. This bounds their sum.
const CURSOR_BYTES_A_PAGE: usize = 4 << 20;
/// Between the two comments that find out whether a client that sends no more has gone.
const PROBE_PAUSE: Duration = Duration::from_millis(100);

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
            Self::LastEventId => lone_id(id).into(),
        }
    }
}

/// Whole events, in one piece or more. Nothing may be sent between the pieces.
type Burst = BoxStream<'static, Bytes>;

fn burst(bytes: Bytes) -> Burst {
    stream::iter([bytes]).boxed()
}

enum Encoded {
    Whole(Events),
    /// It ends with an id, for the place given.
    Pieces(Burst, Arc<Place>),
}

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
    let history = broker.topics().history(&*broker.topics().get(&topic)?);
    let standpoint = Standpoint { history, place: place.into(), options, renderer };
    let mut follower = Follower { broker, pages, topic, standpoint, ids: IdRation::default() };
    let first = follower.read(Duration::ZERO).await?;
    let opening = match &first {
        Encoded::Whole(Events { bytes, next, .. }) if bytes.is_empty() => Some(next),
        Encoded::Whole(Events { next, .. }) | Encoded::Pieces(_, next) => {
            next.is_long().then_some(&follower.standpoint.place)
        }
    };
    let opening = opening.and_then(|place| place.id(history)).map(|id| origin.opening(&id));
    let first = opening.map(burst).into_iter().chain(follower.pass(first));
    let rest = stream::unfold(Some(follower), async |follower| {
        let mut follower = follower?;
        if follower.broker.is_stopping() {
            return Some((burst(follower.ids.flush()?), None));
        }
        Some(match follower.next_page().await {
            Ok(page) => {
                let events = follower.pass(page).unwrap_or_else(|| {
                    burst(follower.ids.flush().unwrap_or(Bytes::from_static(KEEP_ALIVE)))
                });
                (events, Some(follower))
            }
            Err(problem) => {
                let id = follower.ids.flush().unwrap_or_default();
                (burst([id, problem.to_event()].concat().into()), None)
            }
        })
    });
    let pages = stream::iter(first).chain(probing(rest, half_close));
    let pages = pages.flatten().map(Ok::<_, Infallible>);
    let mut response = Format::Events.reply(Body::from_stream(pages));
    // Without this, nginx delays events until its buffer is full.
    response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
    Ok(response)
}

/// Frees the seat of a client that has gone, and keeps one that has only stopped sending. Only a
/// write tells them apart: a closed socket answers it with a reset, and the next one fails.
fn probing(pages: impl Stream<Item = Burst>, half_close: HalfClose) -> impl Stream<Item = Burst> {
    let pauses = half_close.raised().map(|()| stream::iter([Duration::ZERO, PROBE_PAUSE]));
    let probes = pauses.flatten_stream().then(tokio::time::sleep);
    let probes = probes.map(|()| Some(burst(Bytes::from_static(KEEP_ALIVE))));
    stream::select(pages.map(Some).chain(stream::iter([None])), probes)
        .scan((), |(), bytes| ready(bytes))
}

impl Follower {
    /// Moves past a page, and gives what to send for it, if it has any event.
    fn pass(&mut self, page: Encoded) -> Option<Burst> {
        match page {
            Encoded::Whole(Events { bytes, next, withheld }) => {
                self.standpoint.place = next;
                (!bytes.is_empty()).then(|| burst(self.ids.pass(bytes, withheld)))
            }
            Encoded::Pieces(pieces, next) => {
                (self.standpoint.place, self.ids) = (next, IdRation::default());
                Some(pieces)
            }
        }
    }

    async fn next_page(&self) -> Result<Encoded> {
        let mut unshared = None;
        let read = async {
            match self.read_or_idle().await? {
                Encoded::Whole(events) => return Ok::<_, Problem>(Some(events)),
                pieces => unshared = Some(pieces),
            }
            Ok(None)
        };
        let shared = self.pages.get(self.standpoint.clone(), read).await?;
        match shared.map(Encoded::Whole).or(unshared) {
            Some(page) => Ok(page),
            None => self.read_or_idle().await,
        }
    }

    /// A follower that finds no room goes on as if no record had come.
    async fn read_or_idle(&self) -> Result<Encoded> {
        match self.read(self.standpoint.options.wait).await {
            Err(problem) if problem.code() == Error::NoRoomForReply.code() => {
                let next = self.standpoint.place.clone();
                Ok(Encoded::Whole(Events { bytes: Bytes::new(), next, withheld: None }))
            }
            read => read,
        }
    }

    async fn read(&self, wait: Duration) -> Result<Encoded> {
        let Self { broker, topic, standpoint, .. } = self;
        let Standpoint { history, renderer, .. } = *standpoint;
        let records = self.read_records(ReadOptions { wait, ..standpoint.options }).await;
        if broker.topics().history(&*broker.topics().get(topic)?) != history {
            let detail =
                "the topic was deleted and made again; follow it afresh, with no Last-Event-ID";
            return Err(Problem::new(StatusCode::NOT_FOUND, "topic_not_found", detail));
        }
        let Records { chunks, charge, cursor, id_bytes, next } = match records {
            Err(Error::Consume(ConsumeError::OffsetExpired {
                partition,
                offset,
                low,
                reason,
                ..
            })) => {
                let gap = api::Gap {
                    topic: topic.clone(),
                    partition,
                    from: offset.0,
                    to: low.0,
                    reason: reason.into(),
                };
                return Ok(Encoded::Whole(self.gap(&gap)));
            }
            records => records?,
        };
        let (footprint, next) = (Renderer::footprint(&chunks, charge, id_bytes), Arc::new(next));
        let end = next.clone();
        let written = pieces::write(footprint, move |mut out| async move {
            let withheld = match &*end {
                Place::Topic(end) if end.is_long() => {
                    rationed(&mut out, renderer, &chunks, end).await
                }
                _ => {
                    events(&mut out, renderer, &chunks, history, cursor).await;
                    None
                }
            };
            (out, withheld)
        });
        Ok(match written.await? {
            Written::Whole(bytes, withheld) => Encoded::Whole(Events { bytes, next, withheld }),
            Written::Pieces(pieces) => Encoded::Pieces(pieces, next),
        })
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
                    broker.reads().topic(topic, cursor.clone(), options).await?;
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

    fn gap(&self, gap: &api::Gap) -> Events {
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
async fn rationed(
    out: &mut Writer,
    renderer: Renderer,
    chunks: &[Chunk],
    end: &Cursor,
) -> Option<Withheld> {
    let mut last = None;
    for chunk in chunks {
        for record in chunk.records() {
            last = Some(out.len());
            out.text("data: ");
            renderer.record(out, &chunk.topic, chunk.partition, &record).await;
            out.text("\n\n");
        }
    }
    if !out.is_whole() {
        out.text(&lone_id(&end.to_string()));
        return None;
    }
    Withheld::unless_sent(out, last?, end.to_string(), true)
}

/// Events that have an id each. `cursor` is the place before `chunks`, when a whole topic is followed.
async fn events(
    out: &mut Writer,
    renderer: Renderer,
    chunks: &[Chunk],
    history: History,
    mut cursor: Option<Cursor>,
) {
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
            out.text("\ndata: ");
            renderer.record(out, &chunk.topic, chunk.partition, &record).await;
            out.text("\n\n");
        }
    }
}
