//! Topics, and producing to them.

use std::time::Duration;

use lowwater_broker::*;
use lowwater_record::{BatchHeader, Compression, partition_for_key};

use crate::sim::*;

#[tokio::test(start_paused = true)]
async fn a_topic_that_is_made_again_inherits_nothing() {
    let node = Node::start(&[]).await;
    let old = node.create("t", 2, &[("retention.ms", "1h")]).await;
    node.send("t", 0, "a b").await.unwrap();
    node.commit_at("g", "t", &[2]).await.unwrap();
    let cursor = node.reads().cursor("t", Start::Earliest).await.unwrap();
    node.topics().delete("t", None).await.unwrap();
    assert!(node.files("topics").is_empty());

    assert_eq!(node.send("t", 0, "c").await.unwrap(), [0]);
    let node = node.after_power_cut(1).await;
    let new = node.topics().get("t").unwrap();
    assert!(new.id() != old.id() && new.overrides().is_empty() && node.groups().list().is_empty());
    assert_eq!(node.words("t", 0).await, "c");
    assert_eq!(
        code(node.reads().topic("t", cursor, ReadOptions::default()).await),
        "invalid_cursor"
    );
}

#[tokio::test(start_paused = true)]
async fn creating_again_is_fine_only_if_what_is_given_agrees() {
    let node = Node::start(&[]).await;
    node.create("t", 2, &[("retention.ms", "1h")]).await;
    let create = async |partitions, config| {
        node.topics().apply("t", Change::ensure(partitions, &overrides(config))).await
    };
    assert!(
        !create(None, &[("retention.ms", "60m"), ("durability", "fsync")]).await.unwrap().is_new
    );
    assert_eq!(code(create(Some(3), &[]).await), "topic_exists");
    assert_eq!(code(create(None, &[("retention.ms", "2h")]).await), "topic_exists");
    assert_eq!(code(create(Some(0), &[]).await), "invalid_partitions");
    assert_eq!(
        code(node.topics().apply("t", Change::alter(Some(1), &Default::default())).await),
        "invalid_partitions"
    );
}

#[tokio::test(start_paused = true)]
async fn no_name_reaches_outside_the_data_directory() {
    let node = Node::start(&[]).await;
    for name in ["", ".", "..", "../x", "a/b", "a\0", "é", &"x".repeat(250)] {
        assert_eq!(code(node.send(name, 0, "a").await), "invalid_name", "{name:?}");
    }
    assert!(node.files("topics").is_empty());
}

#[tokio::test(start_paused = true)]
async fn new_defaults_reach_topics_that_do_not_override_them() {
    let node = Node::start(&[]).await;
    node.create("plain", 1, &[]).await;
    node.create("own", 1, &[("segment.bytes", "1MiB")]).await;
    let smaller = settings(&[("segment.bytes", "1KiB")]);
    let node = Node::open(node.disk.after_kill(), smaller, node.now(), 1).await.unwrap();
    for topic in ["plain", "own", "plain", "own"] {
        node.send(topic, 0, &"x".repeat(900)).await.unwrap();
    }
    assert_eq!(
        ["plain", "own"].map(|topic| node.topics().get(topic).unwrap().describe()[0].segments),
        [2, 1]
    );
}

#[tokio::test(start_paused = true)]
async fn a_refused_request_creates_no_topic() {
    let node = Node::start(&[("max.message.bytes", "100")]).await;
    assert_eq!(
        code(node.send("t", 0, &format!("a {}", "x".repeat(100))).await),
        "record_too_large"
    );
    assert_eq!(code(node.send("t", 1, "a").await), "partition_not_found");
    assert!(node.topics().list().is_empty());
    let node = Node::start(&[("auto.create.topics.enable", "false")]).await;
    assert_eq!(code(node.send("t", 0, "a").await), "topic_not_found");
}

#[tokio::test(start_paused = true)]
async fn keys_are_routed_for_the_topic_as_someone_else_made_it() {
    let node = Node::start(&[]).await;
    let mut draft = node.draft("t").unwrap();
    let keys: [&[u8]; 4] = [b"ann", b"bob", b"cy", b"di"];
    keys.iter()
        .for_each(|key| draft.push(NewRecord { key: Some(key), ..NewRecord::default() }).unwrap());
    node.create("t", 5, &[]).await;
    let placed = node.produce(draft).await.unwrap();
    assert_eq!(
        Vec::from_iter(placed.iter().map(|it| it.partition)),
        keys.map(|key| partition_for_key(key, 5))
    );
}

#[tokio::test(start_paused = true)]
async fn a_large_request_is_split_into_batches_that_fit() {
    let node = Node::start(&[("max.message.bytes", "200")]).await;
    let words = Vec::from_iter((0..100).map(|n| format!("record-{n}"))).join(" ");
    assert_eq!(node.send("t", 0, &words).await.unwrap(), Vec::from_iter(0..100));
    let page = node.reads().batches("t", 0, Start::Earliest, ReadOptions::default()).await.unwrap();
    assert!(lowwater_record::batches(&page.bytes).all(|batch| batch.unwrap().header().size <= 200));
    assert_eq!(node.words("t", 0).await, words);
}

#[tokio::test(start_paused = true)]
async fn a_topic_chooses_the_codec_and_the_clock() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[]).await;
    node.set("t", &[("compression.type", "zstd"), ("message.timestamp.type", "LogAppendTime")])
        .await
        .unwrap();
    tokio::time::sleep(Duration::from_secs(5)).await;
    let mut draft = node.draft("t").unwrap();
    draft.push(NewRecord { timestamp: Some(Timestamp(1)), ..NewRecord::default() }).unwrap();
    node.produce(draft).await.unwrap();
    let page = node.reads().batches("t", 0, Start::Earliest, ReadOptions::default()).await.unwrap();
    let header = BatchHeader::parse(&page.bytes).unwrap();
    assert_eq!((header.compression, header.max_timestamp), (Compression::Zstd, node.now()));
}

#[tokio::test(start_paused = true)]
async fn a_draft_obeys_settings_that_changed_while_it_was_filled() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[]).await;
    let mut draft = node.draft("t").unwrap();
    draft.push(NewRecord { value: Some(&[0; 5000]), ..NewRecord::default() }).unwrap();
    node.set("t", &[("max.message.bytes", "1000")]).await.unwrap();
    assert_eq!(code(node.produce(draft).await), "record_too_large");
}

#[tokio::test(start_paused = true)]
async fn topics_that_are_deleted_together_share_checkpoints_and_all_lose_their_files() {
    let node = Node::start(&[]).await;
    let names = Vec::from_iter((0..40).map(|nth| format!("t{nth}")));
    for name in &names {
        node.send(name, 0, "a").await.unwrap();
    }
    let delete = async |name: &String| {
        node.topics().delete(name, None).await.unwrap();
        assert!(node.files(&format!("topics/{name}-0")).is_empty());
    };
    futures_util::future::join_all(names.iter().map(delete)).await;
    let metrics = node.metrics().await;
    let count =
        metrics.lines().find_map(|it| it.strip_prefix("lowwater_checkpoint_seconds_count "));
    assert!(count.unwrap().parse::<u32>().unwrap() < 5, "{count:?}");
}

#[tokio::test(start_paused = true)]
async fn a_compacted_topic_grows_only_by_force_or_as_kafkas_tools_ask() {
    let (node, same) = (Node::start(&[]).await, changes(&[]));
    node.create("t", 1, &[("cleanup.policy", "compact,delete")]).await;
    assert_eq!(
        code(node.topics().apply("t", Change::alter(Some(2), &same)).await),
        "keys_would_move"
    );
    assert_eq!(
        node.topics()
            .apply("t", Change::alter(Some(1), &same))
            .await
            .unwrap()
            .topic
            .partition_count(),
        1
    );
    node.topics().apply("t", Change::alter(Some(2), &same).by(Action::AlterByForce)).await.unwrap();
    node.topics()
        .apply("t", Change::alter(Some(3), &Default::default()).by(Action::Grow))
        .await
        .unwrap();
    assert_eq!(node.topics().get("t").unwrap().partition_count(), 3);

    node.create("plain", 1, &[]).await;
    let compact = changes(&[("cleanup.policy", "compact")]);
    assert_eq!(
        code(node.topics().apply("plain", Change::alter(Some(2), &compact)).await),
        "keys_would_move"
    );
    node.create("table", 1, TABLE).await;
    assert_eq!(
        code(
            node.topics()
                .apply("table", Change::alter(Some(2), &same).by(Action::AlterByForce))
                .await
        ),
        "invalid_partitions"
    );
}
