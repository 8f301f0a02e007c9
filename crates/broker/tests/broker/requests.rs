//! Requests that are all or none: keys, expectations, and records with commits.

use futures_util::future::join_all;
use lowwater_broker::*;
use lowwater_state::RequestKey;
use tokio::time::sleep;

use crate::sim::*;

/// Each word is `topic:record`.
async fn draft(node: &Node, key: Option<(u128, u64)>, words: &str) -> Result<Transaction, Error> {
    let mut request = node
        .transactions()
        .begin(key.map(|(id, fingerprint)| RequestKey { id, fingerprint }))
        .await?;
    for (topic, word) in words.split(' ').filter_map(|word| word.split_once(':')) {
        request.push(topic, record(word))?;
    }
    Ok(request)
}

async fn keyed(node: &Node, key: (u128, u64), words: &str) -> Result<Vec<Placed>, Error> {
    node.transactions().transact(draft(node, Some(key), words).await?).await
}

fn expectation(topic: &str, high: u64) -> Expectation {
    Expectation { topic: topic.into(), partition: 0, high: Offset(high) }
}

fn total(node: &Node, topic: &str) -> u64 {
    node.topics().get(topic).unwrap().describe().iter().map(|info| info.high.0).sum()
}

#[tokio::test(start_paused = true)]
async fn a_repeat_gets_the_first_reply_whatever_has_changed_since() {
    let node = Node::start(&[("num.partitions", "5")]).await;
    let words = "t:ann=1 u:plain t:bob=1 t:ann=2 t:keyless";
    keyed(&node, (1, 0), words).await.unwrap();
    let (first, at_once) = tokio::join!(keyed(&node, (2, 0), words), keyed(&node, (2, 0), words));
    let first = first.unwrap();
    assert_eq!((&at_once.unwrap(), total(&node, "t")), (&first, 8));

    node.topics()
        .apply("t", Change::alter(Some(7), &changes(&[("max.message.bytes", "1")])))
        .await
        .unwrap();
    node.topics().delete("u", None).await.unwrap();
    sleep(9 * MINUTE).await;
    let node = node.successor(node.disk.after_kill(), HOUR).await.unwrap();
    assert_eq!(keyed(&node, (2, 0), words).await.unwrap(), first);
    assert_eq!(code(keyed(&node, (2, 1), words).await), "idempotency_key_reused");
    assert_eq!((total(&node, "t"), code(node.topics().get("u"))), (8, "topic_not_found"));
}

#[tokio::test(start_paused = true)]
async fn keys_are_bounded_by_refusing_new_ones_until_old_ones_expire() {
    let node = Node::start(&[("idempotency.max.keys", "2")]).await;
    for id in [1, 2, 1] {
        keyed(&node, (id, 0), "t:a").await.unwrap();
    }
    assert_eq!(code(keyed(&node, (3, 0), "t:b").await), "too_many_keys");
    sleep(12 * MINUTE).await;
    for id in [3, 1] {
        keyed(&node, (id, 0), "t:b").await.unwrap();
    }
    assert_eq!(node.words("t", 0).await, "a a b b");
}

#[tokio::test(start_paused = true)]
async fn of_writers_that_race_exactly_one_wins_and_plain_writers_do_not_slip_in() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "first").await.unwrap();
    node.create("other", 1, &[]).await;
    for (words, high) in [("t:won", 1), ("t:won other:won", 3)] {
        let conditional = async || {
            let mut request = draft(&node, None, words).await?;
            request.expect(expectation("t", high));
            node.transactions().transact(request).await
        };
        let late = async {
            tokio::task::yield_now().await;
            node.send("t", 0, "plain").await.unwrap();
        };
        let (replies, ()) = tokio::join!(join_all((0..8).map(|_| conditional())), late);
        let winners = Vec::from_iter(replies.iter().flatten().map(|placed| placed[0].offset.0));
        assert_eq!(winners, [high]);
    }
    assert_eq!(node.words("t", 0).await, "first won plain won plain");
}

#[tokio::test(start_paused = true)]
async fn a_refused_request_stores_nothing_creates_nothing_and_leaves_its_key_free() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "a").await.unwrap();
    for (topic, high, offset, refusal) in [
        ("t", 0, 1, "offset_conflict"),
        ("new", 1, 1, "offset_conflict"),
        ("t", 1, 2, "offset_out_of_range"),
    ] {
        let mut request = draft(&node, Some((1, 0)), "t:b new:b").await.unwrap();
        request.expect(expectation(topic, high));
        request.commit("g", commit("t", 0, offset));
        assert_eq!(code(node.transactions().transact(request).await), refusal);
    }
    assert_eq!(
        (node.topics().list().len(), node.groups().list().len(), total(&node, "t")),
        (1, 0, 1)
    );
    keyed(&node, (1, 9), "t:b").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_receipt_pays_for_one_request_only() {
    let node = Node::start(&[]).await;
    node.send("in", 0, "a").await.unwrap();
    node.create("out", 1, &[]).await;
    let delivery =
        node.poll("g", Poll { topics: vec!["in".into()], ..Poll::default() }).await.unwrap();
    let work = async |expected| {
        let mut request = draft(&node, None, "out:done").await?;
        request.ack("g", delivery.receipt.unwrap());
        request.expect(expectation("in", expected));
        node.transactions().transact(request).await
    };
    assert_eq!(code(work(9).await), "offset_conflict");
    let (first, second) = tokio::join!(work(1), work(1));
    assert_eq!(
        (first.is_ok(), code(second), code(work(1).await)),
        (true, "lease_lost", "lease_lost")
    );
    assert_eq!((node.words("out", 0).await, node.positions("g")), ("done".into(), vec![1]));
}

#[tokio::test(start_paused = true)]
async fn a_key_that_only_some_shards_remember_never_gives_made_up_offsets() {
    let node = Node::start(&[]).await;
    node.create("t", 2, &[]).await;
    let to_both = async || {
        let mut request = draft(&node, Some((1, 0)), "").await?;
        for partition in [0, 1] {
            request.push("t", NewRecord { partition: Some(partition), ..record("a") })?;
        }
        node.transactions().transact(request).await
    };
    node.send("t", 0, "first").await.unwrap();
    to_both().await.unwrap();
    sleep(12 * MINUTE).await;
    node.send("t", 0, "later").await.unwrap();
    assert_eq!((code(to_both().await), total(&node, "t")), ("idempotency_key_reused", 4));
}

#[tokio::test(start_paused = true)]
async fn a_receipt_whose_topic_is_being_deleted_is_all_or_none() {
    let mut codes = Vec::new();
    for head_start in 0..12 {
        let node = Node::start(&[]).await;
        node.send("in", 0, "a").await.unwrap();
        let poll = Poll { topics: vec!["in".into()], ..Poll::default() };
        let mut request = draft(&node, None, "out:done").await.unwrap();
        request.ack("g", node.poll("g", poll).await.unwrap().receipt.unwrap());
        let work = async {
            for _ in 0..head_start {
                tokio::task::yield_now().await;
            }
            node.transactions().transact(request).await
        };
        let (deleted, done) = tokio::join!(node.topics().delete("in", None), work);
        deleted.unwrap();
        let stored = node.topics().get("out").map_or(0, |_| total(&node, "out"));
        assert_eq!(stored, u64::from(done.is_ok()));
        codes.extend(done.err().map(|error| error.code()));
    }
    assert!(codes.contains(&"topic_not_found"), "the race was never met: {codes:?}");
}
