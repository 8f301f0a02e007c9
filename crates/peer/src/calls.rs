//! The dialer's side of one connection: the calls that wait on it, and the watch for silence.
//!
//! - A call that was sent keeps its slot until it is answered, even if its caller has left.
//! - One whose caller leaves while it is still queued is never sent.
//! - Only bytes received show that the peer lives, since the kernel takes writes for a dead one.
//!   The acceptor reports the progress of a long write with pongs.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::AsyncRead;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{Instant, sleep};

use crate::frame::{Header, Kind, MAX_CALLS, Reader, violation};
use crate::handshake::printable;
use crate::outbox::{Outbox, Writer, total_bytes};
use crate::{CallError, Stream};

const TICK: Duration = Duration::from_millis(250);
const PING_AFTER: Duration = Duration::from_millis(500);
pub const SILENCE_LIMIT: Duration = Duration::from_secs(2);

pub struct Calls {
    outbox: Outbox,
    slots: Arc<Semaphore>,
    state: Mutex<State>,
    has_heard: AtomicBool,
    /// Wakes the watch for silence, which sets no timer while nothing is pending.
    busy: Notify,
}

#[derive(Default)]
struct State {
    next_id: u64,
    pending: BTreeMap<u64, Pending>,
    /// What new calls fail with, and from when they should dial again instead.
    ended: Option<(CallError, Instant)>,
}

struct Pending {
    caller: oneshot::Sender<Result<Bytes, CallError>>,
    _slot: OwnedSemaphorePermit,
}

impl Calls {
    /// Calls may be made at once. They wait for `run` or `end`.
    pub fn new() -> (Self, Writer) {
        let (outbox, writer) = Outbox::new();
        let calls = Self {
            outbox,
            slots: Arc::new(Semaphore::new(MAX_CALLS)),
            state: Mutex::default(),
            has_heard: AtomicBool::new(false),
            busy: Notify::new(),
        };
        (calls, writer)
    }

    pub async fn call(&self, pieces: Vec<Bytes>) -> Result<Bytes, CallError> {
        let slot = self.slots.clone().acquire_owned().await;
        let room = self.outbox.reserve(total_bytes(&pieces)).await;
        let (caller, answer) = oneshot::channel();
        let (id, room, was_idle) = {
            let mut state = self.state.lock();
            if let Some((error, _)) = &state.ended {
                return Err(error.clone());
            }
            let (slot, room) = slot.ok().zip(room).expect("both are closed only after the end");
            let id = state.next_id;
            state.next_id += 1;
            state.pending.insert(id, Pending { caller, _slot: slot });
            (id, room, state.pending.len() == 1)
        };
        self.outbox.push(room, Kind::Request, id, pieces);
        if was_idle {
            self.busy.notify_one();
        }
        answer.await.expect("a call that has a caller is answered before it is forgotten")
    }

    /// Fails the pending calls with `error`, and new ones for `pause`. It must come before the
    /// `Writer` is dropped. Only the first end counts.
    pub fn end(&self, error: CallError, pause: Duration) {
        let unsent = match error.clone() {
            CallError::Lost(reason) => CallError::Unreachable(reason),
            other => other,
        };
        let pending = {
            let mut state = self.state.lock();
            state.ended.get_or_insert((unsent, Instant::now() + pause));
            std::mem::take(&mut state.pending)
        };
        self.slots.close();
        for call in pending.into_values() {
            _ = call.caller.send(Err(error.clone()));
        }
    }

    /// Whether it has ended, and its pause is over.
    pub fn is_spent(&self) -> bool {
        self.state.lock().ended.as_ref().is_some_and(|(_, until)| Instant::now() >= *until)
    }

    /// Carries calls until the connection fails.
    pub async fn run(&self, stream: Stream, writer: &mut Writer, address: &str) -> io::Error {
        let (source, sink) = tokio::io::split(stream);
        let Err(error) = tokio::select! {
            outcome = self.read_answers(source, address) => outcome,
            outcome = writer.run(sink, |header| self.is_wanted(header)) => outcome,
            outcome = self.watch_for_silence() => outcome,
        };
        error
    }

    fn is_wanted(&self, header: Header) -> bool {
        if header.kind != Kind::Request {
            return true;
        }
        let pending = &mut self.state.lock().pending;
        if pending.get(&header.id).is_none_or(|call| call.caller.is_closed()) {
            pending.remove(&header.id);
            return false;
        }
        true
    }

    async fn read_answers(
        &self,
        source: impl AsyncRead + Unpin,
        address: &str,
    ) -> io::Result<Infallible> {
        let mut reader = Reader::new(source);
        loop {
            let (header, body) = reader.next(|_| self.has_heard.store(true, Relaxed)).await?;
            let answer = match header.kind {
                Kind::Pong => continue,
                Kind::Reply => Ok(body),
                Kind::Failure => Err(CallError::Lost(format!("{address}: {}", printable(&body)))),
                kind => return Err(violation(format!("a {kind:?} to the side that dialed"))),
            };
            let call = self.state.lock().pending.remove(&header.id);
            let call = call.ok_or_else(|| violation("an answer to no call".into()))?;
            _ = call.caller.send(answer);
        }
    }

    /// Counts ticks rather than time, so that a pause of this process is not blamed on the peer.
    async fn watch_for_silence(&self) -> io::Result<Infallible> {
        let mut silence = Duration::ZERO;
        while silence < SILENCE_LIMIT {
            while self.state.lock().pending.is_empty() {
                self.busy.notified().await;
                self.has_heard.store(false, Relaxed);
                silence = Duration::ZERO;
            }
            sleep(TICK).await;
            let has_heard = self.has_heard.swap(false, Relaxed);
            silence = if has_heard { Duration::ZERO } else { silence + TICK };
            if silence >= PING_AFTER {
                self.outbox.signal(Kind::Ping);
            }
        }
        Err(io::Error::new(ErrorKind::TimedOut, format!("it was silent for {SILENCE_LIMIT:?}")))
    }
}
