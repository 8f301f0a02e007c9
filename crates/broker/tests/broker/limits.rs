//! The limits on groups, transactional ids and memory.

use lowwater_broker::{Charge, FetchOptions, FetchPart, Isolation, Offset, ReadOptions, Start};
use tokio::time::timeout;

use crate::sim::*;

#[tokio::test(start_paused = true)]
async fn a_group_past_the_limit_is_refused_and_the_others_go_on() {
    let node = Node::start(&[("max.groups", "2")]).await;
    node.create("t", 3, &[]).await;
    node.commit_at("a", "t", &[0, 0, 0]).await.unwrap();
    let mut request = node.begin(None).await.unwrap();
    ["b", "c"].iter().for_each(|group| request.commit(group, commit("t", 0, 0)));
    assert_eq!(code(node.transact(request).await), "too_many_groups");
    node.commit_at("b", "t", &[0]).await.unwrap();
    assert_eq!(code(node.commit_at("c", "t", &[0]).await), "too_many_groups");
    assert_eq!(code(node.subscribe("c", &["t".into()], Start::Latest).await), "too_many_groups");
    node.commit_at("b", "t", &[0, 0]).await.unwrap();
    node.delete_group("a", None).await.unwrap();
    node.commit_at("c", "t", &[0]).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_transactional_id_past_the_limit_is_refused_and_a_known_one_is_not() {
    let node = Node::start(&[("max.transactional.ids", "1")]).await;
    Producer::init(&node, "a").await.unwrap();
    assert_eq!(code(Producer::init(&node, "b").await), "too_many_transactional_ids");
    Producer::init(&node, "a").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn unsent_replies_make_large_reads_wait_but_not_small_ones_or_producers() {
    let node = Node::start(&[("memory.budget.bytes", "4MiB")]).await;
    for _ in 0..20 {
        node.send("big", 0, &"x".repeat(50_000)).await.unwrap();
    }
    node.send("small", 0, "a").await.unwrap();
    let part = FetchPart::new(&node.topic("big").unwrap(), 0, Offset::ZERO, 1 << 30).unwrap();
    let isolation = Isolation::default();
    let options = FetchOptions { min_bytes: 0, max_bytes: 1 << 30, wait: SECOND, isolation };
    let mut unsent = Vec::new();
    for _ in 0..20 {
        unsent.push(node.fetch(vec![part.clone()], options).await.remove(0).unwrap().bytes);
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
