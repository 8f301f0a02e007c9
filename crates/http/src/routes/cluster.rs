//! The cluster as this node sees it, and changes to it. To show it, a node asks no other, so one
//! that is cut off answers too.

use std::num::NonZeroU64;

use axum::http::{StatusCode, Uri};
use axum::response::Response;
use lowwater_api as api;
use lowwater_api::requests;
use lowwater_api::requests::fields;
use lowwater_cluster::{Endpoint, NodeStatus, ReplicaStatus, Role, ShardStatus, Status};

use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::openapi::Operation;
use crate::openapi::parameters::{number_or_text, query};
use crate::problem::Result;
use crate::reply;
use crate::request::{Input, NoQuery, Payload, Segments, json, parameters};

fn describe_cluster(status: Status) -> api::Cluster {
    let Status { id, node, coordinator, version, nodes, shards, copy_rate } = status;
    let shards = Vec::from_iter(shards.into_iter().map(describe_shard));
    let nodes = nodes.into_iter().map(|it| describe_node(it, &shards)).collect();
    let (node, version) = (Some(node), Some(version));
    api::Cluster { id, node, coordinator, version, nodes, shards, rate: copy_rate }
}

fn describe_node(node: NodeStatus, shards: &[api::Shard]) -> api::Node {
    let voted_in = || shards.iter().filter(|shard| shard.replicas.contains(&node.id));
    api::Node {
        id: node.id,
        leaders: shards.iter().filter(|shard| shard.leader == Some(node.id)).count() as u64,
        replicas: voted_in().count() as u64,
        bytes: voted_in().map(|shard| shard.bytes).sum(),
        address: node.address,
        http: node.endpoints.http.map(authority),
        kafka: node.endpoints.kafka.map(authority),
        version: node.version,
        known_version: node.known_version,
        reachable: node.is_reachable,
        ready: node.is_ready,
        disk_full: node.is_disk_full,
        leaving: node.is_leaving,
        damaged_partitions: node.damaged_partitions,
        shards_in_doubt: node.shards_in_doubt,
        differing_options: node.differing_options,
        fault: node.fault,
        silent_ms: node.silent_for.map(|time| time.as_millis() as u64),
        log_bytes: node.log_bytes,
    }
}

fn authority(Endpoint { host, port }: Endpoint) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

fn describe_shard(shard: ShardStatus) -> api::Shard {
    let ShardStatus { id, leader, term, partitions, bytes, members, planned, is_moving } = shard;
    let voters = members.iter().filter(|member| member.role == Role::Voter);
    let replicas = voters.map(|member| member.node).collect();
    let members = members.into_iter().map(describe_shard_member).collect();
    api::Shard {
        id,
        leader,
        term,
        partitions: partitions as u64,
        bytes,
        replicas,
        planned,
        moving: is_moving,
        members,
    }
}

fn describe_shard_member(
    ReplicaStatus { node, role, lag, copied_bytes }: ReplicaStatus,
) -> api::ShardMember {
    let role = match role {
        Role::Voter => "voter",
        Role::Learner => "learner",
        Role::MetadataReplica => "outline",
    };
    api::ShardMember { node, role: role.into(), lag, copied_bytes }
}

pub fn operations() -> Vec<Operation> {
    const BEGUN: &str = "The change has begun, and goes on by itself.";
    vec![
        Operation::get("/v1/cluster", Class::Local, describe, |spec| {
            spec.named("describeCluster", "Show the nodes and the shards of the cluster")
                .json::<api::Cluster>(200, "The cluster, as this node sees it.")
        }),
        Operation::post("/v1/cluster/rebalance", Class::Change(Sees::Catalog), rebalance, |spec| {
            spec.named("rebalanceCluster", "Even out replicas and leaders")
                .optional_body::<requests::Rebalance>()
                .json::<api::Cluster>(202, BEGUN)
                .problems(&[409])
        }),
        Operation::delete(
            "/v1/cluster/nodes/{node}",
            Class::Change(Sees::Catalog),
            remove,
            |spec| {
                spec.named("removeNode", "Move a node's shards to the others, and take it out")
                    .parameters([query(
                        "rate",
                        number_or_text(),
                        "The most that each node may copy in a second.",
                    )])
                    .json::<api::Cluster>(202, BEGUN)
                    .problems(&[409])
            },
        ),
    ]
}

fn description(app: &State, status: StatusCode) -> Result<Response> {
    let mut response =
        reply::json(&app.broker.nodes().status()?.map(describe_cluster).unwrap_or_default());
    *response.status_mut() = status;
    Ok(response)
}

fn copy_rate(bytes: Option<usize>) -> Option<NonZeroU64> {
    NonZeroU64::new(bytes? as u64)
}

async fn describe(app: State, _: NoQuery) -> Result<Response> {
    description(&app, StatusCode::OK)
}

async fn rebalance(app: State, _: NoQuery, payload: Payload) -> Result<Response> {
    app.broker.user().authorize_admin()?;
    let parsed = payload.parse(|body| {
        let fields::Rebalance { rate } = json::document(body)?.read()?;
        rate.read(|rate| rate.input()?.size())
    });
    app.broker.nodes().rebalance(copy_rate(parsed.await?.0)).await?;
    description(&app, StatusCode::ACCEPTED)
}

async fn remove(app: State, Segments(node): Segments<String>, uri: Uri) -> Result<Response> {
    app.broker.user().authorize_admin()?;
    let [rate] = parameters(&uri, ["rate"])?;
    let node =
        node.parse().map_err(|_| Input::new("the node", node.as_str()).refuse("a node's id"))?;
    app.broker.nodes().remove(node, copy_rate(rate.read(Input::size)?)).await?;
    description(&app, StatusCode::ACCEPTED)
}
