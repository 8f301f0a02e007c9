//! The cluster as this node sees it, and changes to it. To show it, a node asks no other, so one
//! that is cut off answers too.

use std::num::NonZeroU64;

use axum::http::{StatusCode, Uri};
use axum::response::Response;
use lowwater_cluster::{Endpoint, NodeStatus, ReplicaStatus, Role, ShardStatus, Status};
use serde::Serialize;
use utoipa::ToSchema;

use crate::app::State;
use crate::cluster::{Class, Sees};
use crate::openapi::parameters::{number_or_text, query};
use crate::openapi::{Operation, requests};
use crate::problem::Result;
use crate::reply;
use crate::request::{Input, NoQuery, Payload, Segments, json, parameters};

/// A broker that is in no cluster gives nulls and empty lists.
#[derive(Default, Serialize, ToSchema)]
#[schema(as = Cluster)]
struct Description {
    /// Null until the founders have met, or this node has joined.
    #[schema(required)]
    id: Option<String>,
    /// The node whose view this is.
    #[schema(required)]
    node: Option<u32>,
    #[schema(required)]
    coordinator: Option<u32>,
    /// What its nodes may ask of each other. It rises once each has a later `known_version`.
    #[schema(required)]
    version: Option<u32>,
    nodes: Vec<NodeDescription>,
    shards: Vec<ShardDescription>,
    /// The most bytes that each node copies in a second, for the change under way.
    #[schema(required)]
    rate: Option<u64>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Node)]
struct NodeDescription {
    id: u32,
    /// Where other nodes reach it, as `host:port`.
    address: String,
    /// Where clients reach it, as `host:port`.
    #[schema(required)]
    http: Option<String>,
    #[schema(required)]
    kafka: Option<String>,
    /// Its release.
    #[schema(required)]
    version: Option<String>,
    /// The latest version of a cluster that its release knows.
    #[schema(required)]
    known_version: Option<u32>,
    reachable: bool,
    ready: bool,
    disk_full: bool,
    /// It is being removed.
    leaving: bool,
    /// How many of its partitions have damage that it has yet to replace.
    damaged_partitions: u64,
    /// In how many shards it may have lost the end of the log, and waits for the others to tell.
    shards_in_doubt: u64,
    /// How the defaults for topics or the sign-in that it was started with differ from the cluster's.
    #[schema(required)]
    differing_options: Option<String>,
    /// Why it is out of reach.
    #[schema(required)]
    fault: Option<String>,
    /// If it is out of reach: how long ago it last answered.
    #[schema(required)]
    silent_ms: Option<u128>,
    /// How much journal it keeps for entries that some node may still need.
    log_bytes: u64,
    /// How many shards it leads.
    leaders: usize,
    /// In how many shards it votes.
    replicas: usize,
    /// The size of those shards' segments.
    bytes: u64,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Shard)]
struct ShardDescription {
    id: u16,
    /// Null unless it is within reach and has a majority.
    #[schema(required)]
    leader: Option<u32>,
    term: u64,
    partitions: usize,
    /// The size of one replica's segments.
    bytes: u64,
    /// The nodes that vote.
    replicas: Vec<u32>,
    /// The nodes that are to vote, the one that is to lead first.
    planned: Vec<u32>,
    /// Some node has yet to take it, or to give it up.
    moving: bool,
    members: Vec<MemberDescription>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = ShardMember)]
struct MemberDescription {
    node: u32,
    /// `voter`, `learner` or `outline`. An outline holds no records.
    role: &'static str,
    /// How many entries it was behind when it was last heard from.
    #[schema(required)]
    lag: Option<u64>,
    /// While it copies segments: how much it has fetched.
    #[schema(required)]
    copied_bytes: Option<u64>,
}

impl Description {
    fn of(status: Status) -> Self {
        let Status { id, node, coordinator, version, nodes, shards, copy_rate } = status;
        let shards = Vec::from_iter(shards.into_iter().map(ShardDescription::of));
        let nodes = nodes.into_iter().map(|it| NodeDescription::of(it, &shards)).collect();
        let (node, version) = (Some(node), Some(version));
        Self { id, node, coordinator, version, nodes, shards, rate: copy_rate }
    }
}

impl NodeDescription {
    fn of(node: NodeStatus, shards: &[ShardDescription]) -> Self {
        let held = || shards.iter().filter(|shard| shard.replicas.contains(&node.id));
        Self {
            id: node.id,
            leaders: shards.iter().filter(|shard| shard.leader == Some(node.id)).count(),
            replicas: held().count(),
            bytes: held().map(|shard| shard.bytes).sum(),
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
            silent_ms: node.silent_for.map(|time| time.as_millis()),
            log_bytes: node.log_bytes,
        }
    }
}

fn authority(Endpoint { host, port }: Endpoint) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

impl ShardDescription {
    fn of(shard: ShardStatus) -> Self {
        let ShardStatus { id, leader, term, partitions, bytes, members, planned, is_moving } =
            shard;
        let voters = members.iter().filter(|member| member.role == Role::Voter);
        let replicas = voters.map(|member| member.node).collect();
        let members = members.into_iter().map(MemberDescription::of).collect();
        Self { id, leader, term, partitions, bytes, replicas, planned, moving: is_moving, members }
    }
}

impl MemberDescription {
    fn of(ReplicaStatus { node, role, lag, copied_bytes }: ReplicaStatus) -> Self {
        let role = match role {
            Role::Voter => "voter",
            Role::Learner => "learner",
            Role::Outline => "outline",
        };
        Self { node, role, lag, copied_bytes }
    }
}

pub fn operations() -> Vec<Operation> {
    const BEGUN: &str = "The change has begun, and goes on by itself.";
    vec![
        Operation::get("/v1/cluster", Class::Local, describe, |spec| {
            spec.named("describeCluster", "Show the nodes and the shards of the cluster")
                .json::<Description>(200, "The cluster, as this node sees it.")
        }),
        Operation::post("/v1/cluster/rebalance", Class::Change(Sees::Catalog), rebalance, |spec| {
            spec.named("rebalanceCluster", "Even out replicas and leaders")
                .optional_body::<requests::Rebalance>()
                .json::<Description>(202, BEGUN)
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
                    .json::<Description>(202, BEGUN)
                    .problems(&[409])
            },
        ),
    ]
}

fn description(app: &State, status: StatusCode) -> Result<Response> {
    let mut response =
        reply::json(&app.broker.nodes().status()?.map(Description::of).unwrap_or_default());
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
        let [rate] = json::document(body)?.fields(["rate"])?;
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
