//! A connection whose replies are read in place, so that the load takes little CPU from the broker.

use std::io;

use bytes::Buf;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const FIRST_BUFFER_BYTES: usize = 4 << 10;
/// The buffer doubles up to this size while reads fill it.
const READ_AHEAD_BYTES: usize = 1 << 20;
const MAX_REPLY_BYTES: usize = 64 << 20;

pub struct Wire {
    stream: TcpStream,
    buffer: Vec<u8>,
    /// How much of the buffer has been handed out.
    taken: usize,
}

/// The error for a reply that is not in the protocol.
pub fn garbled() -> io::Error {
    io::Error::other("something else came")
}

/// A number in decimal digits.
pub fn number<T: std::str::FromStr>(digits: &[u8]) -> io::Result<T> {
    str::from_utf8(digits).ok().and_then(|text| text.parse().ok()).ok_or_else(garbled)
}

impl Wire {
    pub async fn dial(address: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self { stream, buffer: Vec::with_capacity(FIRST_BUFFER_BYTES), taken: 0 })
    }

    pub async fn send(&mut self, mut bytes: impl Buf) -> io::Result<()> {
        self.stream.write_all_buf(&mut bytes).await
    }

    /// The next `len` bytes.
    pub async fn take(&mut self, len: usize) -> io::Result<&[u8]> {
        while self.buffer.len() - self.taken < len {
            self.receive(len).await?;
        }
        self.taken += len;
        Ok(&self.buffer[self.taken - len..self.taken])
    }

    /// The next `len` bytes, and passes over the CRLF after them.
    pub async fn take_line_of(&mut self, len: usize) -> io::Result<&[u8]> {
        self.take(len.saturating_add(2)).await?.strip_suffix(b"\r\n").ok_or_else(garbled)
    }

    /// The next line, without its CRLF.
    pub async fn line(&mut self) -> io::Result<&[u8]> {
        loop {
            let unread = &self.buffer[self.taken..];
            match memchr::memchr(b'\n', unread) {
                Some(end) => return self.take_line_of(end.saturating_sub(1)).await,
                None => self.receive(unread.len() + 1).await?,
            }
        }
    }

    /// Reads once, with room for `wanted` unread bytes.
    async fn receive(&mut self, wanted: usize) -> io::Result<()> {
        if wanted > MAX_REPLY_BYTES {
            return Err(garbled());
        }
        let Self { stream, buffer, taken } = self;
        let was_full = buffer.len() == buffer.capacity();
        let room = if was_full { READ_AHEAD_BYTES.min(2 * buffer.len()) } else { 0 };
        buffer.drain(..std::mem::take(taken));
        buffer.reserve(wanted.max(room).saturating_sub(buffer.len()));
        match stream.read_buf(buffer).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }
}
