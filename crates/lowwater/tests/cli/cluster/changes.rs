//! Changing a cluster from the command line.

use rustix::process::Signal;
use serde_json::json;

use super::nodes::Founders;
use crate::harness::{Broker, Outcome};

#[test]
fn one_node_refuses_a_change() {
    Broker::start().run("cluster rebalance").fails_with(&["in no cluster", "--node-id"]);
}

#[test]
fn nodes_join_and_leave_and_a_wiped_first_node_founds_no_second_cluster() {
    let addresses = Founders::new(4);
    let mut nodes = vec![addresses.start_beside_first(1)];
    nodes[0].await_verdict("healthy: 1 node");
    nodes[0].ok("POST /v1/topics/t/raw", "kept");
    nodes.extend([2, 3].map(|node| addresses.start_beside_first(node)));
    nodes[0].await_verdict("healthy: 3 nodes");

    nodes[0].stop(Signal::KILL);
    nodes[0] = addresses.start_beside_first(1);
    nodes[0].await_verdict("healthy: 3 nodes");
    nodes.push(addresses.start_beside_first(4));
    nodes.iter().for_each(|node| node.await_verdict("healthy: 4 nodes"));
    assert!(nodes[0].as_admin("cluster status").text().contains("node 4 holds nothing"));

    nodes[1].send("DELETE /v1/cluster/nodes/9", &[], "").is(404, "node_not_found");
    nodes[1].send("DELETE /v1/cluster/nodes/x", &[], "").is(400, "invalid_request");
    nodes[1].run("cluster remove 4").fails_with(&["token"]);
    let moved = nodes[1].as_admin("cluster rebalance --rate 1MiB/s --json").json();
    assert_eq!((&moved["done"], &moved["replicas"]), (&json!(true), &json!(12)));

    assert!(nodes[2].as_admin("cluster remove 3").text().starts_with("removed node 3"));
    let (status, log) = nodes[2].process.wait();
    assert!(status.success() && log.contains("has been removed"), "{log}");
    nodes[0].await_verdict("healthy: 3 nodes");
    assert_eq!(nodes[3].as_admin("consume t").text(), "kept\n");
}

#[test]
fn a_node_is_detached_only_when_it_is_stopped_and_with_consent() {
    let addresses = Founders::new(1);
    let mut node = addresses.start_beside_first(1);
    node.await_verdict("healthy: 1 node");
    node.run("detach lowwater-data --yes").fails_with(&["another broker is using"]);
    node.stop(Signal::KILL);
    node.run("detach lowwater-data").fails_with(&["nothing was changed", "--yes"]);
    assert_eq!(node.run("detach lowwater-data --yes --json").json(), json!({ "detached": true }));
    node.run("detach lowwater-data --yes").fails_with(&["belongs to no cluster"]);
    assert!(node.run("repair lowwater-data").text().contains("nothing to repair"));
}
