//! A client may stop sending after its request, and still read the reply (RFC 9112, section 9.6).
//!
//! On the wire that looks the same as a client that has gone. So such a client is answered, but
//! not waited for: a long poll that went on would lease the next records to a dead worker.
//!
//! hyper neither reports a half-close nor makes one. It does flush its stream whenever it has
//! nothing left to write, so both are done there.

use std::convert::Infallible;
use std::future::pending;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::extract::FromRequestParts;
use axum::http::Extensions;
use axum::http::request::Parts;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Fuse};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::watch;

/// Raised when the client of a connection will send no more.
#[derive(Clone, Default)]
pub struct HalfClose(watch::Sender<bool>);

impl HalfClose {
    /// That of a request's connection.
    pub fn of(extensions: &Extensions) -> Self {
        extensions.get().cloned().unwrap_or_default()
    }

    pub fn raise(&self) {
        self.0.send_replace(true);
    }

    pub fn is_raised(&self) -> bool {
        *self.0.borrow()
    }

    pub async fn raised(self) {
        if self.0.subscribe().wait_for(|is_raised| *is_raised).await.is_err() {
            pending().await
        }
    }

    fn is_awaited(&self) -> bool {
        self.0.receiver_count() > 0 && !self.is_raised()
    }
}

impl<S: Sync> FromRequestParts<S> for HalfClose {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self::of(&parts.extensions))
    }
}

enum Side {
    /// Looks for the end of the input. `ahead` is a byte that it met instead.
    Server { half_close: HalfClose, ahead: Option<u8> },
    /// Ends its output once `due` has resolved.
    Client { due: Fuse<BoxFuture<'static, ()>>, is_closing: bool },
}

/// A connection that notices a half-close, or passes one on.
pub struct HalfClosing<S> {
    stream: S,
    side: Side,
}

impl<S> HalfClosing<S> {
    /// Raises `half_close` if the input ends while a request waits for that.
    pub fn server(stream: S, half_close: HalfClose) -> Self {
        Self { stream, side: Side::Server { half_close, ahead: None } }
    }

    /// Ends the output when `half_close` is raised.
    pub fn client(stream: S, half_close: HalfClose) -> Self {
        let due = half_close.raised().boxed().fuse();
        Self { stream, side: Side::Client { due, is_closing: false } }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for HalfClosing<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if let Side::Server { ahead, .. } = &mut self.side
            && let Some(byte) = ahead.take_if(|_| buffer.remaining() > 0)
        {
            buffer.put_slice(&[byte]);
            return Poll::Ready(Ok(()));
        }
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for HalfClosing<S> {
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { stream, side } = &mut *self;
        let mut stream = Pin::new(stream);
        ready!(stream.as_mut().poll_flush(context))?;
        match side {
            Side::Server { half_close, ahead: ahead @ None } if half_close.is_awaited() => {
                let mut byte = [0];
                let mut buffer = ReadBuf::new(&mut byte);
                if stream.poll_read(context, &mut buffer)?.is_ready() {
                    *ahead = buffer.filled().first().copied();
                    match ahead {
                        // hyper may be waiting for that very byte.
                        Some(_) => context.waker().wake_by_ref(),
                        None => half_close.raise(),
                    }
                }
            }
            Side::Server { .. } => {}
            Side::Client { due, is_closing } => {
                *is_closing |= due.poll_unpin(context).is_ready();
                if *is_closing {
                    // This fails if the other end has closed, and its reply can still be read.
                    _ = ready!(stream.poll_shutdown(context));
                    *is_closing = false;
                }
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
