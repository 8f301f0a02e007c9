//! Replies that grow with the number of topics, groups or partitions, within the memory budget.

use std::pin::pin;

use async_fn_stream::try_fn_stream;
use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use lowwater_broker::{Broker, Error};
use serde::Serialize;
use tokio::sync::mpsc;

use crate::pieces::PIECE_BYTES;
use crate::problem::Result;
use crate::reply::{self, Output};
use crate::work;

/// Enough for most items.
const ITEM_BYTES: usize = 1024;

/// A reply that is charged until it has been sent. `build` runs again if it had to wait for room.
pub async fn charged<Built: Future<Output = Result<Vec<u8>>>>(
    broker: &Broker,
    media_type: &'static str,
    is_broad: bool,
    build: impl Fn() -> Built,
) -> Result<Response> {
    let (body, charge) = broker.budget().lists.build(is_broad, build, Vec::len).await?;
    Ok(whole(broker, media_type, charge.attach(body)))
}

/// The JSON of one thing, which is quick to describe.
pub async fn one<T: Serialize>(
    broker: &Broker,
    describe: impl Fn() -> Result<T, Error>,
) -> Result<Response> {
    charged(broker, reply::JSON, false, || async { Ok(reply::to_line(&describe()?)) }).await
}

/// JSON that may take long to build, and so is built off the async threads, one at a time.
pub async fn broad(
    broker: &Broker,
    build: impl Fn(&Broker) -> Result<Vec<u8>, Error> + Clone + Send + 'static,
) -> Result<Response> {
    let off_thread = || {
        let (broker, build) = (broker.clone(), build.clone());
        work::apart(move || Ok(build(&broker)?))
    };
    charged(broker, reply::JSON, true, off_thread).await
}

/// `{"member":[…]}`, in which each item is described only when the client has taken those before
/// it. An item that is gone by then is left out.
pub async fn each<I: Send + Sync + 'static, T: Serialize + 'static>(
    broker: &Broker,
    member: &'static str,
    items: impl Fn() -> Vec<I>,
    describe: fn(&Broker, &I) -> Option<T>,
) -> Result<Response> {
    let items = || async { Ok::<_, Error>(items()) };
    let (items, charge) =
        broker.budget().lists.build(false, items, |all| size_of_val(&all[..])).await?;
    let own = broker.clone();
    let pieces = try_fn_stream(|emitter| async move {
        let broker = own;
        let (_paid, mut piece, mut separator) = (charge, Vec::new(), "");
        piece.text("{").string(member).text(":[");
        for item in &items {
            let json = || async {
                let mut json = Vec::with_capacity(ITEM_BYTES);
                describe(&broker, item).inspect(|it| _ = json.json(it));
                Ok::<_, Error>(json)
            };
            let (json, charge) = broker.budget().lists.build(false, json, Vec::len).await?;
            if json.is_empty() {
                continue;
            }
            piece.text(std::mem::replace(&mut separator, ","));
            if piece.len() + json.len() > PIECE_BYTES {
                emitter.emit(Bytes::from(std::mem::take(&mut piece))).await;
            }
            match json.len() > PIECE_BYTES {
                true => emitter.emit(charge.attach(json)).await,
                false => piece.extend_from_slice(&json),
            }
        }
        piece.text("]}\n");
        emitter.emit(piece.into()).await;
        Ok::<_, Error>(())
    });
    // A short list gets a `Content-Length`, and a refusal at the start its own status.
    let mut pieces = pieces.boxed();
    let first = pieces.try_next().await?.unwrap_or_default();
    Ok(match pieces.try_next().await? {
        None => whole(broker, reply::JSON, first),
        Some(second) => in_pieces(broker, stream::iter([Ok(first), Ok(second)]).chain(pieces)),
    })
}

/// A reply whose body has been built and charged.
pub fn whole(broker: &Broker, media_type: &'static str, body: Bytes) -> Response {
    if body.len() <= PIECE_BYTES {
        return reply::typed(media_type, body);
    }
    reply::measured(media_type, body.len() as u64, yielding(broker, stream::iter([Ok(body)])))
}

/// JSON whose pieces are built and charged as they are asked for.
pub fn in_pieces(
    broker: &Broker,
    pieces: impl Stream<Item = Result<Bytes, Error>> + Send + 'static,
) -> Response {
    reply::typed(reply::JSON, yielding(broker, pieces))
}

/// A body that breaks off if it goes unread while others wait for its memory. A connection whose
/// client does not read never polls its body, so a task keeps the pieces, and passes on copies.
fn yielding(
    broker: &Broker,
    pieces: impl Stream<Item = Result<Bytes, Error>> + Send + 'static,
) -> Body {
    let (lists, (sender, mut receiver)) = (broker.budget().lists.clone(), mpsc::channel(1));
    let task = tokio::spawn(async move {
        let mut pieces = pin!(pieces);
        while let Some(piece) = pieces.try_next().await? {
            for part in piece.chunks(PIECE_BYTES) {
                tokio::select! {
                    biased;
                    room = sender.reserve() => match room {
                        Ok(room) => room.send(Bytes::copy_from_slice(part)),
                        Err(_client_is_gone) => return Ok(()),
                    },
                    () = lists.forfeited() => return Err(Error::NoRoomForReply),
                }
            }
        }
        Ok(())
    });
    Body::from_stream(try_fn_stream(|emitter| async move {
        while let Some(part) = receiver.recv().await {
            emitter.emit(part).await;
        }
        Ok::<_, axum::BoxError>(task.await??)
    }))
}
