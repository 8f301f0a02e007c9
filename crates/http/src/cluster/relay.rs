//! Forwards one request to the coordinator. Both bodies are streamed, so neither is kept here.
//!
//! Nothing pings on a stream. What ends the wait for a node that is paused or cut off is that it
//! no longer counts as the coordinator.

use std::future::pending;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::BoxError;
use axum::body::Body;
use axum::extract::Request;
use axum::http::header::CONTENT_LENGTH;
use axum::http::{HeaderMap, StatusCode, Version};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Fuse};
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use lowwater_broker::Broker;
use lowwater_cluster::NodeId;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::pool::{Connection, Pool, connect};

use crate::half_close::HalfClose;
use crate::problem::Problem;
use crate::request::cut_short;

const LOOK_EVERY: Duration = Duration::from_millis(200);
/// At a shutdown: time for a write to be answered, after which what is left is a long poll.
const LAST_WAIT: Duration = Duration::from_millis(800);
/// These are about one connection, and not about the request or the reply.
const HOP_HEADERS: [&str; 7] =
    ["connection", "keep-alive", "transfer-encoding", "te", "trailer", "upgrade", "expect"];

/// A request of which nothing has left this node.
pub(super) struct Unsent {
    pub request: Box<Request>,
    pub problem: Problem,
}

/// Resolves when there is no more use in waiting for `node`.
async fn lost(broker: Broker, pool: Arc<Pool>, node: NodeId) -> Problem {
    loop {
        sleep(LOOK_EVERY).await;
        if broker.is_stopping() {
            sleep(LAST_WAIT).await;
            let detail = format!(
                "this node is shutting down, and no longer waits for node {node}, which may yet \
                 carry out the request; try again at another node"
            );
            return Problem::new(StatusCode::SERVICE_UNAVAILABLE, "stopped", detail);
        } else if broker.nodes().coordinator_id() != Some(node) {
            pool.clear();
            return Problem::unavailable(format!(
                "node {node} stopped coordinating or went out of reach before it answered"
            ));
        }
    }
}

fn drop_hop_headers(headers: &mut HeaderMap) {
    for name in HOP_HEADERS {
        headers.remove(name);
    }
}

/// Resolves when the client sends no more, and all that it did send has been taken from `request`.
fn client_is_done(request: &mut Request) -> Fuse<BoxFuture<'static, ()>> {
    let (held, dropped) = oneshot::channel::<()>();
    let body = std::mem::take(request.body_mut()).map_err(move |error| {
        let _until_the_body_is_dropped = &held;
        error
    });
    *request.body_mut() = Body::new(body);
    let half_close = HalfClose::of(request.extensions());
    dropped.then(|_| half_close.raised()).boxed().fuse()
}

pub(super) async fn forward(
    broker: &Broker,
    pool: &Arc<Pool>,
    node: NodeId,
    mut request: Request,
) -> Result<Response, Unsent> {
    *request.version_mut() = Version::HTTP_11;
    drop_hop_headers(request.headers_mut());
    let has_body = !request.body().is_end_stream();
    let mut lost = lost(broker.clone(), pool.clone(), node).boxed().fuse();
    let mut done = client_is_done(&mut request);
    let unsent = |request, problem| Err(Unsent { request: Box::new(request), problem });
    let (connection, mut reply) = loop {
        let pooled = pool.take(node);
        let is_new = pooled.is_none();
        let connected = match pooled {
            Some(connection) => Ok(connection),
            None => tokio::select! {
                connected = connect(broker, node) => connected,
                problem = &mut lost => Err(problem),
            },
        };
        let mut connection = match connected {
            Ok(connection) => connection,
            Err(problem) => return unsent(request, problem),
        };
        let pass_on = async {
            (&mut done).await;
            connection.half_close.raise();
            pending().await
        };
        let sent = tokio::select! {
            biased;
            sent = connection.sender.try_send_request(request) => sent,
            problem = &mut lost => return Ok(problem.into_response()),
            never = pass_on => never,
        };
        let mut failure = match sent {
            Ok(reply) => break (connection, reply),
            Err(failure) => failure,
        };
        let (kept, error) = (failure.take_message(), failure.into_error());
        let broken = || {
            Problem::unavailable(format!("node {node} coordinates, and did not answer: {error}"))
        };
        match kept {
            Some(kept) if is_new => return unsent(kept, broken()),
            Some(kept) => request = kept,
            // It is the client's body that failed.
            None if error.is_user() => return Ok(cut_short().into_response()),
            None => return Ok(broken().into_response()),
        }
    };
    drop_hop_headers(reply.headers_mut());
    // Other refusals may leave the body unread, and the other end then closes without a word.
    let is_reusable = !has_body || matches!(reply.status().as_u16(), ..400 | 409 | 412);
    let loan = is_reusable.then(|| (pool.clone(), node, connection));
    let has_length = reply.headers().contains_key(CONTENT_LENGTH);
    Ok(reply.map(|body| Body::new(Relayed { body, has_length, lost, done, loan })))
}

/// The body of the coordinator's reply.
struct Relayed {
    body: Incoming,
    /// The body of a reply to HEAD is empty, which says nothing of the length that GET would have.
    has_length: bool,
    lost: Fuse<BoxFuture<'static, Problem>>,
    done: Fuse<BoxFuture<'static, ()>>,
    loan: Option<(Arc<Pool>, NodeId, Connection)>,
}

impl HttpBody for Relayed {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(context) {
            return Poll::Ready(frame.map(|frame| Ok(frame?)));
        }
        if self.done.poll_unpin(context).is_ready()
            && let Some((.., connection)) = &self.loan
        {
            connection.half_close.raise();
        }
        // The status has gone out, so all that is left is to break off.
        let problem = ready!(self.lost.poll_unpin(context));
        Poll::Ready(Some(Err(problem.code().into())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        if self.has_length { self.body.size_hint() } else { SizeHint::default() }
    }
}

impl Drop for Relayed {
    fn drop(&mut self) {
        if let Some((pool, node, connection)) = self.loan.take() {
            pool.give_back(node, connection);
        }
    }
}
