//! Runs a call on the node that serves it, or tells the client to look for that node.

use bytes::Bytes;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::ApiKey;
use lowwater_broker::{Route, Venue};

use super::relay::{self, untried};
use crate::Context;
use crate::error::Fault;
use crate::reply::Reply;
use crate::request::{Answer, Handle, Refuse};

/// How a call reaches the node that serves it.
#[derive(Clone, Copy)]
pub(crate) enum Dispatch {
    /// The one that gets it, for the partitions that it leads if the call is about records.
    AnyNode,
    /// The coordinator, which the client must find.
    AtCoordinator(Refuse),
    /// The coordinator, to which any node passes it on.
    Relayed(Refuse),
}

impl Dispatch {
    /// Runs a call here, passes it on, or refuses it.
    pub(crate) fn start(self, key: ApiKey, handle: Handle, cx: Context, body: Bytes) -> Answer {
        match self {
            Self::AnyNode => handle(cx, body),
            Self::AtCoordinator(refuse) => match cx.broker.coordinating() {
                Some(broker) => handle(Context { broker, ..cx }, body),
                None => Box::pin(std::future::ready(
                    refuse(&cx, body, why_not_here(&cx).into()).map(Some),
                )),
            },
            Self::Relayed(refuse) => Box::pin(change(Some(key), handle, refuse, cx, body)),
        }
    }
}

fn why_not_here(cx: &Context) -> ResponseError {
    let nodes = cx.broker.nodes();
    match nodes.coordinator_id() == Some(nodes.id()) {
        true => ResponseError::CoordinatorLoadInProgress,
        false => ResponseError::NotCoordinator,
    }
}

/// Has the coordinator make a change. `relay_as` is `None` if it has been passed on once already.
pub(crate) async fn change(
    relay_as: Option<ApiKey>,
    handle: Handle,
    refuse: Refuse,
    cx: Context,
    body: Bytes,
) -> Result<Option<Reply>, Fault> {
    let failure = match (cx.broker.route(Venue::Coordinator, || None).await, relay_as) {
        (Ok(Route::Here), _) => return handle(cx, body).await,
        (Ok(Route::HereAs(broker)), _) => return handle(Context { broker, ..cx }, body).await,
        (Ok(Route::At(node)), Some(key)) => match relay::ask(&cx, node, key, &body).await {
            Ok(reply) => return Ok(Some(reply)),
            Err(failure) => failure,
        },
        (Ok(Route::At(_)), None) => untried("another node coordinates now; try again"),
        (Err(error), _) => untried(error),
    };
    refuse(&cx, body, failure).map(Some)
}
