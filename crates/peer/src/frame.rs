//! What a connection for calls carries after its handshake, and the reading of it.
//!
//! ```text
//! kind 1 │ call id 8 │ length 4 │ body          (big-endian; sizes in bytes)
//!
//! from the dialer     1 request     4 ping
//! from the acceptor   2 reply       5 pong      3 failure: there will be no reply, and why
//! ```
//!
//! - A request gets one reply or one failure, with its id, in any order.
//! - A frame that breaks a rule ends the connection.

use std::io::{self, ErrorKind};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, BufReader};

/// The longest request or reply.
pub const MAX_MESSAGE_BYTES: usize = 192 << 20;
/// Requests without an answer, on one connection. The dialer keeps to it, so the acceptor need
/// not stop reading, and pings get through however long the calls take.
pub(crate) const MAX_CALLS: usize = 8192;

const HEADER_BYTES: usize = 13;
const MAX_FAILURE_BYTES: usize = 1024;
const READ_BUFFER_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Request = 1,
    Reply = 2,
    Failure = 3,
    Ping = 4,
    Pong = 5,
}

#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub kind: Kind,
    pub id: u64,
    pub body_bytes: usize,
}

impl Header {
    pub fn encode(self, into: &mut BytesMut) {
        into.put_u8(self.kind as u8);
        into.put_u64(self.id);
        into.put_u32(self.body_bytes as u32);
    }

    fn decode(bytes: [u8; HEADER_BYTES]) -> io::Result<Self> {
        let mut bytes = &bytes[..];
        let (kind, limit) = match bytes.get_u8() {
            1 => (Kind::Request, MAX_MESSAGE_BYTES),
            2 => (Kind::Reply, MAX_MESSAGE_BYTES),
            3 => (Kind::Failure, MAX_FAILURE_BYTES),
            4 => (Kind::Ping, 0),
            5 => (Kind::Pong, 0),
            kind => return Err(violation(format!("a frame of the unknown kind {kind}"))),
        };
        let (id, body_bytes) = (bytes.get_u64(), bytes.get_u32() as usize);
        if body_bytes > limit {
            let what = format!("a {kind:?} of {body_bytes} bytes, over the limit of {limit}");
            return Err(violation(what));
        }
        Ok(Self { kind, id, body_bytes })
    }
}

/// The error for a peer that sent `what` against the rules.
pub(crate) fn violation(what: String) -> io::Error {
    let message = format!("it sent {what}; check the network, and that both run the same release");
    io::Error::new(ErrorKind::InvalidData, message)
}

pub(crate) struct Reader<R>(BufReader<R>);

impl<R: AsyncRead + Unpin> Reader<R> {
    pub fn new(source: R) -> Self {
        Self(BufReader::with_capacity(READ_BUFFER_BYTES, source))
    }

    /// The next frame. `progress` is told how many bytes came, each time that some do.
    pub async fn next(&mut self, mut progress: impl FnMut(usize)) -> io::Result<(Header, Bytes)> {
        let mut header = [0; HEADER_BYTES];
        self.0.read_exact(&mut header).await?;
        progress(HEADER_BYTES);
        let header = Header::decode(header)?;
        // Its own allocation, since a message that is kept would pin all of a shared one.
        let mut body = Vec::with_capacity(header.body_bytes).limit(header.body_bytes);
        while body.has_remaining_mut() {
            match self.0.read_buf(&mut body).await? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                count => progress(count),
            }
        }
        Ok((header, body.into_inner().into()))
    }
}
