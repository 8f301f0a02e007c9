//! Compacted topics that are read and written by key.

use futures_util::future::join_all;
use lowwater_broker::*;
use lowwater_disk::Fault;
use lowwater_record::{Marker, partition_for_key};
use lowwater_state::RequestKey;
use lowwater_store::Until;
use tokio::time::sleep;

use crate::backup::Archive;
use crate::sim::*;

const SNAPSHOT_COVERS_THIS_MANY: usize = 2000;

async fn table(partitions: u32, config: Pairs<'_>) -> Node {
    let node = Node::start(&[]).await;
    node.create("t", partitions, &[TABLE, config].concat()).await;
    node
}

async fn put(node: &Node, word: &str, precondition: Option<Precondition>) -> Result<u64, Error> {
    let NewRecord { key, value, .. } = record(word);
    Ok(node.tables().put("t", key.unwrap(), value, precondition, None).await?.placed[0].offset.0)
}

async fn get(node: &Node, key: &str) -> String {
    text(
        node.tables()
            .get("t", key.as_bytes())
            .await
            .unwrap()
            .as_ref()
            .map(|value| &value.bytes[..]),
    )
}

async fn list(node: &Node, prefix: &str, after: Option<&str>, limit: usize) -> String {
    let keys =
        node.tables().keys("t", prefix.as_bytes(), after.map(str::as_bytes), limit).await.unwrap();
    Vec::from_iter(keys.keys.iter().map(|key| text(Some(key)))).join(" ")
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
        code(node.topics().apply("t", Change::alter(Some(3), &Default::default())).await),
        "invalid_partitions"
    );
    node.create("plain", 1, &[]).await;
    assert_eq!(code(node.tables().get("plain", b"k").await), "not_a_table");
}

#[tokio::test(start_paused = true)]
async fn compare_and_set_loses_no_update_and_is_not_starved_by_other_keys() {
    let node = table(1, &[]).await;
    put(&node, "n=0", Some(Precondition::Absent)).await.unwrap();
    assert_eq!(code(put(&node, "n=0", Some(Precondition::Absent)).await), "precondition_failed");
    let increment = async || loop {
        let value = node.tables().get("t", b"n").await.unwrap().unwrap();
        let next = format!("n={}", text(Some(&value.bytes)).parse::<u32>().unwrap() + 1);
        if put(&node, &next, Some(Precondition::At(vec![value.version()]))).await.is_ok() {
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
async fn a_conditional_write_does_not_wait_for_the_room_of_the_appends_that_it_defers() {
    // An eighth of this is for records on their way, and each plain write is larger.
    let node = Node::start(&[("memory.budget.bytes", "32MiB")]).await;
    node.create("t", 1, TABLE).await;
    let conditional = async {
        for key in 0..20 {
            put(&node, &format!("{key}=1"), Some(Precondition::Absent)).await.unwrap();
        }
    };
    let (keys, value) = (["a", "b", "c", "d", "e"], vec![0; 900_000]);
    let bulk = async {
        for _ in 0..5 {
            let mut draft = node.draft("t").unwrap();
            for key in keys {
                let (key, value) = (Some(key.as_bytes()), Some(&value[..]));
                draft.push(NewRecord { key, value, ..NewRecord::default() }).unwrap();
            }
            node.produce(draft).await.unwrap();
        }
    };
    tokio::join!(conditional, bulk);
    assert_eq!(node.topics().get("t").unwrap().describe()[0].high.0, 20 + 5 * 5);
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
    node.topics().delete("t", None).await.unwrap();
    assert!(node.files("tables").is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_key_does_not_come_back_once_its_tombstone_is_compacted_away() {
    for is_table_meanwhile in ["true", "false"] {
        let node = table(1, &[("delete.retention.ms", "0")]).await;
        fill_until_saved(&node).await;
        node.set("t", &[("table", is_table_meanwhile)]).await.unwrap();
        node.send("t", 0, "0=-").await.unwrap();
        node.retention().run("t").await.and(node.retention().run("t").await).unwrap();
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

#[tokio::test(start_paused = true)]
async fn what_is_committed_behind_an_open_transaction_shows_at_once() {
    let node = table(1, &[]).await;
    node.send("t", 0, "a=old b=old c=old d=old e=old").await.unwrap();
    let mut open = Producer::init(&node, "open").await.unwrap();
    open.send(&node, "t", 0, "a=open").await.unwrap();
    put(&node, "b=put", None).await.unwrap();
    node.send("t", 0, "c=- cc=new").await.unwrap();
    let mut other = Producer::init(&node, "other").await.unwrap();
    for (word, marker) in [("d=committed", Marker::Commit), ("e=aborted", Marker::Abort)] {
        other.send(&node, "t", 0, word).await.unwrap();
        other.end(&node, marker).await.unwrap();
    }
    other.send(&node, "t", 0, "f=open").await.unwrap();
    let values = async || join_all(["a", "b", "c", "d", "e", "f"].map(|key| get(&node, key))).await;
    assert_eq!(values().await, ["old", "put", "-", "committed", "old", "-"]);
    assert_eq!(list(&node, "", None, 9).await, "a b cc d e");
    assert_eq!(list(&node, "", Some("b"), 2).await, "cc d");

    let read = node.tables().get("t", b"b").await.unwrap().unwrap().version();
    put(&node, "b=swapped", Some(Precondition::At(vec![read]))).await.unwrap();
    let stale = put(&node, "b=stale", Some(Precondition::At(vec![read]))).await;
    assert_eq!(code(stale), "precondition_failed");
    open.end(&node, Marker::Commit).await.unwrap();
    assert_eq!(values().await, ["open", "swapped", "-", "committed", "old", "-"]);
}

#[tokio::test(start_paused = true)]
async fn the_log_behind_an_open_transaction_is_read_once_and_not_for_every_key() {
    let node = table(1, &[]).await;
    let mut open = Producer::init(&node, "open").await.unwrap();
    open.send(&node, "t", 0, "a=open").await.unwrap();
    for _ in 0..100 {
        put(&node, &format!("filler={}", "x".repeat(1000)), None).await.unwrap();
    }
    for key in 0..20 {
        put(&node, &format!("{key}=v"), Some(Precondition::Absent)).await.unwrap();
        assert_eq!(get(&node, &key.to_string()).await, "v");
    }
    let metrics = node.metrics().await;
    let line = metrics.lines().find(|it| it.starts_with("lowwater_topic_read_bytes")).unwrap();
    let read: u64 = line.rsplit(' ').next().unwrap().parse().unwrap();
    assert!(read < 2 * node.info("t").bytes, "{line}");
}

#[tokio::test(start_paused = true)]
async fn a_listing_is_whole_however_many_keys_changed_behind_an_open_transaction() {
    let node = table(1, &[]).await;
    node.send("t", 0, "00005=old 20500=old 20900=old z=old").await.unwrap();
    let mut open = Producer::init(&node, "open").await.unwrap();
    open.send(&node, "t", 0, "a=open").await.unwrap();
    // More than one pass holds, of which all but a few are tombstones.
    let word =
        |key: u32| format!("{key:05}={}", if key.is_multiple_of(10_250) { "new" } else { "-" });
    node.send("t", 0, &Vec::from_iter((0..21_000).rev().map(word)).join(" ")).await.unwrap();
    assert_eq!(list(&node, "", None, 9).await, "00000 10250 20500 z");
    assert_eq!(list(&node, "", None, 3).await, "00000 10250 20500");
}

#[tokio::test(start_paused = true)]
async fn a_version_outlives_a_restart_but_not_its_table_or_a_restore() {
    let node = table(1, &[]).await;
    let archive = Archive::of(&node.backups().pin_base().await.unwrap()).await;
    let keyed = Some(RequestKey { id: 1, fingerprint: 1 });
    let first_put =
        async |node: &Node| node.tables().put("t", b"k", Some(b"1"), None, keyed).await.unwrap();
    let version = first_put(&node).await.version.unwrap();
    let swap = async |node: &Node| put(node, "k=3", Some(Precondition::At(vec![version]))).await;
    let node = node.after_kill().await;
    assert_eq!(first_put(&node).await.version, Some(version));
    swap(&node).await.unwrap();

    node.topics().delete("t", None).await.unwrap();
    node.create("t", 1, TABLE).await;
    for successor in [&node, &archive.restore(Until::End).await] {
        assert_eq!(put(successor, "k=2", None).await.unwrap(), version.offset.0);
        assert_eq!(code(swap(successor).await), "precondition_failed");
    }
    assert_eq!(first_put(&node).await.version, None, "its offset now holds another value");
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
    let change = Change::alter(None, &[("table".into(), Some("true".into()))].into());
    assert_eq!(code(node.topics().validate("stray", change.clone()).await), "invalid_setting");
    assert_eq!(code(node.topics().apply("stray", change).await), "invalid_setting");
    assert!(!node.topics().get("stray").unwrap().config().table);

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
        assert_eq!(node.topics().get("t").unwrap().config().table, changed.is_ok());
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
    assert_eq!(code(node.tables().get("stray", b"k").await), "not_a_table");
    assert_eq!(node.topics().get("stray").unwrap().overrides()["table"], "false");
}

#[tokio::test(start_paused = true)]
async fn a_table_that_a_failing_disk_keeps_from_being_turned_off_stays_one() {
    let node = table(1, &[]).await;
    fill_until_saved(&node).await;
    node.disk.set_fault(|it| match it.path.starts_with("/data/tables") {
        true => Fault::Fail(std::io::ErrorKind::Other),
        false => Fault::None,
    });
    assert!(node.set("t", &[("table", "false")]).await.is_err());
    node.disk.set_fault(|_| Fault::None);
    assert_eq!(get(&node, "7").await, "saved");
    assert_eq!(get(&node.after_restart().await, "7").await, "saved");
}
