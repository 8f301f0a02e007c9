//! What works on one node, on five, where every partition has two nodes that lack its records.

use std::path::Path;

use futures_util::future::join_all;
use lowwater_access::Grant;
use lowwater_broker::*;
use lowwater_cluster::NodeId;
use lowwater_disk::Disk;
use lowwater_record::partition_for_key;

use super::harness::*;
use crate::sim::*;

fn nodes_with(nodes: &Cluster, directory: &str) -> Vec<NodeId> {
    let has =
        |id: &NodeId| nodes[*id].disk.list(&Path::new(DATA).join("topics").join(directory)).is_ok();
    nodes.running.keys().copied().filter(has).collect()
}

async fn records_are_read_anywhere_and_kept_by_three(nodes: &Cluster) {
    nodes.create("t", 5, &[]).await;
    for partition in 0..5 {
        nodes.send("t", partition, "a b").await;
        patiently(async || nodes[partition + 1].send("t", partition, "c").await).await.unwrap();
        assert!(nodes.words("t", partition).await.starts_with("a b c"));
    }
    let topic = nodes[1].topics().get("t").unwrap();
    for (partition, leadership) in nodes[1].nodes().leadership(&topic).iter().enumerate() {
        let mut replicas = leadership.replicas.clone();
        replicas.sort_unstable();
        assert_eq!(replicas.len(), 3);
        until("only they have files", || nodes_with(nodes, &format!("t-{partition}")) == replicas)
            .await;
    }
    for node in nodes.running.values() {
        let (topic, time) = (node.topics().get("t").unwrap(), Lookup::Time(Timestamp(0)));
        assert_eq!(topic.describe(), nodes[1].topics().get("t").unwrap().describe());
        let found =
            patiently(async || node.reads().look_up(&topic, 0, time, Isolation::default()).await);
        assert_eq!(found.await.unwrap().unwrap().offset, Offset(0));
    }
    patiently(async || nodes[2].send("made-on-demand", 0, "a").await).await.unwrap();
    patiently(async || nodes[3].send("made-on-demand-too", 0, "a").await).await.unwrap();
}

async fn a_group_holds_what_it_has_not_read(nodes: &Cluster) {
    nodes.create("held", 1, &[("retention.consumers", "drain")]).await;
    nodes.send("held", 0, "a b c").await;
    let options = ReadOptions { max_records: 2, ..ReadOptions::default() };
    let poll = Poll { topics: vec!["held".into()], options, ..Poll::default() };
    eventually(async || {
        let coordinator = nodes.coordinator().await;
        coordinator.commit_at("g", "held", &[0]).await?;
        let delivery = coordinator.poll("g", poll.clone()).await?;
        assert_eq!(words(&delivery.chunks), "a b");
        coordinator.ack("g", delivery.receipt.unwrap()).await
    })
    .await;
    nodes.coordinated(async |it| it.retention().run("held").await).await.unwrap();
    assert_eq!(nodes.words("held", 0).await, "c");

    _ = nodes.coordinated(async |it| it.topics().delete("held", None).await).await;
    until("its files are gone", || nodes_with(nodes, "held-0").is_empty()).await;
    assert!(nodes.running.values().all(|node| node.topics().get("held").is_err()));
}

async fn tables_are_read_anywhere_and_compacted_everywhere(nodes: &Cluster) {
    nodes.create("table", 1, TABLE).await;
    nodes.send("table", 0, "a=1 b=1 a=2 b=-").await;
    let put = async |it: &Node| {
        it.tables().put("table", b"a", Some(b"3"), Some(Precondition::Absent), None).await
    };
    assert_eq!(code(nodes.coordinated(put).await), "precondition_failed");
    nodes.words("table", 0).await;
    for node in nodes.running.values() {
        let value =
            patiently(async || node.tables().get("table", b"a").await).await.unwrap().unwrap();
        assert_eq!((value.offset, &value.bytes[..]), (Offset(2), &b"2"[..]));
        assert_eq!(
            value.history,
            nodes[1].topics().history(&nodes[1].topics().get("table").unwrap())
        );
        assert_eq!(
            patiently(async || node.tables().keys("table", b"", None, 9).await).await.unwrap().keys,
            [b"a"]
        );
    }
    let before = nodes[1].info("table").bytes;
    eventually(async || {
        nodes.coordinated(async |it| it.retention().run("table").await).await.unwrap();
        let sizes = Vec::from_iter(nodes.running.values().map(|node| node.info("table").bytes));
        if sizes.iter().all(|it| *it < before) { Ok(()) } else { Err(sizes) }
    })
    .await;
    assert_eq!(nodes.words("table", 0).await, "a=2 b=-");
}

async fn a_table_shows_what_is_behind_an_open_transaction(nodes: &Cluster) {
    nodes.create("behind", 1, TABLE).await;
    nodes.send("behind", 0, "a=old b=old").await;
    let begin =
        async |it: &Node| Producer::init(it, "open").await?.send(it, "behind", 0, "a=open").await;
    nodes.coordinated(begin).await.unwrap();
    nodes.send("behind", 0, "b=new").await;
    for node in nodes.running.values() {
        patiently(async || node.catch_up(Scope::Topic("behind")).await).await.unwrap();
        for (key, expected) in [(b"a", "old"), (b"b", "new")] {
            let value = patiently(async || node.tables().get("behind", key).await).await.unwrap();
            assert_eq!(value.unwrap().bytes, expected);
        }
    }
}

/// The coordinator does not have every partition that it must look through.
async fn a_stray_key_in_any_partition_keeps_a_topic_from_becoming_a_table(nodes: &Cluster) {
    let home = partition_for_key(b"k", 6);
    for partition in 0..6 {
        let topic = &format!("keys-{partition}");
        nodes.create(topic, 6, &[("cleanup.policy", "compact")]).await;
        nodes.send(topic, partition, "k=v").await;
        let changed = nodes.coordinated(async |it| it.set(topic, TABLE).await).await;
        let refusal = changed.err().map(|error| error.code());
        assert_eq!(refusal, (partition != home).then_some("invalid_setting"));
    }
}

/// Each conditional request must land exactly where it expected, while other nodes append.
async fn an_expectation_across_shards_holds_against_other_nodes(nodes: &Cluster) {
    nodes.create("both", 2, &[]).await;
    let plain = join_all(nodes.running.values().take(2).map(async |node| {
        for _ in 0..20 {
            patiently(async || node.send("both", 0, "plain").await).await.unwrap();
        }
    }));
    let expect = async |node: &Node| {
        let (high, mut request) = (node.info("both").high, node.transactions().begin(None).await?);
        request.expect(Expectation { topic: "both".into(), partition: 0, high });
        for partition in 0..2 {
            let word = high.to_string();
            request.push("both", NewRecord { partition: Some(partition), ..record(&word) })?;
        }
        node.transactions().transact(request).await
    };
    let conditional = async {
        for _ in 0..10 {
            while nodes.coordinated(expect).await.is_err() {}
        }
    };
    tokio::join!(plain, conditional);
    let (first, second) = (nodes.words("both", 0).await, nodes.words("both", 1).await);
    let expected = Vec::from_iter(first.split(' ').enumerate().filter(|it| it.1 != "plain"));
    assert!(expected.iter().all(|(offset, word)| offset.to_string() == *word), "{first}");
    assert_eq!(Vec::from_iter(expected.iter().map(|it| it.1)).join(" "), second);
}

async fn a_user_is_known_and_then_revoked_everywhere(nodes: &Cluster) {
    let create = async |it: &Node| {
        let name = format!("user-{}", fastrand::u32(..));
        it.access().create_user(&name, vec![Grant::everything()]).await.map(|token| (name, token))
    };
    let (name, token) = nodes.coordinated(create).await.unwrap();
    let sign_in = async |node: &Node| eventually(async || node.sign_in(token.reveal())).await;
    let handles = join_all(nodes.running.values().map(sign_in)).await;
    _ = nodes.coordinated(async |it| it.access().delete_user(&name).await).await;
    join_all(handles.iter().map(|it| it.user().revoked())).await;
    assert!(nodes.running.values().all(|node| node.sign_in(token.reveal()).is_err()));
}

#[tokio::test(flavor = "multi_thread")]
async fn five_nodes_do_all_that_one_does() {
    let mut settings = settings(&[("log.retention.check.interval.ms", "1h")]);
    settings.set_admin_token("admin-token");
    let nodes = Cluster::found_with(5, settings).await;
    records_are_read_anywhere_and_kept_by_three(&nodes).await;
    a_group_holds_what_it_has_not_read(&nodes).await;
    tables_are_read_anywhere_and_compacted_everywhere(&nodes).await;
    a_table_shows_what_is_behind_an_open_transaction(&nodes).await;
    a_stray_key_in_any_partition_keeps_a_topic_from_becoming_a_table(&nodes).await;
    an_expectation_across_shards_holds_against_other_nodes(&nodes).await;
    a_user_is_known_and_then_revoked_everywhere(&nodes).await;
}
