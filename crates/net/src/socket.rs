//! A connection that gives up on a client that stops reading, and closes without losing the last reply.
//!
//! Under TLS, what is written may wait in a buffer until it is flushed.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::server::TlsStream;

use crate::Tls;

const LINGER_SILENCE: Duration = Duration::from_secs(2);
const LINGER_TOTAL: Duration = Duration::from_secs(30);

enum Stream {
    Plain(TcpStream),
    Tls(Box<TlsStream<TcpStream>>),
}

pub struct Socket {
    stream: Stream,
    stall_timeout: Duration,
    /// Runs only while a write is blocked, so a client that keeps up costs no timer.
    stalled: Option<Pin<Box<Sleep>>>,
}

impl Socket {
    /// Gives `None` if a handshake was due and failed. A client that did not even try one has then
    /// been sent `not_tls`.
    pub async fn open(
        stream: TcpStream,
        tls: Option<&Tls>,
        not_tls: &[u8],
        stall_timeout: Duration,
    ) -> Option<Self> {
        // This fails only if the peer has gone, which the first read reports.
        let _ = stream.set_nodelay(true);
        let Some(tls) = tls else { return Some(Self::plain(stream, stall_timeout)) };
        // Boxed, or every connection's task would have room for a handshake.
        let stream = Box::pin(tls.accept(stream, not_tls)).await?;
        Some(Self { stream: Stream::Tls(Box::new(stream)), stall_timeout, stalled: None })
    }

    pub(crate) fn plain(stream: TcpStream, stall_timeout: Duration) -> Self {
        Self { stream: Stream::Plain(stream), stall_timeout, stalled: None }
    }

    /// Sends `last_words`, if there are any, and closes so that they arrive.
    pub async fn part_with(mut self, last_words: &[u8]) {
        if !last_words.is_empty()
            && self.write_all(last_words).await.is_ok()
            && self.shutdown().await.is_ok()
        {
            self.linger().await;
        }
    }

    /// Discards what the client is still sending. To close with input unread would reset the
    /// connection, and a client that was refused in mid-upload would never see why.
    pub async fn linger(self) {
        let mut stream = match self.stream {
            Stream::Plain(stream) => stream,
            Stream::Tls(stream) => stream.into_inner().0,
        };
        let mut scrap = vec![0; 16 << 10];
        let drain = async {
            while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, stream.read(&mut scrap)).await {}
        };
        let _ = timeout(LINGER_TOTAL, drain).await;
    }

    fn unless_stalled<T>(
        &mut self,
        context: &mut Context<'_>,
        written: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if written.is_ready() {
            self.stalled = None;
            return written;
        }
        let stalled = self.stalled.get_or_insert_with(|| Box::pin(sleep(self.stall_timeout)));
        ready!(stalled.as_mut().poll(context));
        Poll::Ready(Err(io::Error::new(ErrorKind::TimedOut, "the client stopped reading")))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match &mut self.stream {
            Stream::Plain(stream) => Pin::new(stream).poll_read(context, buffer),
            Stream::Tls(stream) => match ready!(Pin::new(stream).poll_read(context, buffer)) {
                // Many clients leave without TLS's goodbye. Requests state their lengths, so one
                // that was cut short is still noticed.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
                outcome => Poll::Ready(outcome),
            },
        }
    }
}

/// Calls a method of `AsyncWrite` on either kind of stream, under the stall timeout.
macro_rules! write_side {
    ($socket:ident.$method:ident($context:ident $(, $argument:ident)?)) => {{
        let outcome = match &mut $socket.stream {
            Stream::Plain(stream) => Pin::new(stream).$method($context $(, $argument)?),
            Stream::Tls(stream) => Pin::new(stream).$method($context $(, $argument)?),
        };
        $socket.unless_stalled($context, outcome)
    }};
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        write_side!(self.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        write_side!(self.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        write_side!(self.poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        write_side!(self.poll_shutdown(context))
    }
}
