//! Transactions that a producer holds open.

use lowwater_broker::*;
use lowwater_record::Marker;
use lowwater_retention::Holder;
use tokio::time::sleep;

use crate::sim::*;

async fn begin(config: Pairs<'_>) -> (Node, Producer) {
    let node = Node::start(&[]).await;
    node.create("t", 2, config).await;
    let producer = Producer::init(&node, "p").await.unwrap();
    (node, producer)
}

async fn uncommitted(node: &Node) -> String {
    let options = ReadOptions { isolation: Isolation::ReadUncommitted, ..ReadOptions::default() };
    words([&node.read_partition("t", 0, Start::Earliest, options).await.unwrap().chunk])
}

#[tokio::test(start_paused = true)]
async fn a_committed_reader_stops_at_an_open_transaction_and_never_sees_an_aborted_one() {
    let (node, mut producer) = begin(&[]).await;
    producer.send(&node, "t", 0, "aborted").await.unwrap();
    node.send("t", 0, "plain").await.unwrap();
    assert_eq!(node.words("t", 0).await, "");
    let waiting = node.read_partition("t", 0, Start::Earliest, waiting(SECOND));
    assert_eq!(
        words([&tokio::join!(waiting, producer.end(&node, Marker::Abort)).0.unwrap().chunk]),
        "plain"
    );

    producer.send(&node, "t", 0, "committed").await.unwrap();
    let node = node.after_power_cut(1).await;
    producer.end(&node, Marker::Commit).await.unwrap();
    producer.end(&node, Marker::Commit).await.unwrap();
    assert_eq!(code(producer.end(&node, Marker::Abort).await), "invalid_transaction_state");
    let node = node.after_restart().await;
    assert_eq!(node.words("t", 0).await, "plain committed");
    assert_eq!(uncommitted(&node).await, "aborted plain committed");

    let part = FetchPart::new(&node.topics().get("t").unwrap(), 0, Offset(0), 1000).unwrap();
    let options = FetchOptions {
        min_bytes: 1,
        max_bytes: 1000,
        wait: SECOND,
        isolation: Isolation::ReadCommitted,
    };
    let fetched = node.reads().fetch(vec![part], options).await.remove(0).unwrap();
    assert_eq!(Vec::from_iter(fetched.aborted.iter().map(|it| it.first_offset)), [Offset(0)]);
    let raw = node.reads().batches("t", 0, Start::Earliest, ReadOptions::default()).await.unwrap();
    assert_eq!(lowwater_record::batches(&raw.bytes).count(), 4);
}

#[tokio::test(start_paused = true)]
async fn a_successor_fences_a_producer_and_aborts_its_transaction() {
    let (node, mut old) = begin(&[]).await;
    old.send(&node, "t", 0, "old").await.unwrap();
    assert_eq!(
        code(old.send_unannounced(&node, "t", 1, "stray").await),
        "invalid_transaction_state"
    );
    let mut new = Producer::init(&node, "p").await.unwrap();
    assert_eq!(code(old.send_unannounced(&node, "t", 0, "late").await), "producer_fenced");
    new.send(&node, "t", 0, "new").await.unwrap();
    assert_eq!(code(old.send_unannounced(&node, "t", 0, "late").await), "producer_fenced");
    assert_eq!(code(old.end(&node, Marker::Commit).await), "producer_fenced");
    assert_eq!(code(node.transactions().init("p", MINUTE, Some(old.id)).await), "producer_fenced");
    new.end(&node, Marker::Commit).await.unwrap();
    assert_eq!(node.words("t", 0).await, "new");
}

#[tokio::test(start_paused = true)]
async fn a_transaction_times_out_even_across_a_restart_and_its_producer_can_start_again() {
    let (node, mut producer) = begin(&[]).await;
    producer.send(&node, "t", 0, "slow").await.unwrap();
    node.send("t", 0, "plain").await.unwrap();
    let node = node.after_kill().await;
    sleep(62 * SECOND).await;
    assert_eq!(node.words("t", 0).await, "plain");
    assert_eq!(code(producer.end(&node, Marker::Commit).await), "producer_fenced");
    assert_eq!(node.transactions().init("p", MINUTE, Some(producer.id)).await.unwrap().epoch, 1);
}

#[tokio::test(start_paused = true)]
async fn a_prepared_offset_releases_nothing_until_the_commit() {
    let (node, producer) = begin(&[("retention.consumers", "drain")]).await;
    node.send("t", 0, "a b").await.unwrap();
    node.commit_at("g", "t", &[0]).await.unwrap();
    for (marker, left) in [(Marker::Abort, "a b"), (Marker::Commit, "b")] {
        for offset in [2, 1] {
            producer.commit_offset(&node, "g", commit("t", 0, offset)).await.unwrap();
        }
        assert!(node.groups().pending_commits("g").contains(&("t".into(), 0)));
        assert_eq!(node.retention().run("t").await.unwrap().partitions[0].log.low, Offset(0));
        producer.end(&node, marker).await.unwrap();
        node.retention().run("t").await.unwrap();
        assert_eq!(node.words("t", 0).await, left);
    }
}

#[tokio::test(start_paused = true)]
async fn an_open_transaction_holds_the_mark_until_a_cap_aborts_it() {
    let (node, mut producer) =
        begin(&[("retention.ms", "1s"), ("retention.consumers", "ignore")]).await;
    producer.send(&node, "t", 0, "a").await.unwrap();
    producer.send(&node, "t", 1, "b").await.unwrap();
    sleep(30 * SECOND).await;
    let held_by = node.retention().explain("t").unwrap().partitions.remove(0).plan.held_by.unwrap();
    assert_eq!(held_by.holder, Holder::Transaction { producer_id: producer.id.id });
    assert_eq!(code(node.retention().trim("t", 0, Offset(1), false).await), "held_by_transaction");
    node.set("t", &[("retention.max.ms", "1s")]).await.unwrap();
    assert_eq!(node.retention().run("t").await.unwrap().partitions[0].log.low, Offset(1));
    assert_eq!(code(producer.end(&node, Marker::Commit).await), "producer_fenced");
}

#[tokio::test(start_paused = true)]
async fn aborted_and_open_records_never_displace_a_committed_value() {
    let (node, mut producer) =
        begin(&[("cleanup.policy", "compact"), ("max.compaction.lag.ms", "1")]).await;
    for (word, marker) in
        [("k=old", Marker::Commit), ("k=good", Marker::Commit), ("k=bad", Marker::Abort)]
    {
        producer.send(&node, "t", 0, word).await.unwrap();
        producer.end(&node, marker).await.unwrap();
    }
    producer.send(&node, "t", 0, "k=open").await.unwrap();
    sleep(SECOND).await;
    node.retention().run("t").await.unwrap();
    assert_eq!(uncommitted(&node).await, "k=good k=open");
    producer.end(&node, Marker::Abort).await.unwrap();
    assert_eq!(node.after_power_cut(1).await.words("t", 0).await, "k=good");
    node.retention().run("t").await.unwrap();
    let raw = node.reads().batches("t", 0, Start::Earliest, ReadOptions::default()).await.unwrap();
    let offsets = lowwater_record::batches(&raw.bytes).map(|it| it.unwrap().header().base_offset.0);
    assert_eq!(Vec::from_iter(offsets), [2, 3]);
}

#[tokio::test(start_paused = true)]
async fn commits_count_in_the_order_in_which_they_were_made_not_that_in_which_transactions_end() {
    let node = Node::start(&[]).await;
    node.send("t", 0, &["a"; 30].join(" ")).await.unwrap();
    let [one, other] = [
        Producer::init(&node, "one").await.unwrap(),
        Producer::init(&node, "other").await.unwrap(),
    ];
    one.commit_offset(&node, "g", commit("t", 0, 5)).await.unwrap();
    node.commit_at("g", "t", &[10]).await.unwrap();
    let node = node.after_restart().await;
    one.end(&node, Marker::Commit).await.unwrap();
    assert_eq!(node.after_kill().await.positions("g"), [10]);

    for (ends, last) in [([&one, &other], 20), ([&other, &one], 25)] {
        one.commit_offset(&node, "g", commit("t", 0, 30)).await.unwrap();
        other.commit_offset(&node, "g", commit("t", 0, last)).await.unwrap();
        for producer in ends {
            producer.end(&node, Marker::Commit).await.unwrap();
        }
        assert_eq!(node.positions("g"), [last]);
    }
}
