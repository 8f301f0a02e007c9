//! The limits on groups, transactional ids and memory.

use lowwater_broker::{Charge, FetchOptions, FetchPart, Isolation, Offset, ReadOptions, Start};
use tokio::time::{sleep, timeout};

use crate::sim::*;

#[tokio::test(start_paused = true)]
async fn a_group_past_the_limit_is_refused_and_the_others_go_on() {
    let node = Node::start(&[("max.groups", "2")]).await;
    node.create("t", 3, &[]).await;
    node.commit_at("a", "t", &[0, 0, 0]).await.unwrap();
    let mut request = node.transactions().begin(None).await.unwrap();
    ["b", "c"].iter().for_each(|group| request.commit(group, commit("t", 0, 0)));
    assert_eq!(code(node.transactions().transact(request).await), "too_many_groups");
    node.commit_at("b", "t", &[0]).await.unwrap();
    assert_eq!(code(node.commit_at("c", "t", &[0]).await), "too_many_groups");
    assert_eq!(code(node.subscribe("c", &["t".into()], Start::Latest).await), "too_many_groups");
    node.commit_at("b", "t", &[0, 0]).await.unwrap();
    node.groups().delete("a").await.unwrap();
    node.commit_at("c", "t", &[0]).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn at_the_limit_the_longest_unused_group_that_holds_nothing_makes_room() {
    let node = Node::start(&[("max.groups", "4"), ("retention.consumer.idle.ms", "1h")]).await;
    node.create("for-ever", 1, &[("retention.consumer.idle.ms", "-1")]).await;
    for topic in ["for-ever", "t", "quiet"] {
        node.send(topic, 0, "a").await.unwrap();
    }
    for (group, topic, offset) in
        [("holds", "for-ever", 0), ("caught-up", "quiet", 1), ("older", "t", 0), ("newer", "t", 0)]
    {
        node.commit_at(group, topic, &[offset]).await.unwrap();
        sleep(MINUTE).await;
    }
    assert_eq!(code(node.commit_at("1", "t", &[0]).await), "too_many_groups");
    sleep(2 * HOUR).await;
    for (new, gone) in [("1", "older"), ("2", "newer"), ("3", "caught-up")] {
        assert!(node.groups().get(gone).is_ok());
        node.commit_at(new, "t", &[0]).await.unwrap();
        assert_eq!(code(node.groups().get(gone)), "group_not_found");
    }
    assert_eq!(code(node.commit_at("4", "t", &[0]).await), "too_many_groups");
    assert_eq!(node.positions("holds"), [0]);
}

#[tokio::test(start_paused = true)]
async fn at_the_limit_the_oldest_transactional_id_with_nothing_open_makes_room() {
    let node = Node::start(&[("max.transactional.ids", "3")]).await;
    node.create("t", 1, &[]).await;
    let names =
        || Vec::from_iter(node.transactions().list().into_iter().map(|it| it.name)).join(" ");
    let mut producers = Vec::new();
    for name in ["open", "older", "newer", "x", "y"] {
        producers.push(Producer::init(&node, name).await.unwrap());
        producers[0].send(&node, "t", 0, "a").await.unwrap();
        sleep(SECOND).await;
        assert_eq!(names() == "newer open x", name == "x");
    }
    for producer in &mut producers[3..] {
        producer.send(&node, "t", 0, "a").await.unwrap();
    }
    assert_eq!(code(Producer::init(&node, "z").await), "too_many_transactional_ids");
    Producer::init(&node, "x").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_unused_transactional_id_is_forgotten_though_no_transaction_opens() {
    let node = Node::start(&[("log.retention.check.interval.ms", "1d")]).await;
    sleep(MINUTE).await;
    Producer::init(&node, "a").await.unwrap();
    sleep(6 * 24 * HOUR).await;
    assert_eq!(node.transactions().list().len(), 1);
    sleep(25 * HOUR).await;
    assert!(node.transactions().list().is_empty());
}

#[tokio::test(start_paused = true)]
async fn unsent_replies_make_large_reads_wait_but_not_small_ones_or_producers() {
    let node = Node::start(&[("memory.budget.bytes", "4MiB")]).await;
    for _ in 0..20 {
        node.send("big", 0, &"x".repeat(50_000)).await.unwrap();
    }
    node.send("small", 0, "a").await.unwrap();
    let part =
        FetchPart::new(&node.topics().get("big").unwrap(), 0, Offset::ZERO, 1 << 30).unwrap();
    let isolation = Isolation::default();
    let options = FetchOptions { min_bytes: 0, max_bytes: 1 << 30, wait: SECOND, isolation };
    let mut unsent = Vec::new();
    for _ in 0..20 {
        unsent.push(node.reads().fetch(vec![part.clone()], options).await.remove(0).unwrap().bytes);
    }
    let held: usize = unsent.iter().map(|bytes| bytes.len()).sum();
    assert!((1 << 20..3 << 19).contains(&held), "{held}");

    let read = || node.read_partition("big", 0, Start::Earliest, ReadOptions::default());
    assert_eq!(code(read().await), "overloaded");
    assert_eq!(node.words("small", 0).await, "a");
    node.budget().grow(&mut Charge::default(), 8 << 20, SECOND).await.unwrap();
    let mut waiting = std::pin::pin!(read());
    assert!(timeout(SECOND, &mut waiting).await.is_err());
    drop(unsent);
    assert!(!waiting.await.unwrap().chunk.is_empty());
}
