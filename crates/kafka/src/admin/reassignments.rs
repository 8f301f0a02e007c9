//! AlterPartitionReassignments and ListPartitionReassignments. No partition is ever reassigned.
//!
//! They are served all the same. Where they are missing, Terraform's provider mends a replication
//! factor that differs from its own by deleting the topic and making it again.

use kafka_protocol::ResponseError;
use kafka_protocol::messages::alter_partition_reassignments_request::ReassignablePartition;
use kafka_protocol::messages::alter_partition_reassignments_response::{
    ReassignablePartitionResponse, ReassignableTopicResponse,
};
use kafka_protocol::messages::{
    AlterPartitionReassignmentsRequest, AlterPartitionReassignmentsResponse,
    ListPartitionReassignmentsRequest, ListPartitionReassignmentsResponse,
};
use lowwater_access::{Resource, Right};

use crate::Context;
use crate::cluster::replication_factor;
use crate::error::Failure;

fn why_not(cx: &Context) -> Failure {
    let why = match replication_factor(cx) {
        1 => "a lone broker keeps one replica; set the replication factor to 1".into(),
        factor => format!(
            "the cluster places replicas itself; set the replication factor to {factor}, and move \
             data with `lowwater cluster rebalance`"
        ),
    };
    Failure::new(ResponseError::InvalidReplicaAssignment, why)
}

pub(crate) async fn alter_reassignments(
    cx: &Context,
    request: AlterPartitionReassignmentsRequest,
) -> AlterPartitionReassignmentsResponse {
    let mut response = AlterPartitionReassignmentsResponse::default().with_error_message(None);
    let why_not = why_not(cx);
    for topic in request.topics {
        let allowed = cx.broker.user().authorize(Right::Admin, Resource::Topic, &topic.name);
        let allowed = allowed.map_err(Failure::from);
        let refuse = |wanted: &ReassignablePartition| {
            // With no replicas, it asks to call a reassignment off.
            let refusal = match wanted.replicas {
                Some(_) => why_not.clone(),
                None => ResponseError::NoReassignmentInProgress.into(),
            };
            let Failure { code, message } = allowed.clone().err().unwrap_or(refusal);
            ReassignablePartitionResponse::default()
                .with_partition_index(wanted.partition_index)
                .with_error_code(code)
                .with_error_message(message)
        };
        let partitions = topic.partitions.iter().map(refuse).collect();
        let topic = ReassignableTopicResponse::default().with_name(topic.name);
        response.responses.push(topic.with_partitions(partitions));
    }
    response
}

/// Any user may ask, since the answer is the same for all.
pub(crate) async fn list_reassignments(
    _: &Context,
    _: ListPartitionReassignmentsRequest,
) -> ListPartitionReassignmentsResponse {
    ListPartitionReassignmentsResponse::default().with_error_message(None)
}
