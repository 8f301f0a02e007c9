//! FindCoordinator. One node coordinates every group and every transaction.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::find_coordinator_response::Coordinator;
use kafka_protocol::messages::{FindCoordinatorRequest, FindCoordinatorResponse};
use lowwater_access::Resource;
use lowwater_broker::Venue;

use crate::Context;
use crate::cluster::Nodes;
use crate::error::Failure;

const GROUP: i8 = 0;
const TRANSACTION: i8 = 1;

fn check(cx: &Context, key_type: i8, key: &str) -> Result<(), Failure> {
    match key_type {
        GROUP => Ok(cx.broker.user().authorize(None, Resource::Group, key)?),
        // Who may use an id depends on who has it, which InitProducerId finds out.
        TRANSACTION => Ok(()),
        _ => {
            let why = "key_type must be 0 (group) or 1 (transaction)";
            Err(Failure::new(ResponseError::InvalidRequest, why))
        }
    }
}

pub(crate) async fn find_coordinator(
    cx: &Context,
    request: FindCoordinatorRequest,
) -> FindCoordinatorResponse {
    // This waits out an election. After three refusals in a row, librdkafka stops looking for the
    // group of a transaction until one of its connections opens or closes.
    if cx.broker.nodes().coordinator_id().is_none() {
        _ = cx.broker.route(Venue::Coordinator, || None).await;
    }
    let nodes = Nodes::of(cx);
    let vacant = || {
        let why = "the cluster has no coordinator that this node can reach; try again shortly";
        Failure::new(ResponseError::CoordinatorNotAvailable, why)
    };
    let coordinator = nodes.coordinator().ok_or_else(vacant);
    let find = |key: &str| match check(cx, request.key_type, key).and(coordinator.clone()) {
        Ok(node) => Coordinator::default()
            .with_node_id(node.id.into())
            .with_host(node.host.clone())
            .with_port(node.port)
            .with_error_message(None),
        Err(failure) => Coordinator::default()
            .with_node_id((-1).into())
            .with_port(-1)
            .with_error_code(failure.code)
            .with_error_message(failure.message),
    };
    if cx.version >= 4 {
        let each = request.coordinator_keys.iter().map(|key| find(key).with_key(key.clone()));
        return FindCoordinatorResponse::default().with_coordinators(each.collect());
    }
    let found = find(&request.key);
    FindCoordinatorResponse::default()
        .with_error_code(found.error_code)
        .with_error_message(found.error_message)
        .with_node_id(found.node_id)
        .with_host(found.host)
        .with_port(found.port)
}
