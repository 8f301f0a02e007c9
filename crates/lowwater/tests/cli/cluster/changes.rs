//! Changing a cluster from the command line.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::nodes::Founders;
use crate::harness::{Broker, Outcome, lowwater};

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
    assert!(nodes[0].as_admin("cluster status").text().contains("node 4 has no replica"));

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

/// Plays a node that gives its status once, and stops.
fn answer_once(listener: TcpListener, status: &Value) {
    let (mut stream, _) = listener.accept().unwrap();
    drop(listener);
    BufReader::new(&stream).lines().find(|line| line.as_ref().unwrap().is_empty());
    write!(stream, "HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{status}").unwrap();
}

#[test]
fn a_removal_is_watched_at_another_node_when_the_asked_one_goes_between_two_looks() {
    let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let addresses = listeners.each_ref().map(|it| it.local_addr().unwrap().to_string());
    let node = |id: usize| {
        json!({
            "id": id, "address": "", "http": addresses[id - 1], "reachable": true, "ready": true,
            "disk_full": false, "log_bytes": 0, "leaving": id == 1, "damaged_partitions": 0,
            "leaders": 0, "replicas": 1, "bytes": 0,
        })
    };
    let shards = json!([{
        "id": 0, "leader": 2, "term": 1, "partitions": 0, "bytes": 0, "replicas": [2],
        "planned": [2], "moving": false, "members": [],
    }]);
    let before = json!({ "id": "c", "node": 1, "nodes": [node(1), node(2)], "shards": shards });
    let after = json!({ "id": "c", "node": 2, "nodes": [node(2)], "shards": shards });
    for (listener, status) in listeners.into_iter().zip([before, after]) {
        std::thread::spawn(move || answer_once(listener, &status));
    }
    let words = format!("cluster remove 1 --url {}", addresses[0]);
    let output = lowwater(&std::env::temp_dir(), &words).output().unwrap();
    assert!(output.text().starts_with("removed node 1"));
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
