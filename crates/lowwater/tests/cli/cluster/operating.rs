//! Starting nodes, seeing how they are, and looking into their files.

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::nodes::{ADMIN, Founders, SECRET, host};
use crate::harness::{Broker, Outcome, Process, eventually, lowwater, rows};

#[test]
fn options_that_cannot_make_a_node_are_refused() {
    let directory = TempDir::new().unwrap();
    for (options, error) in [
        ("--peers 1=:1", "--node-id"),
        ("--node-id 1", "--peer-listen"),
        ("--node-id 0", "from 1 to 2147483647"),
        ("--node-id 2147483648", "from 1 to 2147483647"),
        ("NODE --peers :1", "N=ADDR"),
        ("NODE --peers 1=:1,1=:2", "named twice"),
        ("NODE --peers 1=:1,2=:1", "both at"),
        ("NODE --peers 1=0.0.0.0:1", "a real host"),
        ("--node-id 1 --peer-listen 0.0.0.0:1", "--peer-advertise"),
        ("--node-id 1 --peer-listen :0", "LOWWATER_CLUSTER_SECRET"),
        ("NODE --peer-ca ca.pem", "--tls-cert"),
        ("NODE --archive a", "cannot be used in a cluster"),
        ("NODE", "--peers"),
        ("NODE --peers 2=:1", "does not name node 1"),
        ("--join :1", "--node-id"),
        ("NODE --join :1 --peers 1=:2", "give only one"),
        ("NODE --join 0.0.0.0:1", "a real host"),
    ] {
        let options = options.replace("NODE", "--node-id 1 --peer-listen :0 --cluster-secret s");
        let mut serve = lowwater(directory.path(), &format!("serve --http :0 {options}"));
        Process::spawn(&mut serve).fails_with(&[error]);
    }
}

#[test]
fn one_node_is_in_no_cluster() {
    let broker = Broker::start();
    let none = json!({ "id": null, "node": null, "coordinator": null, "version": null, "nodes": [], "shards": [], "rate": null });
    assert_eq!(broker.run("cluster status --json").json(), none);
    assert!(broker.run("cluster status").text().starts_with("healthy"));
    assert!(broker.run("topic create t --json").json()["partitions"][0].get("leader").is_none());
}

#[test]
fn status_follows_the_nodes() {
    let founders = Founders::new(3);
    let mut nodes = founders.start_all("");
    let status = nodes[0].status();
    assert_eq!(status["nodes"][1]["http"], nodes[1].address());
    assert_eq!(status["shards"][16]["replicas"], json!([1, 2, 3]));
    assert!(nodes[0].as_admin("cluster status").text().contains("ready, coordinates"));
    assert!(!nodes[0].directory.path().join("lowwater-data/cluster-id").exists());

    let (_, log) = nodes[2].stop(Signal::KILL);
    assert!(log.contains("listening on peer://") && !log.contains(SECRET), "{log}");
    nodes[0].await_verdict("degraded: node 3 is out of reach;");
    let shown = rows(&nodes[0].as_admin("cluster status").text());
    assert!(shown.iter().any(|row| row.starts_with("node 3 has been silent for")), "{shown:?}");

    nodes[1].stop(Signal::KILL);
    nodes[0].await_verdict("unavailable: no leader is within reach for 17 of 17");
    nodes[0].as_admin("cluster status --json").fails_with(&["unavailable"]);
    nodes[0].run("health").fails_with(&["no leader"]);

    let _back = Process::spawn(&mut founders.again(&nodes[2].directory, 3, ""));
    nodes[0].await_verdict("degraded: node 2 is out of reach;");
}

#[test]
fn a_node_with_another_secret_is_not_let_in() {
    let founders = Founders::new(2);
    let (first, _second) = (founders.start(1, ""), founders.start(2, "--cluster-secret other"));
    while !first.process.next_line().unwrap().contains("secret") {}
    first.run("health").fails_with(&["founders"]);
    first.as_admin("cluster status").fails_with(&["unavailable", "founders"]);
}

#[test]
fn founders_with_other_defaults_wait_and_say_why() {
    let founders = Founders::new(2);
    let (first, _second) = (founders.start(1, ""), founders.start(2, "--set retention.ms=1s"));
    let why = "it has --set retention.ms=1000, where this node has no --set retention.ms";
    while !first.process.next_line().unwrap().contains(why) {}
    first.run("health").fails_with(&["founders"]);
}

#[test]
fn the_admin_token_changes_a_node_at_a_time() {
    let founders = Founders::new(3);
    let mut nodes = founders.start_all("");
    nodes[2].stop(Signal::TERM);
    let directory = std::mem::replace(&mut nodes[2].directory, TempDir::new().unwrap());
    let mut serve = founders.again(&directory, 3, "--set retention.ms=1d");
    serve.env("LOWWATER_ADMIN_TOKEN", "another-admin-token");
    let changed = Broker::start_as(serve, directory);
    nodes[0].await_verdict("degraded: node 3 is on other options;");
    assert!(nodes[0].as_admin("cluster status").text().contains("--set retention.ms=86400000"));

    let new = ("authorization", "Bearer another-admin-token");
    let groups = |headers: &[_]| changed.status_of("GET /v1/groups", headers);
    assert_eq!(groups(&[new]), 200);
    assert_eq!(groups(&[]), 401);
    // Only another node is believed.
    assert_eq!(groups(&[("lowwater-user", "0 admin")]), 401);
}

#[test]
fn a_coordinator_with_no_admin_token_keeps_the_users_of_other_nodes_to_their_grants() {
    let founders = Founders::new(3);
    let mut nodes = founders.start_all("");
    nodes[0].ok("PUT /v1/topics/t", "");
    let user = r#"{"name":"u","grants":[{"allow":["read"],"topics":"t"}]}"#;
    let token = nodes[0].ok("POST /v1/users", user)["token"].as_str().unwrap().to_owned();
    // Whichever of the first two coordinates once the third has handed over, it has no token.
    for (node, broker) in (1..).zip(&mut nodes) {
        broker.stop(Signal::TERM);
        let directory = std::mem::replace(&mut broker.directory, TempDir::new().unwrap());
        let mut serve = founders.again(&directory, node, "");
        if node < 3 {
            serve.env_remove("LOWWATER_ADMIN_TOKEN");
        }
        *broker = Broker::start_as(serve, directory);
        eventually(|| broker.run("health").status.success());
    }
    nodes[2].await_verdict("degraded: node 1 is on other options");
    assert_eq!(nodes[0].status_of("GET /v1/topics/t", &[("authorization", "")]), 401);
    let bearer = format!("Bearer {token}");
    assert_eq!(nodes[2].status_of("DELETE /v1/topics/t", &[("authorization", &bearer)]), 403);
    assert_eq!(nodes[2].status_of("PUT /v1/topics/t", &[]), 200);
}

#[test]
fn nodes_speak_tls_to_each_other() {
    let files = TempDir::new().unwrap();
    let pair = rcgen::generate_simple_self_signed([host().to_string()]).unwrap();
    let [cert, key] = ["cert", "key"].map(|name| files.path().join(name).display().to_string());
    std::fs::write(&cert, pair.cert.pem()).unwrap();
    std::fs::write(&key, pair.signing_key.serialize_pem()).unwrap();
    let (founders, options) =
        (Founders::new(3), format!("--tls-cert {cert} --tls-key {key} --peer-ca {cert}"));
    let nodes = [1, 2, 3].map(|node| founders.start(node, &options));
    assert!(nodes[0].process.listening_at().starts_with("peer+tls://"));
    for node in &nodes {
        eventually(|| node.run(&format!("health --ca-cert {cert}")).status.success());
        node.feed(&format!("produce t --ca-cert {cert} --token {ADMIN}"), "x").text();
    }
    assert_eq!(nodes[1].as_admin(&format!("consume t --ca-cert {cert}")).text(), "x\nx\nx\n");
}

fn dump(node: &Broker, file: &str) -> Vec<Value> {
    let lines = node.run(&format!("dump lowwater-data/journal/{file} --json")).text();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn the_tools_read_a_stopped_node_and_do_not_repair_it() {
    // With four, each holds only some of the shards.
    let founders = Founders::new(4);
    let mut nodes = founders.start_all("");
    let table = r#"{"partitions":16,"config":{"cleanup.policy":"compact","table":true}}"#;
    nodes[0].ok("PUT /v1/topics/t", table);
    let records =
        String::from_iter((0..200).map(|key| format!("{{\"key\":\"{key}\",\"value\":1}}\n")));
    nodes[0].ok("POST /v1/topics/t/records", &records);
    for node in &nodes {
        assert_eq!(node.ok("GET /v1/topics/t/keys", "")["keys"].as_array().unwrap().len(), 200);
    }
    nodes[1].stop(Signal::KILL);
    assert!(nodes[0].stop(Signal::TERM).0.success());

    assert_eq!(nodes[1].run("verify lowwater-data --json").json()["faults"], json!([]));
    let report = nodes[0].run("verify lowwater-data --json").json();
    assert_eq!((&report["faults"], &report["notes"]), (&json!([]), &json!([])));
    let metadata_replicas =
        dump(&nodes[0], "snapshot").iter().filter(|it| it["type"] == "outline").count();
    assert!(
        (1..16).contains(&metadata_replicas) && report["partitions"] == 16 - metadata_replicas,
        "{report}"
    );
    let entries = dump(&nodes[1], "slot-0001.wal");
    for command in ["SetTopic", "Do", "Note"] {
        assert!(entries.iter().any(|it| it["command"].get(command).is_some()), "{command}");
    }

    nodes[0]
        .run("repair lowwater-data --yes")
        .fails_with(&["an empty directory and --join --replace"]);
    std::fs::remove_file(nodes[0].directory.path().join("lowwater-data/journal/snapshot")).unwrap();
    nodes[0].run("verify lowwater-data").fails_with(&["an empty directory and --join --replace"]);
    nodes[0]
        .run("repair lowwater-data --yes")
        .fails_with(&["an empty directory and --join --replace"]);
}
