//! `lowwater cluster status`: the nodes, the shards, what is wrong, and a verdict.

use std::time::Duration;

use lowwater_retention::units::{format_bytes, format_duration};

use lowwater_api::{Cluster, Node, Shard, ShardMember};
use lowwater_client::Client;
use lowwater_command::output::{self, Style, count, print_table};
use lowwater_command::{Error, Result, failure};

pub fn run(client: &Client, style: Style) -> Result<()> {
    let reply = client.get("/v1/cluster")?;
    let cluster: Cluster = reply.parse()?;
    let verdict = verdict(&cluster);
    let shown = match style {
        Style::Json => reply.print(),
        Style::Text => show(&cluster, verdict.as_ref().ok()),
    };
    // A reader that leaves early must not change the exit status.
    match (shown, verdict) {
        (Ok(()) | Err(Error::ClosedPipe), Err(why)) => Err(failure!("unavailable: {why}")),
        (shown, _) => shown,
    }
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

fn list(items: impl Iterator<Item = impl ToString>, between: &str) -> String {
    Vec::from_iter(items.map(|item| item.to_string())).join(between)
}

fn show(cluster: &Cluster, verdict: Option<&String>) -> Result<()> {
    let mut last_lines = Vec::from_iter(cluster.nodes.iter().filter_map(why_out_of_reach));
    last_lines.extend(cluster.nodes.iter().filter_map(how_damage_is_mended));
    last_lines.extend(cluster.nodes.iter().filter_map(how_doubt_ends));
    last_lines.extend(who_lags_in_version(cluster));
    last_lines.extend(cluster.nodes.iter().filter_map(|node| how_options_differ(cluster, node)));
    let idle = cluster.nodes.iter().filter(|node| !node.leaving && cluster.shards.len() > 1);
    let idle = idle.filter(|node| !cluster.shards.iter().any(|it| it.planned.contains(&node.id)));
    last_lines.extend(
        idle.map(|it| format!("node {} has no replica until `lowwater cluster rebalance`", it.id)),
    );
    last_lines.extend(verdict.cloned());
    if let Some(node) = cluster.node {
        let id = cluster.id.as_deref().unwrap_or("(not yet founded)");
        let version = or_dash(cluster.version);
        output::print(&format!("cluster {id}, as node {node} sees it, at version {version}\n"))?;
        print_table(
            ["NODE", "STATE", "ADDRESS", "HTTP", "KAFKA", "VERSION", "LEADS", "REPLICAS", "SIZE"],
            cluster.nodes.iter().map(|node| node_row(cluster, node)),
        )?;
        if !cluster.shards.is_empty() {
            output::print("")?;
            print_table(
                ["SHARD", "LEADER", "TERM", "REPLICAS", "PARTITIONS", "SIZE", "BEHIND"],
                cluster.shards.iter().map(shard_row),
            )?;
        }
        output::print("")?;
    }
    last_lines.iter().try_for_each(|line| output::print(&output::escape(line.as_bytes())))
}

fn node_row(cluster: &Cluster, node: &Node) -> [String; 9] {
    let state = trouble(cluster, node).unwrap_or("ready");
    let leaving = if node.leaving { ", leaving" } else { "" };
    let role = if cluster.coordinator == Some(node.id) { ", coordinates" } else { "" };
    [
        node.id.to_string(),
        format!("{state}{leaving}{role}"),
        node.address.clone(),
        or_dash(node.http.as_ref()),
        or_dash(node.kafka.as_ref()),
        or_dash(
            node.version
                .as_ref()
                .zip(node.known_version)
                .map(|(it, known)| format!("{it} ({known})")),
        ),
        node.leaders.to_string(),
        node.replicas.to_string(),
        format_bytes(node.bytes),
    ]
}

fn replicas(shard: &Shard) -> String {
    let (now, mut planned) = (list(shard.replicas.iter(), ","), shard.planned.clone());
    planned.sort_unstable();
    if planned == shard.replicas { now } else { format!("{now} -> {}", list(planned.iter(), ",")) }
}

/// What is left of a change, if one is under way.
pub fn describe_moves(cluster: &Cluster) -> Option<String> {
    let (shards, bytes) = (cluster.moving_shards(), format_bytes(cluster.bytes_to_copy()));
    let rate =
        cluster.rate.map_or(String::new(), |it| format!(" at {}/s a node", format_bytes(it)));
    (shards > 0).then(|| format!("{} to move, with {bytes} to copy{rate}", count(shards, "shard")))
}

fn shard_row(shard: &Shard) -> [String; 7] {
    let behind = |member: &ShardMember| match (member.copied_bytes, member.lag) {
        (Some(bytes), _) => {
            Some(format!("node {} has copied {}", member.node, format_bytes(bytes)))
        }
        (None, Some(0)) => None,
        (None, Some(lag)) => Some(format!("node {} by {lag}", member.node)),
        (None, None) => Some(format!("node {} unknown", member.node)),
    };
    let behind = list(shard.members.iter().filter_map(behind), ", ");
    [
        shard.id.to_string(),
        or_dash(shard.leader),
        shard.term.to_string(),
        replicas(shard),
        shard.partitions.to_string(),
        format_bytes(shard.bytes),
        or_dash(Some(behind).filter(|it| !it.is_empty())),
    ]
}

/// The worst that can be said of a node.
fn trouble(cluster: &Cluster, node: &Node) -> Option<&'static str> {
    let mut members = cluster.shards.iter().flat_map(|shard| &shard.members);
    let is_copying = members.any(|it| it.node == node.id && it.copied_bytes.is_some());
    let troubles = [
        (!node.reachable, "out of reach"),
        (node.disk_full, "out of disk"),
        (node.damaged_partitions > 0, "mending damage"),
        (node.shards_in_doubt > 0, "checking its log"),
        (is_copying && !node.ready, "copying segments"),
        (!node.ready, "not ready"),
        (node.differing_options.is_some(), "on other options"),
    ];
    troubles.into_iter().find_map(|(is_so, words)| is_so.then_some(words))
}

fn why_out_of_reach(node: &Node) -> Option<String> {
    let silence = match node.silent_ms {
        Some(ms) => format!(
            "has been silent for {}",
            format_duration(Duration::from_secs(ms.div_ceil(1000)))
        ),
        None => "has not been heard from".into(),
    };
    let why = node.fault.as_ref().map_or(String::new(), |fault| format!(": {fault}"));
    (!node.reachable).then(|| format!("node {} {silence}{why}", node.id))
}

fn how_damage_is_mended(node: &Node) -> Option<String> {
    (node.reachable && node.damaged_partitions > 0).then(|| {
        format!(
            "node {} has damage in {}, which its log names; if no other node has a sound copy, \
             give those records up with `lowwater topic trim`",
            node.id,
            count(node.damaged_partitions, "partition")
        )
    })
}

fn how_doubt_ends(node: &Node) -> Option<String> {
    let shards = Some(node.shards_in_doubt).filter(|it| node.reachable && *it > 0)?;
    Some(format!(
        "node {} may have lost the end of its log in {}; it finds out from a leader, or once all \
         the other replicas run",
        node.id,
        count(shards, "shard")
    ))
}

/// During an upgrade: the nodes that are left.
fn who_lags_in_version(cluster: &Cluster) -> Option<String> {
    let latest = cluster.nodes.iter().filter_map(|node| node.known_version).max()?;
    let behind = cluster.nodes.iter().filter(|node| node.known_version != Some(latest));
    let behind = list(behind.map(|node| format!("node {}", node.id)), ", ");
    (Some(latest) > cluster.version && !behind.is_empty())
        .then(|| format!("the cluster rises to version {latest} once these know it too: {behind}"))
}

fn how_options_differ(cluster: &Cluster, node: &Node) -> Option<String> {
    let contrast = node.differing_options.as_ref()?;
    let remedy = match cluster.nodes.iter().all(|it| it.differing_options == node.differing_options)
    {
        true => "if that lasts, the coordinator's log names a topic that is in the way",
        false => "start every node with the same",
    };
    Some(format!("node {} has {contrast}; {remedy}", node.id))
}

/// One line on a cluster that serves, or why it does not.
fn verdict(cluster: &Cluster) -> Result<String, String> {
    let shards = count(cluster.shards.len() as u64, "shard");
    let leaderless = cluster.shards.iter().filter(|shard| shard.leader.is_none()).count();
    if cluster.node.is_none() {
        return Ok("healthy: this broker is one node, in no cluster".into());
    } else if cluster.id.is_none() {
        return Err("this node has yet to meet the other founders, or to join; check --peers or --join, the secret and the --set options, and see its log, which also says if it has set its data aside"
            .into());
    } else if cluster.shards.is_empty() {
        return Err("this node is starting; try again shortly".into());
    } else if leaderless > 0 {
        return Err(format!(
            "no leader is within reach for {leaderless} of {shards}; a shard needs most of its \
             replicas running and connected{}",
            if cluster.nodes.iter().any(|it| it.shards_in_doubt > 0) {
                ", and all of them while one checks its log"
            } else {
                ""
            }
        ));
    }
    let describe = |node: &Node| Some(format!("node {} is {}", node.id, trouble(cluster, node)?));
    let troubles = list(cluster.nodes.iter().filter_map(describe), ", ");
    let leaving =
        cluster.nodes.iter().find(|it| it.leaving).map(|it| format!("node {} is leaving", it.id));
    Ok(match (troubles.is_empty(), describe_moves(cluster).or(leaving)) {
        (true, None) => format!(
            "healthy: {} ready, and all {shards} have leaders",
            count(cluster.nodes.len() as u64, "node")
        ),
        (true, Some(moves)) => format!("changing: {moves}; all {shards} have leaders"),
        (false, None) => format!("degraded: {troubles}; all {shards} have leaders"),
        (false, Some(moves)) => format!("degraded: {troubles}; {moves}; all {shards} have leaders"),
    })
}
