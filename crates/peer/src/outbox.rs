//! The frames that wait to be written to one connection, and the writing of them.
//!
//! - A frame is queued whole or not at all, so a sender that is cancelled leaves no half of one.
//! - All that queued up during one write shares the next.

use std::convert::Infallible;
use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::frame::{Header, Kind, MAX_CALLS};

/// A message that is larger waits until it has the queue to itself.
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// What a frame counts as besides its body, so that empty ones are bounded too.
const FRAME_COST_BYTES: usize = 256;
/// A shorter piece is cheaper to copy than to hand to the kernel by itself.
const COPY_BELOW_BYTES: usize = 512;
const SCRATCH_BYTES: usize = 16 << 10;

/// A place in the queue, which is given back once its frame has been written.
pub struct Room {
    _bytes: OwnedSemaphorePermit,
}

struct Frame {
    header: Header,
    pieces: Vec<Bytes>,
    _room: Room,
}

pub struct Outbox {
    frames: mpsc::UnboundedSender<Frame>,
    free_bytes: Arc<Semaphore>,
}

/// The other end of an [`Outbox`]. Dropping it turns away those who wait for room.
pub struct Writer {
    frames: mpsc::UnboundedReceiver<Frame>,
    free_bytes: Arc<Semaphore>,
}

pub fn total_bytes(pieces: &[Bytes]) -> usize {
    pieces.iter().fold(0, |sum, piece| sum.saturating_add(piece.len()))
}

impl Outbox {
    pub fn new() -> (Self, Writer) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let free_bytes = Arc::new(Semaphore::new(MAX_QUEUED_BYTES));
        let writer = Writer { frames: receiver, free_bytes: free_bytes.clone() };
        (Self { frames: sender, free_bytes }, writer)
    }

    /// Waits its turn for room. Gives `None` if the connection has ended.
    pub async fn reserve(&self, body_bytes: usize) -> Option<Room> {
        let cost = (body_bytes + FRAME_COST_BYTES).min(MAX_QUEUED_BYTES) as u32;
        let bytes = self.free_bytes.clone().acquire_many_owned(cost).await.ok()?;
        Some(Room { _bytes: bytes })
    }

    pub fn push(&self, room: Room, kind: Kind, id: u64, pieces: Vec<Bytes>) {
        let header = Header { kind, id, body_bytes: total_bytes(&pieces) };
        _ = self.frames.send(Frame { header, pieces, _room: room });
    }

    /// Queues a ping or a pong, unless the queue is full: then the peer has plenty to read.
    pub fn signal(&self, kind: Kind) {
        if let Ok(bytes) = self.free_bytes.clone().try_acquire_many_owned(FRAME_COST_BYTES as u32) {
            self.push(Room { _bytes: bytes }, kind, 0, Vec::new());
        }
    }
}

impl Writer {
    /// Writes until that fails. `is_wanted` is asked about each frame just before it would go.
    pub async fn run(
        &mut self,
        mut sink: impl AsyncWrite + Unpin,
        mut is_wanted: impl FnMut(Header) -> bool,
    ) -> io::Result<Infallible> {
        let (mut frames, mut chunks) = (Vec::new(), Vec::new());
        let mut scratch = BytesMut::with_capacity(SCRATCH_BYTES);
        while self.frames.recv_many(&mut frames, MAX_CALLS).await > 0 {
            for frame in frames.iter_mut().filter(|frame| is_wanted(frame.header)) {
                frame.header.encode(&mut scratch);
                for piece in frame.pieces.drain(..) {
                    if piece.len() < COPY_BELOW_BYTES {
                        scratch.extend_from_slice(&piece);
                    } else {
                        chunks.extend([scratch.split().freeze(), piece]);
                    }
                }
            }
            chunks.push(scratch.split().freeze());
            write_all(&mut sink, &chunks).await?;
            chunks.clear();
            frames.clear();
        }
        Err(ErrorKind::BrokenPipe.into())
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.free_bytes.close();
    }
}

async fn write_all(sink: &mut (impl AsyncWrite + Unpin), chunks: &[Bytes]) -> io::Result<()> {
    let filled = chunks.iter().filter(|chunk| !chunk.is_empty());
    let mut slices: Vec<_> = filled.map(|chunk| IoSlice::new(chunk)).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match sink.write_vectored(rest).await? {
            0 => return Err(ErrorKind::WriteZero.into()),
            count => IoSlice::advance_slices(&mut rest, count),
        }
    }
    sink.flush().await
}
