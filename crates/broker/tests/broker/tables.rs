//! Compacted topics that are read and written by key.

use futures_util::future::join_all;
use lowwater_broker::*;
use lowwater_record::partition_for_key;
use tokio::time::sleep;

use crate::sim::*;

const SNAPSHOT_COVERS_THIS_MANY: usize = 2000;

async fn table(partitions: u32, config: Pairs<'_>) -> Node {
    let node = Node::start(&[]).await;
    node.create("t", partitions, &[TABLE, config].concat()).await;
    node
}

async fn put(node: &Node, word: &str, precondition: Option<Precondition>) -> Result<u64, Error> {
    let NewRecord { key, value, .. } = record(word);
    Ok(node.put("t", key.unwrap(), value, precondition, None).await?[0].offset.0)
}

async fn get(node: &Node, key: &str) -> String {
    text(node.get("t", key.as_bytes()).await.unwrap().as_ref().map(|value| &value.bytes[..]))
}

async fn list(node: &Node, prefix: &str, after: Option<&str>, limit: usize) -> String {
    let keys = node.keys("t", prefix.as_bytes(), after.map(str::as_bytes), limit).await.unwrap();
    Vec::from_iter(keys.iter().map(|key| text(Some(key)))).join(" ")
}

async fn fill_until_saved(node: &Node) {
    let words = Vec::from_iter((0..SNAPSHOT_COVERS_THIS_MANY).map(|key| format!("{key}=saved")));
    node.send("t", 0, &words.join(" ")).await.unwrap();
    sleep(3 * SECOND).await;
    assert_eq!(node.files("tables").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn keys_are_read_deleted_and_listed_in_order_across_partitions() {
    let node = table(3, &[]).await;
    for word in ["b/2=1", "a=1", "b/1=1", "b/3=1", "c=1", "b=1", "a=2", "b/2=-"] {
        put(&node, word, None).await.unwrap();
    }
    assert_eq!(
        [get(&node, "a").await, get(&node, "b/2").await, get(&node, "z").await],
        ["2", "-", "-"]
    );
    assert_eq!(list(&node, "", None, 4).await, "a b b/1 b/3");
    assert_eq!(list(&node, "b/", Some("a"), 9).await, "b/1 b/3");
    assert_eq!(list(&node.after_kill().await, "b", Some("b/1"), 9).await, "b/3");
}

#[tokio::test(start_paused = true)]
async fn a_key_has_one_partition() {
    let node = table(2, &[]).await;
    let sent = join_all([0, 1].map(|partition| node.send("t", partition, "k=v"))).await;
    assert_eq!(
        Vec::from_iter(sent.into_iter().filter_map(Result::err).map(|it| it.code())),
        ["wrong_partition"]
    );
    assert_eq!(
        code(node.alter_topic("t", Some(3), &Default::default()).await),
        "invalid_partitions"
    );
    node.create("plain", 1, &[]).await;
    assert_eq!(code(node.get("plain", b"k").await), "not_a_table");
}

#[tokio::test(start_paused = true)]
async fn compare_and_set_loses_no_update_and_is_not_starved_by_other_keys() {
    let node = table(1, &[]).await;
    put(&node, "n=0", Some(Precondition::Absent)).await.unwrap();
    assert_eq!(code(put(&node, "n=0", Some(Precondition::Absent)).await), "precondition_failed");
    let increment = async || loop {
        let Value { offset, bytes } = node.get("t", b"n").await.unwrap().unwrap();
        let next = format!("n={}", text(Some(&bytes)).parse::<u32>().unwrap() + 1);
        if put(&node, &next, Some(Precondition::At(vec![offset]))).await.is_ok() {
            return;
        }
    };
    let noise = async { while put(&node, "other=1", None).await.is_ok() {} };
    tokio::select! {
        _ = join_all((0..10).map(|_| increment())) => {}
        () = noise => panic!("a plain write failed"),
    }
    assert_eq!(get(&node, "n").await, "10");
}

#[tokio::test(start_paused = true)]
async fn a_table_shows_only_committed_values_and_waits_for_a_key_that_is_in_doubt() {
    let node = table(1, &[]).await;
    let mut producer = Producer::init(&node, "p").await.unwrap();
    for (word, marker) in [("k=committed", Marker::Commit), ("k=aborted", Marker::Abort)] {
        producer.send(&node, "t", 0, word).await.unwrap();
        assert_eq!(
            code(put(&node, "k=raced", Some(Precondition::Absent)).await),
            "key_in_transaction"
        );
        producer.end(&node, marker).await.unwrap();
        assert_eq!(get(&node, "k").await, "committed");
    }
}

#[tokio::test(start_paused = true)]
async fn a_restart_replays_only_what_the_snapshot_does_not_cover() {
    let node = table(1, &[]).await;
    node.send("t", 0, &format!("unread={}", "x".repeat(5000))).await.unwrap();
    fill_until_saved(&node).await;
    node.send("t", 0, "0=- 1=later").await.unwrap();
    node.send("t", 0, "2=latest").await.unwrap();
    node.checkpoint().await.unwrap();
    let disk = node.disk.after_kill();
    disk.flip_bit("/data/topics/t-0/00000000000000000000.log", 100);
    let node = node.successor(disk, SECOND).await.unwrap();
    assert_eq!(list(&node, "", None, 2).await, "1 10");
}

#[tokio::test(start_paused = true)]
async fn a_damaged_snapshot_is_rebuilt_and_a_deleted_tables_is_removed() {
    let node = table(1, &[]).await;
    fill_until_saved(&node).await;
    node.disk.flip_bit(format!("/data/tables/{}", node.files("tables").pop_first().unwrap().0), 30);
    let node = node.after_restart().await;
    assert_eq!(get(&node, "0").await, "saved");
    node.delete_topic("t").await.unwrap();
    assert!(node.files("tables").is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_key_does_not_come_back_once_its_tombstone_is_compacted_away() {
    for is_table_meanwhile in ["true", "false"] {
        let node = table(1, &[("delete.retention.ms", "0")]).await;
        fill_until_saved(&node).await;
        node.set("t", &[("table", is_table_meanwhile)]).await.unwrap();
        node.send("t", 0, "0=-").await.unwrap();
        node.run_retention("t").await.and(node.run_retention("t").await).unwrap();
        assert!(!node.words("t", 0).await.contains("=-"));
        let node = node.after_power_cut(1).await;
        node.set("t", TABLE).await.unwrap();
        assert_eq!(list(&node, "", None, 1).await, "1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_deadline_removes_keys_from_the_index_too() {
    let node = table(1, &[("retention.max.ms", "1h")]).await;
    put(&node, "secret=1", None).await.unwrap();
    fill_until_saved(&node).await;
    sleep(61 * MINUTE).await;
    assert_eq!((list(&node, "", None, 9).await.as_str(), node.has_on_disk("secret")), ("", false));
}

/// A compacted topic with the key `k` in the partition where a table would look, or in the other.
async fn with_key(node: &Node, topic: &str, is_at_home: bool) {
    node.create(topic, 2, &[("cleanup.policy", "compact")]).await;
    node.send(topic, partition_for_key(b"k", 2) ^ u32::from(!is_at_home), "k=v").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_topic_becomes_a_table_only_if_every_key_would_be_found() {
    let node = Node::start(&[]).await;
    with_key(&node, "stray", false).await;
    let refusal = node.set("stray", TABLE).await.unwrap_err().to_string();
    assert!(refusal.contains("offset 0") && refusal.contains("murmur2"), "{refusal}");
    for mode in [Mode::Validate, Mode::Apply] {
        let edit = [("table".to_owned(), Edit::Set("true".into()))];
        assert_eq!(code(node.edit_settings("stray", edit.into(), mode).await), "invalid_setting");
        let replaced = node.replace_settings("stray", &overrides(TABLE), mode).await;
        assert_eq!(code(replaced), "invalid_setting");
    }
    assert!(!node.topic("stray").unwrap().config().table);

    with_key(&node, "t", true).await;
    let mut aborted = Producer::init(&node, "p").await.unwrap();
    aborted.send(&node, "t", partition_for_key(b"k", 2) ^ 1, "k=aborted").await.unwrap();
    assert_eq!(code(node.set("t", TABLE).await), "invalid_setting", "it may yet be committed");
    aborted.end(&node, Marker::Abort).await.unwrap();
    node.set("t", TABLE).await.unwrap();
    assert_eq!(get(&node, "k").await, "v");
}

#[tokio::test(start_paused = true)]
async fn a_stray_key_that_races_with_the_change_to_a_table_is_never_hidden() {
    for head_start in 0..20 {
        let node = Node::start(&[]).await;
        with_key(&node, "t", true).await;
        let stray = async {
            for _ in 0..head_start {
                tokio::task::yield_now().await;
            }
            node.send("t", partition_for_key(b"k", 2) ^ 1, "k=stray").await
        };
        let (changed, sent) = tokio::join!(node.set("t", TABLE), stray);
        assert!(changed.is_err() || sent.is_err(), "after {head_start} turns");
        assert_eq!(node.topic("t").unwrap().config().table, changed.is_ok());
    }
}

#[tokio::test(start_paused = true)]
async fn new_defaults_make_no_table_of_a_topic_with_stray_keys() {
    let node = Node::start(&[]).await;
    with_key(&node, "stray", false).await;
    with_key(&node, "t", true).await;
    node.close().await.unwrap();
    let node = Node::open(node.disk.clone(), settings(TABLE), node.now(), 1).await.unwrap();
    assert_eq!(get(&node, "k").await, "v");
    assert_eq!(code(node.get("stray", b"k").await), "not_a_table");
    assert_eq!(node.topic("stray").unwrap().overrides()["table"], "false");
}
