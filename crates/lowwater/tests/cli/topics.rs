use serde_json::json;

use crate::harness::{Broker, Outcome, rows};

#[test]
fn a_topic_is_created_changed_and_deleted() {
    let broker = Broker::start();
    let created = broker.run("topic create orders --partitions 3 --set retention.ms=2d").text();
    assert_eq!(created, "Topic orders is ready, with 3 partitions.\n");
    broker.feed("produce orders", "a\nb\n").text();
    assert!(rows(&broker.run("topic list").text())[1].starts_with("orders 3 2 "));
    let described = rows(&broker.run("topic describe orders").text());
    assert!(described.contains(&"retention.ms 172800000 (2d)".to_owned()), "{described:?}");

    let changed = broker.run("topic set orders durability=os --reset retention.ms -p 4").text();
    assert_eq!(
        rows(&changed)[1..],
        ["durability os", "partitions 4", "retention.ms 604800000 (7d)"]
    );
    let topic = broker.run("topic describe orders --json").json();
    assert_eq!(topic["config"]["durability"], "os");

    assert_eq!(broker.run("topic delete orders --json").json(), json!({ "deleted": "orders" }));
    assert_eq!(broker.run("--json topic list").json(), json!({ "topics": [] }));
}

#[test]
fn mistakes_are_named_and_change_nothing() {
    let broker = Broker::start();
    broker
        .run("topic create t --set retension.ms=1d")
        .fails_with(&["retension.ms", "retention.ms"]);
    broker.run("topic create t --set retention.ms").fails_with(&["NAME=VALUE"]);
    broker.run("topic create ../t?x").fails_with(&["../t?x"]);
    broker.run("topic describe missing").fails_with(&["missing"]);
    broker.run("topic set missing").fails_with(&["required"]);
    assert_eq!(broker.run("topic list --json").json(), json!({ "topics": [] }));
}

#[test]
fn loopback_is_never_reached_through_a_proxy() {
    let broker = Broker::start();
    let proxy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let proxy_url = format!("http://{}", proxy.local_addr().unwrap());
    let variables = ["ALL_PROXY", "HTTP_PROXY", "http_proxy"].map(|name| (name, &proxy_url));
    assert_eq!(broker.command("health").envs(variables).output().unwrap().text(), "ready\n");
}

#[test]
fn a_compacted_topic_gains_partitions_only_by_force() {
    let broker = Broker::start();
    broker.run("topic create t --set cleanup.policy=compact").text();
    broker.run("topic set t --partitions 4").fails_with(&["compacted", "--force"]);
    assert_eq!(rows(&broker.run("topic set t --partitions 2 --force").text())[1], "partitions 2");
}
