use std::collections::BTreeMap;
use std::net::TcpListener;
use std::time::Duration;

use crate::harness::{Broker, Outcome};

fn scrape(broker: &Broker) -> BTreeMap<String, f64> {
    let text = broker.shell(&format!("curl -fsS {}/metrics", broker.address())).text();
    let samples = text.lines().filter(|line| !line.starts_with('#'));
    let parse = |line: &str| line.rsplit_once(' ').map(|(it, n)| (it.into(), n.parse().unwrap()));
    samples.map(|line| parse(line).unwrap()).collect()
}

/// A topic of ten segments, with one record in each, and a group that has read two of them.
fn broker_with_a_slow_group() -> Broker {
    let broker = Broker::start_with("--set log.retention.check.interval.ms=1d");
    broker.run("topic create t --set segment.bytes=1KiB").text();
    (0..10).for_each(|_| _ = broker.post("/v1/topics/t/raw", &"x".repeat(930)));
    let commit = r#"{"offsets":[{"topic":"t","partition":0,"offset":2}]}"#;
    broker.post("/v1/groups/a%22b%5C/offsets", commit);
    broker
}

#[test]
fn metrics_say_what_a_group_holds_and_what_a_cap_took_from_it() {
    let broker = broker_with_a_slow_group();
    let of_group = |name| format!(r#"lowwater_group_{name}{{group="a\"b\\",topic="t"}}"#);
    let of_topic = |name| format!(r#"lowwater_topic_{name}{{topic="t"}}"#);
    broker.run("consume t").text();
    let before = scrape(&broker);
    let segment = before[&of_topic("bytes")] / 10.0;
    assert_eq!(before[&of_topic("appended_records_total")], 10.0);
    assert_eq!(before[&of_topic("read_bytes_total")], 10.0 * segment);
    assert_eq!(before[&of_group("lag_records")], 8.0);
    assert_eq!(before[&of_group("held_bytes")], 0.0, "retention wants nothing yet");
    assert!(before["lowwater_sync_seconds_count"] >= 11.0);
    let produced = r#"{protocol="http",method="POST",call="/v1/topics/{topic}/raw",outcome="2xx"}"#;
    assert_eq!(before[&format!("lowwater_request_seconds_count{produced}")], 10.0);

    broker.run("topic set t retention.bytes=1").text();
    assert_eq!(scrape(&broker)[&of_group("held_bytes")], 7.0 * segment);

    broker.run(&format!("topic set t retention.max.bytes={}", 5.0 * segment)).text();
    broker.run("retention t --run").text();
    let after = scrape(&broker);
    assert_eq!(after[&of_topic("records_lost_to_caps_total")], 3.0);
    assert_eq!((after[&of_group("lost_records")], after[&of_group("lag_records")]), (3.0, 5.0));
}

#[test]
fn a_cap_that_refuses_writes_shows_how_near_it_is() {
    let broker = broker_with_a_slow_group();
    let of_topic = |name| scrape(&broker)[&format!(r#"lowwater_topic_{name}{{topic="t"}}"#)];
    broker.run(&format!("topic set t retention.max.bytes={}", 2.0 * of_topic("bytes"))).text();
    assert_eq!(of_topic("reject_cap_percent"), 0.0);
    broker.run("topic set t retention.max.action=reject").text();
    assert_eq!(of_topic("reject_cap_percent"), 50.0);
}

#[test]
fn a_compaction_that_is_due_is_a_backlog_until_it_has_run() {
    let broker = Broker::start_with("--set log.retention.check.interval.ms=1d");
    broker.run("topic create t --set segment.bytes=1KiB --set cleanup.policy=compact").text();
    (0..3).for_each(|_| _ = broker.post("/v1/topics/t/raw?key=k", &"x".repeat(900)));
    let backlog = || scrape(&broker)[r#"lowwater_topic_compaction_backlog_bytes{topic="t"}"#];
    assert!(backlog() > 1800.0);
    broker.run("retention t --run").text();
    assert_eq!(backlog(), 0.0);
}

/// Once its node has come to lead and to coordinate.
fn scrape_a_cluster_of_one() -> BTreeMap<String, f64> {
    let peer = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let node = Broker::start_with(&format!(
        "--node-id 7 --peer-listen {peer} --peers 7={peer} --cluster-secret a-secret-of-some-length"
    ));
    let wanted = [
        ("coordinating", 1.0),
        ("shards_led", 17.0),
        ("shards_without_leader", 0.0),
        (r#"node_reachable{node="7"}"#, 1.0),
        (r#"shard_leader{shard="16"}"#, 7.0),
        (r#"replica_lag_entries{node="7",shard="16"}"#, 0.0),
    ];
    let is_settled = |samples: &BTreeMap<_, _>| {
        wanted.iter().all(|(name, it)| samples.get(&format!("lowwater_cluster_{name}")) == Some(it))
    };
    let mut scrapes = (0..600).map(|_| {
        std::thread::sleep(Duration::from_millis(50));
        scrape(&node)
    });
    scrapes.find(is_settled).unwrap_or_else(|| panic!("it never settled: {:?}", scrape(&node)))
}

#[test]
fn the_manual_lists_every_metric_and_the_alerts_use_no_other() {
    let named_in = |text: &'static str| {
        let words = text.split(|it: char| !it.is_ascii_lowercase() && it != '_');
        Vec::from_iter(words.filter(|word| word.starts_with("lowwater_")).map(family))
    };
    let mut samples = scrape(&broker_with_a_slow_group());
    assert!(!samples.keys().any(|name| name.starts_with("lowwater_cluster")));
    samples.extend(scrape_a_cluster_of_one());
    let served = Vec::from_iter(samples.keys().map(|it| family(it.split('{').next().unwrap())));
    let listed = named_in(include_str!("../../../../docs/operations.md"));
    let alerted = named_in(include_str!("../../../../deploy/alerts.yml"));
    served.iter().for_each(|name| assert!(listed.contains(name), "{name} is not listed"));
    listed.iter().chain(&alerted).for_each(|name| assert!(served.contains(name), "{name}"));
}

fn family(name: &str) -> &str {
    ["_bucket", "_sum", "_count"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name)
}

#[test]
fn a_watcher_sees_the_metrics_of_its_own_names_and_no_record() {
    let broker = Broker::start_with("--admin-token a-secret-of-some-length");
    let admin = |words: &str| {
        broker
            .command(words)
            .env("LOWWATER_TOKEN", "a-secret-of-some-length")
            .output()
            .unwrap()
            .text()
    };
    for words in [
        "topic create mine",
        "topic create other",
        "consume mine --group my-group",
        "consume mine --group other",
    ] {
        admin(words);
    }
    let token = admin("user create eye --grant watch:topics=mine:groups=my-*");
    let curl = format!("curl -sS -H 'Authorization: Bearer {}' {}", token.trim(), broker.address());
    let metrics = broker.shell(&format!("{curl}/metrics")).text();
    assert!(metrics.contains(r#"lag_records{group="my-group",topic="mine"} 0"#), "{metrics}");
    assert!(!metrics.contains("\"other\"") && !metrics.contains("hidden"), "{metrics}");
    assert_eq!(broker.shell(&format!("{curl}/v1/topics/mine/records")).json()["status"], 403);
}
