//! A clock that is wrong, for a moment or for good.

use std::time::Duration;

use lowwater_broker::*;
use lowwater_disk::SimDisk;
use lowwater_state::RequestKey;
use tokio::time::sleep;

use crate::sim::*;

const HOUR_MS: i64 = 3_600_000;
pub const YEAR_MS: i64 = 365 * 24 * HOUR_MS;

async fn topic_with(config: Pairs<'_>) -> Node {
    let node = Node::start(&[]).await;
    node.create("t", 1, config).await;
    node
}

async fn start_with_error(node: &Node, disk: SimDisk, downtime: Duration, error_ms: i64) -> Node {
    node.successor_with_wrong_clock(disk, downtime, error_ms).await.unwrap()
}

/// The offset of the record that a request with one fixed key writes.
pub async fn send_keyed(node: &Node) -> Result<u64, Error> {
    let mut request = node.transactions().begin(Some(RequestKey { id: 7, fingerprint: 0 })).await?;
    request.push("t", record("keyed"))?;
    Ok(node.transactions().transact(request).await?[0].offset.0)
}

#[tokio::test(start_paused = true)]
async fn a_step_that_is_corrected_leaves_no_trace() {
    for error_ms in [YEAR_MS, -YEAR_MS] {
        let node = topic_with(&[("retention.ms", "10m"), ("retention.max.ms", "20m")]).await;
        node.commit_at("g", "t", &[0]).await.unwrap();
        node.send("t", 0, "a").await.unwrap();
        node.set_clock_error(error_ms);
        assert_eq!(send_keyed(&node).await.unwrap(), 1);
        sleep(MINUTE).await;
        node.set_clock_error(0);
        let node = node.after_kill().await;
        sleep(9 * MINUTE).await;
        assert_eq!(send_keyed(&node).await.unwrap(), 1);
        sleep(9 * MINUTE).await;
        assert_eq!(node.words("t", 0).await, "a keyed");
        sleep(2 * MINUTE).await;
        assert_eq!(node.words("t", 0).await, "", "a deadline is missed");
        assert_eq!(send_keyed(&node).await.unwrap(), 2, "a key is kept for ever");
    }
}

#[tokio::test(start_paused = true)]
async fn ages_follow_a_step_once_it_has_stood_for_an_hour_and_durations_never_do() {
    let node = topic_with(&[("retention.ms", "1d")]).await;
    node.send("t", 0, "read unread").await.unwrap();
    node.commit_at("g", "t", &[1]).await.unwrap();
    node.set_clock_error(YEAR_MS);
    sleep(59 * MINUTE).await;
    assert_eq!(node.words("t", 0).await, "read unread");
    assert!(node.metrics().await.contains("lowwater_clock_step_seconds 31536000\n"));
    sleep(2 * MINUTE).await;
    assert_eq!(node.words("t", 0).await, "unread");
}

#[tokio::test(start_paused = true)]
async fn a_start_does_not_take_a_step_that_it_had_noticed_for_downtime() {
    let node = topic_with(&[("retention.ms", "1d")]).await;
    node.send("t", 0, "a").await.unwrap();
    node.set_clock_error(YEAR_MS);
    sleep(15 * SECOND).await;
    let node = start_with_error(&node, node.disk.after_kill(), MINUTE, YEAR_MS).await;
    sleep(30 * MINUTE).await;
    assert_eq!(node.words("t", 0).await, "a");
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_wrong_at_a_start_and_soon_corrected_costs_nothing() {
    for error_ms in [YEAR_MS, -YEAR_MS] {
        let node = topic_with(&[("retention.max.ms", "3h")]).await;
        node.send("t", 0, "a").await.unwrap();
        node.close().await.unwrap();
        let node = start_with_error(&node, node.disk.clone(), MINUTE, error_ms).await;
        node.send("t", 0, "b").await.unwrap();
        sleep(5 * SECOND).await;
        node.set_clock_error(0);
        sleep(2 * HOUR).await;
        assert_eq!(node.words("t", 0).await, "a b");
        sleep(HOUR + MINUTE).await;
        assert_eq!(node.words("t", 0).await, "");
    }
}

#[tokio::test(start_paused = true)]
async fn records_that_a_clock_dated_ahead_for_long_still_meet_their_deadline() {
    let node = topic_with(&[("retention.max.ms", "3h")]).await;
    node.set_clock_error(YEAR_MS);
    sleep(2 * HOUR).await;
    node.send("t", 0, "secret").await.unwrap();
    node.set_clock_error(0);
    sleep(2 * HOUR).await;
    assert!(node.has_on_disk("secret"));
    sleep(2 * HOUR + MINUTE).await;
    assert!(!node.has_on_disk("secret"));
}

#[tokio::test(start_paused = true)]
async fn a_transaction_times_out_by_the_time_that_has_run() {
    for error_ms in [HOUR_MS, -HOUR_MS] {
        let node = topic_with(&[]).await;
        Producer::init(&node, "p").await.unwrap().send(&node, "t", 0, "a").await.unwrap();
        node.set_clock_error(error_ms);
        sleep(30 * SECOND).await;
        node.close().await.unwrap();
        let node = start_with_error(&node, node.disk.clone(), HOUR, error_ms).await;
        sleep(25 * SECOND).await;
        assert!(node.transactions().list()[0].open_for.is_some());
        sleep(10 * SECOND).await;
        assert_eq!(node.transactions().list()[0].open_for, None);
    }
}

#[tokio::test(start_paused = true)]
async fn records_are_stamped_with_the_time_of_day_at_once() {
    for kind in ["CreateTime", "LogAppendTime"] {
        let node = topic_with(&[("message.timestamp.type", kind)]).await;
        node.set_clock_error(HOUR_MS);
        node.send("t", 0, "a").await.unwrap();
        let page = node.read_partition("t", 0, Start::Earliest, ReadOptions::default()).await;
        assert_eq!(page.unwrap().chunk.records().next().unwrap().timestamp, node.now() + HOUR);
    }
}

#[tokio::test(start_paused = true)]
async fn a_group_goes_idle_on_a_quiet_broker_that_is_only_ever_killed() {
    let mut node =
        topic_with(&[("retention.ms", "1m"), ("retention.consumer.idle.ms", "8h")]).await;
    node.send("t", 0, "a").await.unwrap();
    node.commit_at("g", "t", &[0]).await.unwrap();
    for kept in ["a", "a", ""] {
        sleep(7 * HOUR / 2).await;
        assert_eq!(node.words("t", 0).await, kept);
        node = node.successor(node.disk.after_kill(), 100 * HOUR).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn records_that_came_after_a_true_step_forward_do_not_age_by_it() {
    for config in [("retention.ms", "7d"), ("retention.max.ms", "7d")] {
        let node = Node::start(&[("log.retention.check.interval.ms", "1m")]).await;
        node.create("t", 1, &[config]).await;
        node.send("t", 0, "old").await.unwrap();
        sleep(SECOND).await;
        node.set_clock_error(8 * 24 * HOUR_MS);
        node.send("t", 0, "first").await.unwrap();
        sleep(30 * MINUTE).await;
        let node = start_with_error(&node, node.disk.after_kill(), SECOND, 8 * 24 * HOUR_MS).await;
        sleep(58 * MINUTE).await;
        node.send("t", 0, "last").await.unwrap();
        sleep(6 * 24 * HOUR).await;
        assert_eq!(node.words("t", 0).await, "first last");
        sleep(25 * HOUR).await;
        assert_eq!(node.words("t", 0).await, "");
    }
}
