//! What changes in a cluster: which node serves a call, and what a node that may be behind says.
//!
//! - Records are served by a partition's leader, and groups and transactions by the coordinator.
//!   Other nodes give the code that makes a client look for the right one.
//! - A change to topics is passed on to the coordinator, whichever node gets it.
//! - No node says that something is unknown or out of range until it has caught up.

mod nodes;
mod relay;

use bytes::Bytes;
use futures_util::future::try_join_all;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::ApiKey;
use lowwater_broker::{Coordinator, Error, Scope};

pub(crate) use self::nodes::{Nodes, replication_factor};
pub(crate) use self::relay::serve_relayed;
use crate::Context;
use crate::calls::{Answer, Handle};
use crate::error::{Failure, Fault};
use crate::reply::Reply;

/// Those that run side by side share a round of messages.
const CATCH_UPS_AT_ONCE: usize = 128;

/// Answers a request that this node cannot serve, with the failure wherever its reply has room.
pub(crate) type Refuse = fn(&Context, Bytes, Failure) -> Result<Reply, Fault>;

/// Which node of a cluster serves a call.
#[derive(Clone, Copy)]
pub(crate) enum Venue {
    /// The one that gets it, for the partitions that it leads if the call is about records.
    AnyNode,
    /// The coordinator, which the client must find.
    AtCoordinator(Refuse),
    /// The coordinator, to which any node passes it on.
    Relayed(Refuse),
}

impl Venue {
    /// Runs a call here, passes it on, or refuses it.
    pub(crate) fn start(self, key: ApiKey, handle: Handle, cx: Context, body: Bytes) -> Answer {
        match self {
            Self::AtCoordinator(refuse) if cx.is_in_cluster() => {
                Box::pin(coordinate(handle, refuse, cx, body))
            }
            Self::Relayed(refuse) if cx.is_in_cluster() => {
                Box::pin(change(Some(key), handle, refuse, cx, body))
            }
            _ => handle(cx, body),
        }
    }
}

async fn coordinate(
    handle: Handle,
    refuse: Refuse,
    cx: Context,
    body: Bytes,
) -> Result<Option<Reply>, Fault> {
    let error = match cx.broker.coordinating() {
        Some(broker) => return handle(Context { broker, ..cx }, body).await,
        None if cx.broker.coordinator_id() == cx.broker.node_id() => {
            ResponseError::CoordinatorLoadInProgress
        }
        None => ResponseError::NotCoordinator,
    };
    refuse(&cx, body, error.into()).map(Some)
}

/// Has the coordinator make a change. `relay_as` is `None` if it has been passed on once already.
async fn change(
    relay_as: Option<ApiKey>,
    handle: Handle,
    refuse: Refuse,
    cx: Context,
    body: Bytes,
) -> Result<Option<Reply>, Fault> {
    let failure = match (cx.broker.coordinator().await, relay_as) {
        (Ok(Coordinator::Here(broker)), _) => return handle(Context { broker, ..cx }, body).await,
        (Ok(Coordinator::At(node)), Some(key)) => match relay::ask(&cx, node, key, &body).await {
            Ok(reply) => return Ok(Some(reply)),
            Err(failure) => failure,
        },
        (Ok(Coordinator::At(_)), None) => untried("another node coordinates now; try again"),
        (Err(error), _) => untried(error),
    };
    refuse(&cx, body, failure).map(Some)
}

/// For a change that no node has begun. Admin clients send it again by themselves.
fn untried(why: impl ToString) -> Failure {
    Failure::new(ResponseError::NotController, why.to_string())
}

/// Catches up on each scope, and gives up at the first failure. Free on a lone broker.
pub(crate) async fn catch_up(cx: &Context, scopes: Vec<Scope<'_>>) -> Result<(), Error> {
    if cx.is_in_cluster() {
        for scopes in scopes.chunks(CATCH_UPS_AT_ONCE) {
            try_join_all(scopes.iter().map(|scope| cx.broker.catch_up(*scope))).await?;
        }
    }
    Ok(())
}

/// Whether a node could give this code only because it is behind.
pub(crate) fn is_doubtful(code: i16) -> bool {
    use ResponseError as Kafka;
    [Kafka::UnknownTopicOrPartition, Kafka::UnknownTopicId, Kafka::OffsetOutOfRange]
        .iter()
        .any(|error| error.code() == code)
}
