//! Awaits one connection's answers in order, and writes them.

use std::io;
use std::pin::pin;
use std::time::Instant;

use bytes::Buf;
use futures_util::future::{OptionFuture, poll_immediate};
use lowwater_broker::{Broker, Charge, Lists, RequestKind};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::OwnedSemaphorePermit;

use super::line::Line;
use crate::error::Fault;
use crate::reply::Pieces;
use crate::request::Answer;

/// Replies that are ready are gathered into one write, up to about this size.
const GATHERED_BYTES: usize = 64 << 10;

/// A request under way, and the room that it takes until it is answered.
pub(super) struct Started {
    pub(super) correlation_id: i32,
    pub(super) answer: Answer,
    pub(super) call: &'static str,
    pub(super) arrived_at: Instant,
    pub(super) _permit: OwnedSemaphorePermit,
    pub(super) charge: Charge,
}

/// Writes the replies in order. It writes only when the next is not ready, or it has gathered enough.
pub(super) async fn answer(
    broker: &Broker,
    started: &Line<Started>,
    mut output: impl AsyncWrite + Unpin,
) -> Result<(), Fault> {
    let mut gathered = Pieces::default();
    while let Some(mut request) =
        write_unless_ready(started.take(), &mut gathered, &mut output).await?
    {
        let answer = write_unless_ready(&mut request.answer, &mut gathered, &mut output).await?;
        let kind = RequestKind { protocol: "kafka", method: "", call: request.call };
        let outcome = if answer.is_ok() { "answered" } else { "closed" };
        broker.note_request(kind, outcome, request.arrived_at.elapsed());
        match answer {
            Ok(Some(mut reply)) => {
                reply.charge_to(broker.budget(), request.charge);
                gathered.push_reply(request.correlation_id, reply)?;
            }
            Ok(None) => {}
            Err(fault) => {
                send(&mut gathered, &mut output).await?;
                return Err(fault);
            }
        }
    }
    send(&mut gathered, &mut output).await
}

pub(super) async fn send(
    pieces: &mut Pieces,
    output: &mut (impl AsyncWrite + Unpin),
) -> Result<(), Fault> {
    if !pieces.has_remaining() {
        return Ok(());
    }
    let lists = pieces.owed_to.take();
    while pieces.has_remaining() {
        tokio::select! {
            biased;
            written = output.write_buf(pieces) => if written? == 0 {
                return Err(io::Error::from(io::ErrorKind::WriteZero).into());
            },
            Some(()) = OptionFuture::from(lists.as_ref().map(Lists::forfeited)) => {
                return Err(Fault::Unread);
            }
        }
    }
    Ok(output.flush().await?)
}

/// Awaits `next`, having first written what is gathered if that would otherwise wait.
async fn write_unless_ready<T>(
    next: impl Future<Output = T>,
    gathered: &mut Pieces,
    output: &mut (impl AsyncWrite + Unpin),
) -> Result<T, Fault> {
    let mut next = pin!(next);
    if gathered.remaining() < GATHERED_BYTES
        && let Some(ready) = poll_immediate(&mut next).await
    {
        return Ok(ready);
    }
    send(gathered, output).await?;
    Ok(next.await)
}
