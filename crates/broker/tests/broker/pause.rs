//! Paused retention.

use lowwater_broker::*;
use tokio::time::sleep;

use crate::sim::*;

#[tokio::test(start_paused = true)]
async fn no_rule_removes_anything_until_a_resume_even_across_a_power_cut() {
    for rule in [
        ("retention.ms", "1m"),
        ("retention.bytes", "0"),
        ("retention.max.ms", "1m"),
        ("retention.max.bytes", "1"),
        ("max.compaction.lag.ms", "1m"),
    ] {
        let node = Node::start(&[]).await;
        node.create("t", 1, &[("cleanup.policy", "compact,delete"), rule]).await;
        node.retention().pause(true).await.unwrap();
        node.send("t", 0, "k=1 k=2").await.unwrap();
        let node = node.after_power_cut(1).await;
        sleep(5 * MINUTE).await;
        assert_eq!(code(node.retention().run("t").await), "retention_paused");
        assert_eq!(node.words("t", 0).await, "k=1 k=2", "{rule:?}");
        assert!(node.retention().explain("t").unwrap().is_paused);
        assert!(node.metrics().await.contains("lowwater_retention_paused 1"));

        node.retention().pause(false).await.unwrap();
        sleep(MINUTE).await;
        assert!(!node.words("t", 0).await.contains("k=1"), "{rule:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_pause_brings_no_group_nearer_to_idle() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[("retention.ms", "1m"), ("retention.consumer.idle.ms", "1h")]).await;
    node.send("t", 0, "a b").await.unwrap();
    node.commit_at("before", "t", &[0]).await.unwrap();
    sleep(20 * MINUTE).await;
    for _ in 0..2 {
        node.retention().pause(true).await.unwrap();
        sleep(HOUR).await;
        node.commit_at("during", "t", &[1]).await.unwrap();
    }
    node.close().await.unwrap();
    let node = node.successor(node.disk.clone(), HOUR).await.unwrap();
    node.retention().pause(false).await.unwrap();
    for (minutes, words) in [(39, "a b"), (2, "b"), (18, "b"), (2, "")] {
        sleep(minutes * MINUTE).await;
        assert_eq!(node.words("t", 0).await, words);
    }
}

#[tokio::test(start_paused = true)]
async fn a_trim_by_hand_works_during_a_pause() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "a b").await.unwrap();
    node.retention().pause(true).await.unwrap();
    node.retention().trim("t", 0, Offset(1), false).await.unwrap();
    assert_eq!(node.words("t", 0).await, "b");
}
