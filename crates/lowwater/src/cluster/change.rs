//! `lowwater cluster rebalance` and `remove`: begin a change, and watch the cluster carry it out.

use std::thread::sleep;
use std::time::{Duration, Instant};

use lowwater_api::{Cluster, Shard, requests};
use lowwater_client::{Client, Reply};
use lowwater_command::output::{self, Style, count};
use lowwater_command::{Error, Result, failure};
use lowwater_retention::units::{format_bytes, parse_bytes};
use serde_json::json;
use ureq::http::Method;

use super::status::describe_moves;

const LOOK_EVERY: Duration = Duration::from_millis(250);
const TELL_EVERY: Duration = Duration::from_secs(5);
/// For a coordinator, and for the node that is asked to come back from a restart.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Options {
    /// The most that each node may copy in a second, such as 50MiB [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    rate: Option<u64>,
    /// Return once the change has begun; `lowwater cluster status` shows how it goes
    #[arg(long)]
    no_wait: bool,
}

fn parse_rate(text: &str) -> Result<u64, String> {
    parse_bytes(text.trim().trim_end_matches("/s")).map_err(|error| error.to_string())
}

pub fn rebalance(options: &Options, client: &Client, style: Style) -> Result<()> {
    let body = requests::Rebalance { rate: options.rate.map(requests::Size::Bytes) };
    let begun =
        client.retrying(PATIENCE).send_json(Method::POST, "/v1/cluster/rebalance", &body)?;
    follow(&begun, None, options, client, style)
}

pub fn remove(node: u32, options: &Options, client: &Client, style: Style) -> Result<()> {
    let path = format!("/v1/cluster/nodes/{node}?rate={}", options.rate.unwrap_or(0));
    follow(&client.retrying(PATIENCE).delete(&path)?, Some(node), options, client, style)
}

/// What a change still waits for, if anything.
fn awaited(cluster: &Cluster, removed: Option<u32>) -> Option<String> {
    let node = |id: u32| cluster.nodes.iter().find(|it| it.id == id);
    let is_down = |id: &u32| node(*id).is_some_and(|it| !it.reachable);
    // Shard 0 keeps its leader, since a new coordinator ends all leases.
    let lacks_leader = |shard: &&Shard| {
        let planned = shard.planned.first().filter(|it| shard.id != 0 && !is_down(it));
        planned.is_some_and(|it| shard.leader != Some(*it))
    };
    let mut planned = cluster.shards.iter().filter(|it| it.moving).flat_map(|it| &it.planned);
    if let Some(moves) = describe_moves(cluster) {
        let down = planned.find(|it| is_down(it));
        Some(down.map_or(moves.clone(), |id| {
            format!("{moves}; waiting for node {id}, which is out of reach")
        }))
    } else if let Some(leaving) = removed.and_then(node).filter(|it| it.leaving) {
        Some(format!("waiting for node {} to stop", leaving.id))
    } else if cluster.shards.is_empty() {
        Some("waiting for the node to start".into())
    } else if cluster.shards.iter().any(|shard| shard.leader.is_none()) {
        Some("waiting for an election".into())
    } else {
        let leaders = cluster.shards.iter().filter(lacks_leader).count() as u64;
        (leaders > 0 && removed.is_none()).then(|| format!("{} to move", count(leaders, "leader")))
    }
}

/// Clients of the other nodes. None unless `client` came by the address that its node gives out,
/// since from behind a proxy or a tunnel such addresses may lead anywhere.
fn others(cluster: &Cluster, client: &Client) -> Vec<Client> {
    let (own, others): (Vec<_>, _) =
        cluster.nodes.iter().partition(|it| Some(it.id) == cluster.node);
    if !own.iter().any(|it| it.http == Some(client.url().authority())) {
        return Vec::new();
    }
    let reachable = others.iter().filter(|it| it.reachable);
    reachable.filter_map(|it| client.at(it.http.as_ref()?).ok()).collect()
}

/// The first other node of the same cluster that answers, and what it sees.
fn ask_others(cluster: &Cluster, client: &Client) -> Option<(Client, Cluster)> {
    others(cluster, client).into_iter().find_map(|other| {
        let seen: Cluster = other.get("/v1/cluster").ok()?.parse().ok()?;
        (seen.id == cluster.id).then_some((other, seen))
    })
}

/// Returns when the change is done, with the cluster as it was last seen.
fn watch(mut cluster: Cluster, removed: Option<u32>, client: &Client) -> Result<Cluster> {
    let (mut client, total) = (client.with_timeout(PATIENCE), cluster.bytes_to_copy());
    let bar = output::progress(Some(total), "{wide_bar} {msg}");
    let (mut seen_at, mut told_at) = (Instant::now(), None::<Instant>);
    while let Some(awaited) = awaited(&cluster, removed) {
        if bar.is_hidden() && told_at.is_none_or(|at| at.elapsed() >= TELL_EVERY) {
            output::note(&awaited);
            told_at = Some(Instant::now());
        }
        bar.set_position(total.saturating_sub(cluster.bytes_to_copy()));
        bar.set_message(awaited);
        sleep(LOOK_EVERY);
        match client.get("/v1/cluster") {
            Ok(reply) => (cluster, seen_at) = (reply.parse()?, Instant::now()),
            Err(error @ (Error::NoBroker { .. } | Error::NoReply { .. })) => {
                // The node that is asked may be the one that goes.
                let is_drained =
                    cluster.nodes.iter().any(|it| Some(it.id) == removed && it.replicas == 0);
                if cluster.node == removed && is_drained {
                    break;
                } else if let Some((other, seen)) = ask_others(&cluster, &client) {
                    (client, cluster, seen_at) = (other, seen, Instant::now());
                } else if seen_at.elapsed() >= PATIENCE {
                    return Err(failure!(
                        "the change goes on, but cannot be watched from here: {error}"
                    ));
                }
            }
            Err(error) => return Err(error),
        }
    }
    Ok(cluster)
}

fn follow(
    begun: &Reply,
    removed: Option<u32>,
    options: &Options,
    client: &Client,
    style: Style,
) -> Result<()> {
    let mut cluster: Cluster = begun.parse()?;
    let replicas =
        cluster.shards.iter().filter(|it| it.id != 0).flat_map(Shard::newcomers).count() as u64;
    let bytes = cluster.bytes_to_copy();
    let copies = format!("{} ({})", count(replicas, "replica"), format_bytes(bytes));
    if !options.no_wait {
        cluster = watch(cluster, removed, client)?;
    }
    let nodes = cluster.shards.first().map_or(0, |shard| shard.planned.len() as u64);
    // A majority of one or two is all of them.
    if nodes < 3 {
        output::note(&format!(
            "note: with {}, losing one stops the cluster; add one with `lowwater serve --join`",
            count(nodes, "node")
        ));
    }
    let sentence = match removed {
        _ if options.no_wait => format!("begun: {copies} to copy; see `lowwater cluster status`"),
        Some(node) => format!("removed node {node}, and copied {copies} to the others"),
        None => format!("balanced, after copying {copies}"),
    };
    style.report(
        &sentence,
        &json!({ "done": !options.no_wait, "replicas": replicas, "bytes": bytes }),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_removal_is_not_done_while_a_shard_has_no_leader() {
        let cluster = |leader| {
            let (replicas, planned, members) = (vec![1, 2], vec![1, 2], Vec::new());
            let shard = Shard {
                id: 1,
                leader,
                term: 2,
                partitions: 0,
                bytes: 0,
                replicas,
                planned,
                moving: false,
                members,
            };
            Cluster { shards: vec![shard], ..Cluster::default() }
        };
        assert_eq!(awaited(&cluster(None), Some(3)).as_deref(), Some("waiting for an election"));
        assert_eq!(awaited(&cluster(Some(2)), Some(3)), None);
    }
}
