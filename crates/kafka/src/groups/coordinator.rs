//! FindCoordinator. This broker coordinates every group and every transaction.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::find_coordinator_response::Coordinator;
use kafka_protocol::messages::{FindCoordinatorRequest, FindCoordinatorResponse};

use crate::Context;

const GROUP: i8 = 0;
const TRANSACTION: i8 = 1;

pub(crate) async fn find_coordinator(
    cx: &Context,
    request: FindCoordinatorRequest,
) -> FindCoordinatorResponse {
    let found = match request.key_type {
        GROUP | TRANSACTION => Coordinator::default()
            .with_node_id(cx.node.id.into())
            .with_host(cx.node.host.clone())
            .with_port(cx.node.port)
            .with_error_message(None),
        _ => Coordinator::default()
            .with_node_id((-1).into())
            .with_port(-1)
            .with_error_code(ResponseError::InvalidRequest.code())
            .with_error_message(Some("key_type must be 0 (group) or 1 (transaction)".into())),
    };
    if cx.version >= 4 {
        let each = request.coordinator_keys.into_iter().map(|key| found.clone().with_key(key));
        return FindCoordinatorResponse::default().with_coordinators(each.collect());
    }
    FindCoordinatorResponse::default()
        .with_error_code(found.error_code)
        .with_error_message(found.error_message)
        .with_node_id(found.node_id)
        .with_host(found.host)
        .with_port(found.port)
}
