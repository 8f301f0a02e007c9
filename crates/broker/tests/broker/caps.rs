//! A limit takes no more than it says, and a table takes none by default.

use lowwater_broker::*;
use tokio::time::sleep;

use crate::sim::*;

/// Records of about 1,000 bytes, ten to a batch, whose values say their offsets.
pub fn batches(count: u64) -> impl Iterator<Item = String> {
    let word = |offset| format!("<{offset}>{}", ".".repeat(990));
    (0..count).map(move |nth| Vec::from_iter((10 * nth..10 * nth + 10).map(word)).join(" "))
}

#[tokio::test(start_paused = true)]
async fn a_new_size_cap_takes_only_its_excess_of_a_large_segment() {
    let node = Node::start(&[]).await;
    for batch in batches(110) {
        node.send("t", 0, &batch).await.unwrap();
    }
    let cap = [("retention.max.bytes", "1MiB")];
    let preview = node.retention().preview("t", &changes(&cap)).unwrap().partitions.remove(0);
    let left = preview.log.bytes() - preview.plan.reclaimable_bytes;
    node.set("t", &cap).await.unwrap();
    sleep(11 * SECOND).await;
    for node in [node.after_power_cut(1).await, node.clone()] {
        let PartitionInfo { low, bytes, .. } = node.info("t");
        assert!(bytes.abs_diff(left) < 2000, "{left} bytes were to be left, and not {bytes}");
        assert!(
            low.0.abs_diff(preview.plan.mark.0) <= 1 && (1_000_000..=1 << 20).contains(&bytes),
            "{bytes} from {low}"
        );
        assert!(node.contents("t", 0).await.unwrap().into_keys().eq(low.0..1100));
    }
    for batch in batches(200) {
        node.send("t", 0, &batch).await.unwrap();
        sleep(SECOND).await;
        let bytes = node.info("t").bytes;
        assert!((750_000..=1 << 20).contains(&bytes), "{bytes}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_deadline_takes_only_what_is_due_of_a_long_segment() {
    let node = Node::start(&[]).await;
    for hour in 0..100 {
        node.send("t", 0, &format!("<{hour}>")).await.unwrap();
        sleep(HOUR).await;
    }
    node.set("t", &[("retention.max.ms", "40h")]).await.unwrap();
    for hour in 100..145 {
        sleep(MINUTE).await;
        let low = node.info("t").low.0;
        assert!((hour - 39..=hour - 30).contains(&low) || low == 100, "{low} at hour {hour}");
        assert!(low < 100 || hour >= 129, "all is gone at hour {hour}");
        assert!(!node.has_on_disk(&format!("<{}>", hour - 40)), "at hour {hour}");
        sleep(HOUR - MINUTE).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_replay_window_outlasts_the_age_and_size_limits() {
    let node = Node::start(&[("log.retention.check.interval.ms", "1h")]).await;
    let window = [("retention.consumers", "drain"), ("retention.min.ms", "30d")];
    node.create("t", 1, &window).await;
    node.set("t", &[("retention.bytes", "0")]).await.unwrap();
    node.send("t", 0, "a").await.unwrap();
    node.commit_at("g", "t", &[1]).await.unwrap();
    sleep(29 * 24 * HOUR).await;
    assert_eq!(node.words("t", 0).await, "a");
    sleep(26 * HOUR).await;
    assert_eq!(node.words("t", 0).await, "");
}

#[tokio::test(start_paused = true)]
async fn a_live_key_goes_only_by_a_setting_of_its_own_topic() {
    let limits = [
        ("retention.consumers", "drain"),
        ("retention.max.ms", "1m"),
        ("retention.max.bytes", "1"),
    ];
    for limit in limits {
        let node = Node::start(&[limit]).await;
        for (topic, policy) in [("t", "compact"), ("log", "compact,delete")] {
            node.create(topic, 1, &[("cleanup.policy", policy)]).await;
            node.send(topic, 0, "k=v").await.unwrap();
            node.commit_at("g", topic, &[1]).await.unwrap();
        }
        sleep(5 * MINUTE).await;
        assert_eq!([node.words("t", 0).await, node.words("log", 0).await], ["k=v", ""]);
        let described =
            node.topics().describe_settings(node.topics().get("t").unwrap().overrides());
        let shown = described.iter().find(|it| it.setting.name == limit.0).unwrap();
        assert_eq!(shown.layers[0].0, Source::BuiltIn);

        node.set("t", &[limit]).await.unwrap();
        sleep(MINUTE).await;
        assert_eq!(node.words("t", 0).await, "");
    }
}

#[tokio::test(start_paused = true)]
async fn a_topic_that_is_only_compacted_is_trimmed_only_by_force() {
    let node = Node::start(&[]).await;
    node.create("t", 1, TABLE).await;
    node.send("t", 0, "k=v").await.unwrap();
    assert_eq!(code(node.retention().trim("t", 0, Offset(1), false).await), "live_keys");
    let purge = lowwater_broker::Trim { topic: "t", partition: 0, before: Offset(1) };
    assert_eq!(code(node.retention().delete_records(&[purge]).await.remove(0)), "live_keys");
    assert_eq!(node.words("t", 0).await, "k=v");
    assert_eq!(node.retention().trim("t", 0, Offset(1), true).await.unwrap(), Offset(1));
}

#[tokio::test(start_paused = true)]
async fn a_size_cap_goes_by_what_compaction_has_left() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[("cleanup.policy", "compact")]).await;
    let value = ".".repeat(1000);
    for key in (0..110).map(|key| key.to_string()).chain(std::iter::repeat_n("hot".into(), 2000)) {
        node.send("t", 0, &format!("{key}={value}")).await.unwrap();
    }
    node.retention().run("t").await.unwrap();
    node.set("t", &[("retention.max.bytes", "100000")]).await.unwrap();
    node.retention().run("t").await.unwrap();
    let bytes = node.info("t").bytes;
    assert!((97_000..=100_000).contains(&bytes), "{bytes}");
}

#[tokio::test(start_paused = true)]
async fn a_table_at_its_rejecting_cap_takes_tombstones_and_then_has_room_again() {
    let node = Node::start(&[]).await;
    let cap = [("retention.max.bytes", "100000"), ("retention.max.action", "reject")];
    node.create("t", 1, &[TABLE, &cap].concat()).await;
    let put =
        async |key: usize, bytes| node.send("t", 0, &format!("{key}={}", "v".repeat(bytes))).await;
    let mut keys = 0;
    for bytes in [1000, 1] {
        while put(keys, bytes).await.is_ok() {
            keys += 1;
        }
    }
    tokio::time::sleep(MINUTE).await;
    assert_eq!(code(node.send("t", 0, "0=- 1=v").await), "retention_full");
    node.tables().put("t", b"0", None, None, None).await.unwrap();
    let mut batch = lowwater_record::BatchBuilder::with_capacity(0);
    (1..5).for_each(|key| batch.push(START, Some(key.to_string().as_bytes()), None, &[]));
    let batch = batch.finish(lowwater_record::Compression::Gzip);
    let batch = node.producer().check_batch(node.topics().get("t").unwrap(), 0, &batch).unwrap();
    node.producer().append_batches(vec![batch]).await.await.remove(0).unwrap();
    let node = node.after_kill().await;
    assert_eq!(node.tables().get("t", b"4").await.unwrap(), None);
    tokio::time::sleep(MINUTE).await;
    node.send("t", 0, &format!("new={}", "v".repeat(1000))).await.unwrap();
}
