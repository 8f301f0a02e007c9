//! DescribeCluster and DescribeLogDirs.

use std::collections::HashSet;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::describe_cluster_response::DescribeClusterBroker;
use kafka_protocol::messages::describe_log_dirs_response::{
    DescribeLogDirsPartition, DescribeLogDirsResult, DescribeLogDirsTopic,
};
use kafka_protocol::messages::{
    DescribeClusterRequest, DescribeClusterResponse, DescribeLogDirsRequest,
    DescribeLogDirsResponse, TopicName,
};

use crate::cluster::Nodes;
use crate::error::code;
use crate::{Context, operations};

const BROKER_ENDPOINTS: i8 = 1;

pub(crate) async fn describe_cluster(
    cx: &Context,
    request: DescribeClusterRequest,
) -> DescribeClusterResponse {
    let mut response = DescribeClusterResponse::default();
    if request.endpoint_type != BROKER_ENDPOINTS {
        return response
            .with_error_code(ResponseError::MismatchedEndpointType.code())
            .with_error_message(Some("there are no controllers; ask for brokers".into()));
    }
    if request.include_cluster_authorized_operations {
        response.cluster_authorized_operations = operations::on_cluster(&cx.broker);
    }
    let nodes = Nodes::of(cx);
    let brokers = nodes.listed(|_| false).map(|node| {
        DescribeClusterBroker::default()
            .with_broker_id(node.id.into())
            .with_host(node.host.clone())
            .with_port(node.port)
    });
    response
        .with_cluster_id(cx.cluster_id().unwrap_or_default())
        .with_controller_id(nodes.controller_id().into())
        .with_brokers(brokers.collect())
}

pub(crate) async fn describe_log_dirs(
    cx: &Context,
    request: DescribeLogDirsRequest,
) -> DescribeLogDirsResponse {
    if let Err(error) = cx.broker.user().authorize_admin() {
        // Before version 3, clients take a reply with no directory to mean this.
        let code = if cx.version >= 3 { code(&error) } else { 0 };
        return DescribeLogDirsResponse::default().with_error_code(code);
    }
    let mut wanted = HashSet::new();
    for topic in request.topics.iter().flatten() {
        wanted.extend(topic.partitions.iter().map(|index| (topic.topic.as_str(), *index)));
    }
    let mut dir = DescribeLogDirsResult::default().with_log_dir(cx.options.log_dir.clone().into());
    for topic in cx.broker.topics().list() {
        let is_wanted = |index| request.topics.is_none() || wanted.contains(&(topic.name(), index));
        let mut slot = DescribeLogDirsTopic::default();
        let local = topic.describe().into_iter().filter(|it| topic.is_local(it.partition));
        for info in local.filter(|it| is_wanted(it.partition as i32)) {
            let partition = DescribeLogDirsPartition::default()
                .with_partition_index(info.partition as i32)
                .with_partition_size(info.bytes as i64);
            slot.partitions.push(partition);
        }
        if !slot.partitions.is_empty() {
            dir.topics.push(slot.with_name(TopicName(topic.name().to_string().into())));
        }
    }
    DescribeLogDirsResponse::default().with_results(vec![dir])
}
