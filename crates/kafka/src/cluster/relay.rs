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
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::ApiKey;
use lowwater_broker::{Broker, Charge, NodeId, PeerStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{Venue, change, untried};
use crate::calls::{self, Call, Handler};
use crate::context::Node;
use crate::error::{Failure, Fault};
use crate::reply::{Pieces, Reply};
use crate::server::FaultLog;
use crate::{Context, Options, guard};

const SERVICE: u8 = 2;
/// More wait in the cluster's backlog of streams.
const SERVED_AT_ONCE: usize = 256;
/// Room for what goes in front of the largest request.
const HEAD_BYTES: usize = 4 << 10;
const LOOK_EVERY: Duration = Duration::from_millis(100);

async fn write_frame(stream: &mut PeerStream, head: &[u8], body: impl Buf) -> io::Result<()> {
    let length = u32::try_from(head.len() + body.remaining()).map_err(io::Error::other)?;
    let front = [&length.to_be_bytes(), head].concat();
    stream.write_all_buf(&mut Buf::chain(&front[..], body)).await?;
    stream.flush().await
}

async fn read_frame(cx: &Context, stream: &mut PeerStream) -> Result<(Bytes, Charge), Fault> {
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
    mut stream: PeerStream,
    key: ApiKey,
    body: &[u8],
) -> Result<Reply, Fault> {
    let (name, mut head) = (cx.broker.user_name().unwrap_or_default(), Vec::new());
    head.put_i16(key as i16);
    head.put_i16(cx.version);
    head.put_u128(cx.broker.account_id());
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
        while cx.broker.coordinator_id() == Some(node) {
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
    let opened = while_coordinating(cx, node, cx.operator.open_peer_stream(node, SERVICE)).await;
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

/// The key, the version, the account and the user's name.
fn parse_head(frame: &mut Bytes) -> Option<(i16, i16, u128, String)> {
    let (key, version) = (frame.try_get_i16().ok()?, frame.try_get_i16().ok()?);
    let (account, length) = (frame.try_get_u128().ok()?, usize::from(frame.try_get_u16().ok()?));
    let name = (length <= frame.len()).then(|| frame.split_to(length))?;
    Some((key, version, account, String::from_utf8(name.into()).ok()?))
}

async fn answer(cx: Context, mut stream: PeerStream) -> Result<(), Fault> {
    let arrived = timeout(cx.options.limits.stall_timeout, read_frame(&cx, &mut stream)).await;
    let (mut frame, _charge) = arrived.map_err(|_| Fault::Stalled)??;
    let (key, version, account, name) =
        parse_head(&mut frame).ok_or_else(|| Fault::Malformed("its head is cut short".into()))?;
    let Some(&Call { key, venue: Venue::Relayed(refuse), handler: Handler::Alone(handle), .. }) =
        calls::find(key, version)
    else {
        return Err(Fault::Unsupported { key, version });
    };
    let (body, cx) = (guard::check(key, version, &frame)?.body, Context { version, ..cx });
    let user = match name.as_str() {
        "" => Ok(cx.operator.anonymous()),
        name => cx.operator.act_as(name, account),
    };
    let reply = match user {
        Ok(broker) => change(None, handle, refuse, Context { broker, ..cx }, body).await?,
        // By the next try, either this node has heard of the user, or the other of its deletion.
        Err(_) => Some(refuse(&cx, body, untried("the coordinator does not know this user"))?),
    };
    if let Some(Reply { is_flexible, body }) = reply {
        write_frame(&mut stream, &[is_flexible.into()], body).await?;
    }
    Ok(stream.shutdown().await?)
}

/// Answers what other nodes pass on, until it is dropped. Returns at once on a lone broker.
pub(crate) async fn serve_relayed(broker: Broker, options: Arc<Options>) {
    let Some(mut streams) = broker.accept_peer_streams(SERVICE) else { return };
    // None of the calls that are passed on looks at an address.
    let node = Node { id: Node::id_of(&broker), host: Default::default(), port: -1 };
    let cx = Context::new(&broker, options, ([0; 4], 0).into(), node);
    let (mut answering, faults) = (JoinSet::new(), Arc::new(FaultLog::default()));
    while let Some(stream) = streams.recv().await {
        while answering.try_join_next().is_some() {}
        if answering.len() >= SERVED_AT_ONCE {
            answering.join_next().await;
        }
        let (answered, faults) = (answer(cx.clone(), stream), faults.clone());
        answering.spawn(async move {
            if let Err(fault) = answered.await
                && let Some(count) = faults.admit(&fault)
            {
                tracing::info!(count, "a Kafka request from another node went unanswered: {fault}");
            }
        });
    }
}
