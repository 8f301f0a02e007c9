//! A second look at the batches that were refused before any was queued, since a node may be behind.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::ProduceResponse;
use kafka_protocol::messages::produce_response::NodeEndpoint;
use lowwater_broker::Scope;

use crate::Context;
use crate::cluster::{Nodes, catch_up, is_doubtful};

/// The first version whose reply can name a leader.
const HINTS_SINCE: i16 = 10;

/// Whether a node gives this code if it has not yet heard who has a transactional id.
fn is_about_transactor(code: i16) -> bool {
    code == ResponseError::InvalidProducerIdMapping.code()
        || code == ResponseError::TransactionalIdAuthorizationFailed.code()
}

pub(super) fn has_refusals(response: &ProduceResponse) -> bool {
    let mut slots = response.responses.iter().flat_map(|topic| &topic.partition_responses);
    slots.any(|slot| slot.error_code != 0)
}

/// Whether any refusal was in doubt, and this node has now caught up and should look again.
/// If it cannot catch up, those refusals become ones that the client retries.
pub(super) async fn catch_up_on_doubts(cx: &Context, response: &mut ProduceResponse) -> bool {
    let scopes = Vec::from_iter(response.responses.iter().filter_map(|topic| {
        let codes = || topic.partition_responses.iter().map(|slot| slot.error_code);
        let of_topic = codes().any(is_doubtful).then_some(Scope::Topic(&topic.name));
        codes().any(is_about_transactor).then_some(Scope::Everything).or(of_topic)
    }));
    if scopes.is_empty() {
        return false;
    }
    let Err(error) = catch_up(cx, scopes).await else { return true };
    let message = Some(error.to_string().into());
    for slot in response.responses.iter_mut().flat_map(|topic| &mut topic.partition_responses) {
        if is_doubtful(slot.error_code) || is_about_transactor(slot.error_code) {
            slot.error_code = ResponseError::NotLeaderOrFollower.code();
            slot.error_message.clone_from(&message);
        }
    }
    false
}

/// Says who leads the partitions that this node does not, which saves the client a Metadata (KIP-951).
pub(super) fn name_leaders(cx: &Context, response: &mut ProduceResponse) {
    let is_elsewhere =
        |code| cx.version >= HINTS_SINCE && code == ResponseError::NotLeaderOrFollower.code();
    let mut nodes = None;
    for topic in &mut response.responses {
        let mut slots = topic
            .partition_responses
            .iter_mut()
            .filter(|it| is_elsewhere(it.error_code))
            .peekable();
        let found = slots.peek().and_then(|_| cx.broker.topics().get(&topic.name).ok());
        let Some(leaderships) = found.map(|it| cx.broker.nodes().leadership(&it)) else { continue };
        let nodes = nodes.get_or_insert_with(|| Nodes::of(cx));
        for slot in slots {
            let Some(leadership) = leaderships.get(slot.index as usize) else { continue };
            let Some(node) = leadership.leader.and_then(|id| nodes.get(id.cast_signed())) else {
                continue;
            };
            slot.current_leader.leader_id = node.id.into();
            slot.current_leader.leader_epoch = leadership.epoch;
            if response.node_endpoints.iter().all(|it| it.node_id != node.id) {
                let endpoint = NodeEndpoint::default().with_node_id(node.id.into());
                response
                    .node_endpoints
                    .push(endpoint.with_host(node.host.clone()).with_port(node.port));
            }
        }
    }
}
