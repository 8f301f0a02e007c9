//! Passes a request to the coordinator, on a stream of its own between the two nodes.
//!
//! ```text
//! request  u32 length, i16 key, i16 version, u128 account, u16 length and the user's name,
//!          and the request from its client id on
//! reply    u32 length, u8 whether its header is flexible, and its body
//! ```
//!
//! The name is empty if the client did not have to sign in.

use std::io;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::ApiKey;
use lowwater_broker::Charge;
use lowwater_cluster::NodeId;
use lowwater_peer::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use crate::Context;
use crate::error::{Failure, Fault};
use crate::reply::{Pieces, Reply};

/// The number under which nodes open streams for Kafka.
pub(crate) const SERVICE: u8 = 2;
/// Room for what goes in front of the largest request.
const HEAD_BYTES: usize = 4 << 10;
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// For a change that no node has begun. Admin clients send it again by themselves.
pub(crate) fn untried(why: impl ToString) -> Failure {
    Failure::new(ResponseError::NotController, why.to_string())
}

async fn write_frame(stream: &mut Stream, head: &[u8], body: impl Buf) -> io::Result<()> {
    let length = u32::try_from(head.len() + body.remaining()).map_err(io::Error::other)?;
    let front = [&length.to_be_bytes(), head].concat();
    stream.write_all_buf(&mut Buf::chain(&front[..], body)).await?;
    stream.flush().await
}

async fn read_frame(cx: &Context, stream: &mut Stream) -> Result<(Bytes, Charge), Fault> {
    let (claimed, limits) = (stream.read_i32().await?, &cx.options.limits);
    let most = limits.request_bytes.saturating_add(HEAD_BYTES);
    let size = usize::try_from(claimed).ok().filter(|size| (1..=most).contains(size));
    let (size, mut charge) = (size.ok_or(Fault::Size { claimed, most })?, Charge::default());
    cx.broker.budget().grow(&mut charge, size, limits.budget_wait).await?;
    let mut bytes = vec![0; size];
    stream.read_exact(&mut bytes).await?;
    Ok((bytes.into(), charge))
}

async fn exchange(
    cx: &Context,
    mut stream: Stream,
    key: ApiKey,
    body: &[u8],
) -> Result<Reply, Fault> {
    let (name, mut head) = (cx.broker.user().name().unwrap_or_default(), Vec::new());
    head.put_i16(key as i16);
    head.put_i16(cx.version);
    head.put_u128(cx.broker.user().account_id());
    head.put_u16(name.len() as u16);
    head.put_slice(name.as_bytes());
    head.put_i16(-1); // No client id.
    if key.request_header_version(cx.version) >= 2 {
        head.put_u8(0); // No tagged fields.
    }
    write_frame(&mut stream, &head, body).await?;
    let (mut frame, _charge) = read_frame(cx, &mut stream).await?;
    let mut reply = Reply { is_flexible: frame.get_u8() != 0, body: Pieces::default() };
    reply.body.push(frame);
    Ok(reply)
}

/// Streams have no pings, so this is what ends the wait for a node that has fallen silent.
async fn while_coordinating<T>(
    cx: &Context,
    node: NodeId,
    work: impl Future<Output = T>,
) -> Option<T> {
    let deposed = async {
        while cx.broker.nodes().coordinator_id() == Some(node) {
            sleep(LOOK_EVERY).await;
        }
    };
    tokio::select! {
        biased;
        done = work => Some(done),
        () = deposed => None,
    }
}

/// Has the coordinator answer a request, as the same user.
pub(super) async fn ask(
    cx: &Context,
    node: NodeId,
    key: ApiKey,
    body: &[u8],
) -> Result<Reply, Failure> {
    let opened = while_coordinating(cx, node, cx.operator.nodes().open_stream(node, SERVICE)).await;
    let stream = opened
        .ok_or_else(|| untried(format!("node {node} no longer coordinates; try again")))?
        .map_err(untried)?;
    let why = match while_coordinating(cx, node, exchange(cx, stream, key, body)).await {
        Some(Ok(reply)) => return Ok(reply),
        Some(Err(fault)) => fault.to_string(),
        None => "it no longer coordinates".into(),
    };
    let message = format!(
        "node {node} did not answer ({why}), and may have made the change; check, and try again"
    );
    Err(Failure::new(ResponseError::RequestTimedOut, message))
}

fn parse(mut frame: Bytes) -> Option<Relayed> {
    let (key, version) = (frame.try_get_i16().ok()?, frame.try_get_i16().ok()?);
    let (account, length) = (frame.try_get_u128().ok()?, usize::from(frame.try_get_u16().ok()?));
    let name = (length <= frame.len()).then(|| frame.split_to(length))?;
    let name = String::from_utf8(name.into()).ok()?;
    Some(Relayed { key, version, user: (!name.is_empty()).then_some((name, account)), rest: frame })
}

/// A request that another node has passed on.
pub(crate) struct Relayed {
    pub(crate) key: i16,
    pub(crate) version: i16,
    /// Its user's name and account. `None` if the client did not have to sign in.
    pub(crate) user: Option<(String, u128)>,
    /// From its client id on.
    pub(crate) rest: Bytes,
}

pub(crate) async fn read_request(
    cx: &Context,
    stream: &mut Stream,
) -> Result<(Relayed, Charge), Fault> {
    let arrived = timeout(cx.options.limits.stall_timeout, read_frame(cx, stream)).await;
    let (frame, charge) = arrived.map_err(|_| Fault::Stalled)??;
    Ok((parse(frame).ok_or_else(|| Fault::Malformed("its head is cut short".into()))?, charge))
}

pub(crate) async fn write_reply(stream: &mut Stream, reply: Option<Reply>) -> io::Result<()> {
    if let Some(Reply { is_flexible, body }) = reply {
        write_frame(stream, &[is_flexible.into()], body).await?;
    }
    stream.shutdown().await
}
