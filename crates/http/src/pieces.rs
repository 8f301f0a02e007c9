//! Writes a body that may be far larger than the records that it is made from.
//!
//! A body that fits in its charge is written whole, so that its records can be dropped. Any other
//! is written a piece at a time, as the client takes it.

use std::convert::Infallible;
use std::iter::from_fn;
use std::ops::{Deref, DerefMut};
use std::pin::pin;

use async_fn_stream::{StreamEmitter, fn_stream};
use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, Stream, StreamExt};
use lowwater_broker::{Charge, FREE_BYTES};
use tokio::sync::oneshot;

use crate::problem::Result;
use crate::{reply, work};

/// The size of a piece, which needs no charge.
pub const PIECE_BYTES: usize = FREE_BYTES;
/// Up to here a body is whole whatever its charge, so that followers can share it.
const ALWAYS_WHOLE_BYTES: usize = 256 << 10;
/// An overdraft allows any size, and needs a bound of its own.
const MAX_WHOLE_BYTES: usize = 32 << 20;

/// The piece that is being written.
pub struct Writer {
    piece: Vec<u8>,
    full_at: usize,
    is_first: bool,
    emitter: StreamEmitter<Vec<u8>>,
}

impl Deref for Writer {
    type Target = Vec<u8>;

    #[inline]
    fn deref(&self) -> &Vec<u8> {
        &self.piece
    }
}

impl DerefMut for Writer {
    #[inline]
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.piece
    }
}

impl Writer {
    /// Whether it still has all that has been written.
    pub fn is_whole(&self) -> bool {
        self.is_first
    }

    /// Whether the piece should be sent before much more is written.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.piece.len() >= self.full_at
    }

    /// Sends the piece, and waits until the client wants the next.
    pub async fn send(&mut self) {
        (self.full_at, self.is_first) = (PIECE_BYTES, false);
        self.emitter.emit(std::mem::take(&mut self.piece)).await;
        self.piece.reserve(PIECE_BYTES);
    }
}

/// A body.
pub enum Written<T> {
    /// With what its writing returned.
    Whole(Bytes, T),
    Pieces(BoxStream<'static, Bytes>),
}

/// The memory of a body that is yet to be written.
pub struct Footprint {
    pub charge: Charge,
    /// What the body is made from, which stays in memory until the last piece is written.
    pub source_bytes: usize,
    /// About what the body will come to.
    pub likely_bytes: usize,
}

/// Has `write` make a body. It may wait for nothing but its writer, which it gives back at the end.
pub async fn write<T: Send + 'static, F: Future<Output = (Writer, T)> + Send + 'static>(
    Footprint { mut charge, source_bytes, likely_bytes }: Footprint,
    write: impl FnOnce(Writer) -> F + Send + 'static,
) -> Result<Written<T>> {
    charge.hope_for(source_bytes + likely_bytes);
    let room = charge.allowed_bytes().saturating_sub(source_bytes);
    let room = room.clamp(ALWAYS_WHOLE_BYTES, MAX_WHOLE_BYTES);
    let full_at = if likely_bytes <= room { room } else { PIECE_BYTES };
    let (finish, mut whole) = oneshot::channel();
    let pieces = fn_stream(move |emitter| async move {
        let piece = Vec::with_capacity(likely_bytes.min(full_at));
        let (out, outcome) = write(Writer { piece, full_at, is_first: true, emitter }).await;
        match out.is_first {
            true => _ = finish.send((out.piece, outcome)),
            false => out.emitter.emit(out.piece).await,
        }
    });
    let mut pieces = pieces.boxed();
    work::sized(likely_bytes, move || {
        let first = pieces.next().now_or_never().flatten().unwrap_or_default();
        if let Ok((bytes, outcome)) = whole.try_recv() {
            return Ok(Written::Whole(charge.attach(bytes), outcome));
        }
        charge.resize(source_bytes + first.len());
        let pieces = stream::iter([first]).chain(pieces).map(move |piece| {
            let _paid = &charge;
            Bytes::from(piece)
        });
        Ok(Written::Pieces(taking_turns(pieces).boxed()))
    })
    .await
}

/// As [`write`], for a reply with a `Content-Length`. Behind a proxy that speaks HTTP/1.0, nothing
/// else would show that lines are missing at its end. So a body in pieces is written twice.
pub async fn reply<F: Future<Output = Writer> + Send + 'static>(
    media_type: &'static str,
    footprint: Footprint,
    body: impl Fn(Writer) -> F + Clone + Send + 'static,
) -> Result<Response> {
    let to_measure = body.clone();
    match write(footprint, move |out| body(out).map(|out| (out, ()))).await? {
        Written::Whole(bytes, ()) => Ok(reply::typed(media_type, bytes)),
        Written::Pieces(pieces) => {
            let measure = move || Ok(fold(to_measure, 0, |sum, it| sum + it.len()));
            let length = work::apart(measure).await?;
            let pieces = Body::from_stream(pieces.map(Ok::<_, Infallible>));
            Ok(reply::measured(media_type, length as u64, pieces))
        }
    }
}

/// Lets other requests run between pieces, however fast the client reads.
pub fn taking_turns<T>(pieces: impl Stream<Item = T>) -> impl Stream<Item = T> {
    pieces.then(|piece| tokio::task::yield_now().map(|()| piece))
}

/// Runs `write` to its end, and gives `take` each piece.
pub fn fold<T, F: Future<Output = Writer>>(
    write: impl FnOnce(Writer) -> F,
    start: T,
    take: impl FnMut(T, Vec<u8>) -> T,
) -> T {
    let mut pieces = pin!(fn_stream(|emitter| async move {
        let out = Writer { piece: Vec::new(), full_at: PIECE_BYTES, is_first: true, emitter };
        let out = write(out).await;
        out.emitter.emit(out.piece).await;
    }));
    from_fn(|| pieces.next().now_or_never().flatten()).fold(start, take)
}
