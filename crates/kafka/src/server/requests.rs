//! Reads one connection's requests and starts them.
//!
//! - A request waits for room in the connection's window before its body is read. A pipelined call
//!   takes a share by its size; any other takes the whole window, and so runs alone.
//! - Memory is reserved and charged by what the client has sent, never by what a length claims.

use std::future::ready;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use futures_util::FutureExt;
use futures_util::future::poll_immediate;
use kafka_protocol::messages::ApiKey;
use lowwater_broker::{Broker, Charge};
use lowwater_net::Stopping;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, Sleep, sleep, timeout};

use super::line::Line;
use super::lists;
use super::replies::Started;
use crate::calls::{self, Call, Handler};
use crate::error::Fault;
use crate::request::Answer;
use crate::{Context, guard};

/// The most bytes under way on one connection. A larger request goes alone.
const WINDOW_BYTES: usize = 32 << 20;
/// The most requests under way on one connection.
const WINDOW_REQUESTS: usize = 1024;
const BUFFER_BYTES: usize = 16 << 10;
/// The most that is reserved for a request because earlier ones were as large.
const MAX_TRUSTED_BYTES: usize = 2 << 20;
/// A request's key, version and correlation id.
pub(super) const HEAD_BYTES: usize = 8;
/// A connection is looked at this often within the idle timeout, which spares each request a timer.
const IDLE_LOOKS: u32 = 8;

/// A request that has arrived.
struct Frame {
    /// `None` for an ApiVersions that is newer than ours.
    call: Option<&'static Call>,
    version: i16,
    correlation_id: i32,
    rest: Bytes,
    permit: OwnedSemaphorePermit,
    charge: Charge,
}

/// About what one element of a request takes once it is decoded and answered.
fn element_bytes(key: ApiKey) -> usize {
    // The reply has every setting of each topic.
    if key == ApiKey::CreateTopics { 8 << 10 } else { 256 }
}

async fn pay(cx: &Context, charge: &mut Charge, bytes: usize) -> Result<(), Fault> {
    Ok(cx.broker.budget().grow(charge, bytes, cx.options.limits.budget_wait).await?)
}

/// A deleted user's connection is closed with no further reply.
///
/// The connection's task looks for the deletion before it serves requests, but another thread may
/// delete the user between the two. The request would then be answered with a refusal.
fn unless_revoked(broker: &Broker, answer: Answer) -> Answer {
    if broker.user().name().is_none() {
        return answer;
    }
    let broker = broker.clone();
    Box::pin(
        answer
            .map(move |reply| if broker.user().is_revoked() { Err(Fault::Revoked) } else { reply }),
    )
}

/// Sets a timer only if the bytes are not there already.
async fn unless_stalled(
    read: impl Future<Output = std::io::Result<usize>>,
    patience: impl FnOnce() -> Duration,
) -> Result<usize, Fault> {
    let mut read = pin!(read);
    match poll_immediate(&mut read).await {
        Some(count) => Ok(count?),
        None => Ok(timeout(patience(), read).await.map_err(|_| Fault::Stalled)??),
    }
}

pub(super) struct Requests<R> {
    input: BufReader<R>,
    cx: Context,
    window: Arc<Semaphore>,
    /// How much this client has shown that it sends. Starting there saves growing each buffer.
    trusted_bytes: usize,
    next_idle_look: Pin<Box<Sleep>>,
}

impl<R: AsyncRead + Unpin> Requests<R> {
    pub(super) fn new(input: R, cx: Context) -> Self {
        let input = BufReader::with_capacity(BUFFER_BYTES, input);
        let window = Arc::new(Semaphore::new(WINDOW_BYTES));
        let next_idle_look = Box::pin(sleep(cx.options.limits.idle_timeout / IDLE_LOOKS));
        Self { input, cx, window, trusted_bytes: BUFFER_BYTES, next_idle_look }
    }

    /// Whether any request is not answered yet.
    pub(super) fn is_busy(&self) -> bool {
        self.window.available_permits() < WINDOW_BYTES
    }

    /// Starts requests until the client leaves or goes idle, or a shutdown begins.
    pub(super) async fn start_all(
        &mut self,
        started: &Line<Started>,
        stopping: &mut Stopping,
    ) -> Result<(), Fault> {
        let mut stop = pin!(stopping.begun());
        while !self.cx.broker.is_stopping() {
            let frame = tokio::select! {
                biased;
                frame = self.next_frame() => frame?,
                () = &mut stop => None,
            };
            let Some(frame) = frame else { break };
            started.give(self.start(frame).await?);
        }
        Ok(())
    }

    async fn start(&mut self, frame: Frame) -> Result<Started, Fault> {
        let Frame { call, version, correlation_id, rest, permit, mut charge } = frame;
        let arrived_at = std::time::Instant::now();
        let answer: Answer = match call {
            None => Box::pin(ready(calls::greet(version).map(Some))),
            Some(call) => {
                let checked = guard::check(call.key, version, &rest)?;
                pay(&self.cx, &mut charge, checked.elements * element_bytes(call.key)).await?;
                let cx = Context { version, client_id: checked.client_id, ..self.cx.clone() };
                match call.handler {
                    Handler::Alone(handle) => {
                        call.dispatch.start(call.key, handle, cx, checked.body)
                    }
                    Handler::List(handle) => {
                        lists::start(call, handle, cx, checked.body, checked.elements)
                    }
                    Handler::Pipelined(queue) => queue(cx, checked.body).await?,
                }
            }
        };
        let answer = unless_revoked(&self.cx.broker, answer);
        let call = call.map_or("ApiVersions", |call| call.name);
        Ok(Started { correlation_id, answer, call, arrived_at, _permit: permit, charge })
    }

    /// Whether another request comes. Time spent on earlier ones does not count as idle.
    async fn has_more(&mut self) -> Result<bool, Fault> {
        let mut idle_looks = 0;
        while idle_looks <= IDLE_LOOKS {
            tokio::select! {
                biased;
                buffered = self.input.fill_buf() => return Ok(!buffered?.is_empty()),
                () = &mut self.next_idle_look => {}
            }
            idle_looks = if self.is_busy() { 0 } else { idle_looks + 1 };
            self.next_idle_look.set(sleep(self.cx.options.limits.idle_timeout / IDLE_LOOKS));
        }
        Ok(false)
    }

    async fn read_array<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let (mut bytes, patience) = ([0; N], self.cx.options.limits.stall_timeout);
        unless_stalled(self.input.read_exact(&mut bytes), || patience).await?;
        Ok(bytes)
    }

    async fn next_frame(&mut self) -> Result<Option<Frame>, Fault> {
        if !self.has_more().await? {
            return Ok(None);
        }
        let claimed = i32::from_be_bytes(self.read_array().await?);
        let most = self.cx.options.limits.request_bytes;
        let size = usize::try_from(claimed).ok().filter(|size| (HEAD_BYTES..=most).contains(size));
        let size = size.ok_or(Fault::Size { claimed, most })?;
        let head = self.read_array::<HEAD_BYTES>().await?;
        let mut head = &head[..];
        let (key, version, correlation_id) = (head.get_i16(), head.get_i16(), head.get_i32());
        let call = calls::find(key, version);
        let wanted = match call.map(|call| call.handler) {
            Some(Handler::Pipelined(_)) => size.clamp(WINDOW_BYTES / WINDOW_REQUESTS, WINDOW_BYTES),
            None if key != ApiKey::ApiVersions as i16 => {
                return Err(Fault::Unsupported { key, version });
            }
            _ => WINDOW_BYTES,
        };
        let Ok(permit) = self.window.clone().acquire_many_owned(wanted as u32).await else {
            return Ok(None);
        };
        let mut charge = Charge::expecting(size);
        let rest = self.read_rest(size - HEAD_BYTES, &mut charge).await?;
        Ok(Some(Frame { call, version, correlation_id, rest, permit, charge }))
    }

    async fn read_rest(&mut self, size: usize, charge: &mut Charge) -> Result<Bytes, Fault> {
        let limits = &self.cx.options.limits;
        let mut deadline = None;
        let mut bytes = Vec::new();
        while bytes.len() < size {
            let missing = size - bytes.len();
            if bytes.len() == bytes.capacity() {
                let more = missing.min(bytes.len().max(self.trusted_bytes));
                pay(&self.cx, charge, more).await?;
                bytes.reserve_exact(more);
            }
            let mut room = (&mut bytes).limit(missing);
            let patience = || {
                let deadline = deadline.get_or_insert(Instant::now() + limits.request_timeout);
                limits.stall_timeout.min(*deadline - Instant::now())
            };
            let arrived = tokio::select! {
                biased;
                arrived = unless_stalled(self.input.read_buf(&mut room), patience) => arrived?,
                () = charge.forfeited() => return Err(Fault::Slow),
            };
            if arrived == 0 {
                return Err(Fault::Io(std::io::ErrorKind::UnexpectedEof.into()));
            }
            charge.note_arrival(arrived);
        }
        self.trusted_bytes = self.trusted_bytes.max(2 * size).min(MAX_TRUSTED_BYTES);
        Ok(bytes.into())
    }
}

#[cfg(test)]
mod tests {
    use lowwater_access::Grant;
    use lowwater_broker::Settings;

    use super::*;
    use crate::context::Node;

    #[tokio::test]
    async fn a_request_that_its_users_deletion_overtakes_gets_no_reply() {
        let (directory, mut settings) = (tempfile::tempdir().unwrap(), Settings::default());
        settings.set_admin_token("the-admin-token");
        let broker = Broker::open(directory.path(), settings).await.unwrap();
        let token = broker.access().create_user("ann", vec![Grant::everything()]).await.unwrap();
        let ann = broker.sign_in(token.reveal()).unwrap();
        let node = Node { id: 1, host: "localhost".into(), port: 1 };
        let cx = Context::new(&ann, Arc::default(), ([127, 0, 0, 1], 1).into(), node);

        // Metadata 0, with no client id and for all topics.
        let input = b"\0\0\0\x0e\0\x03\0\0\0\0\0\x01\0\0\0\0\0\0".repeat(2);
        let mut requests = Requests::new(&input[..], cx);
        for is_overtaken in [false, true] {
            let frame = requests.next_frame().await.unwrap().unwrap();
            let started = requests.start(frame).await.unwrap();
            if is_overtaken {
                broker.access().delete_user("ann").await.unwrap();
            }
            let reply = started.answer.await;
            assert_eq!(matches!(reply, Err(Fault::Revoked)), is_overtaken);
            assert_eq!(reply.is_ok(), !is_overtaken);
        }
        broker.close().await.unwrap();
    }
}
