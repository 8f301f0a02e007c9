//! Replies that grow with the number of topics, groups or partitions, within the memory budget.

use async_fn_stream::try_fn_stream;
use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use lowwater_broker::{Broker, Error};
use serde::Serialize;

use crate::pieces::{PIECE_BYTES, taking_turns};
use crate::problem::Result;
use crate::reply::{self, Output};
use crate::work;

/// Enough for most items.
const ITEM_BYTES: usize = 1024;

/// A body that is charged until it has been sent. `build` runs again if it had to wait for room.
pub async fn charged<Built: Future<Output = Result<Vec<u8>, Error>>>(
    broker: &Broker,
    is_broad: bool,
    build: impl Fn() -> Built,
) -> Result<Bytes, Error> {
    let (body, charge) = broker.budget().list(is_broad, build, Vec::len).await?;
    Ok(charge.hold(body))
}

/// The JSON of one thing, which is quick to describe.
pub async fn one<T: Serialize>(
    broker: &Broker,
    describe: impl Fn() -> Result<T, Error>,
) -> Result<Response> {
    let body = charged(broker, false, || async { Ok(reply::to_line(&describe()?)) });
    Ok(reply::typed(reply::JSON, body.await?))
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
    let (body, charge) = broker.budget().list(true, off_thread, Vec::len).await?;
    Ok(reply::typed(reply::JSON, charge.hold(body)))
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
    let (items, charge) = broker.budget().list(false, items, |all| size_of_val(&all[..])).await?;
    let broker = broker.clone();
    let pieces = try_fn_stream(|emitter| async move {
        let (_paid, mut piece, mut separator) = (charge, Vec::new(), "");
        piece.text("{").string(member).text(":[");
        for item in &items {
            let json = || async {
                let mut json = Vec::with_capacity(ITEM_BYTES);
                describe(&broker, item).inspect(|it| _ = json.json(it));
                Ok(json)
            };
            let json = charged(&broker, false, json).await?;
            if json.is_empty() {
                continue;
            }
            piece.text(std::mem::replace(&mut separator, ","));
            if piece.len() + json.len() > PIECE_BYTES {
                emitter.emit(Bytes::from(std::mem::take(&mut piece))).await;
            }
            match json.len() > PIECE_BYTES {
                true => emitter.emit(json).await,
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
    let body = match pieces.try_next().await? {
        None => first.into(),
        Some(second) => {
            Body::from_stream(stream::iter([Ok(first), Ok(second)]).chain(taking_turns(pieces)))
        }
    };
    Ok(reply::typed(reply::JSON, body))
}
