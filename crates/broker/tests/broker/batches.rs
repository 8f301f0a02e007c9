//! Clients that build and decode batches themselves: checks, sequence numbers and fetches.

use std::time::Duration;

use bytes::BytesMut;
use lowwater_broker::*;
use lowwater_record::{
    BatchBuilder, Compression, Marker, batches, marker_batch, set_max_timestamp,
};
use tokio::time::{Instant, sleep};

use crate::sim::*;

pub fn batch(epoch: i16, sequence: i32, timestamps: &[i64]) -> BytesMut {
    let mut builder = BatchBuilder::with_capacity(0);
    builder.producer(7, epoch, sequence, false);
    timestamps.iter().for_each(|at| builder.push(Timestamp(*at), Some(b"k"), Some(b"v"), &[]));
    builder.finish(Compression::Lz4)
}

pub async fn append(node: &Node, batch: &[u8]) -> Result<u64, Error> {
    let checked = node.producer().check_batch(node.topics().get("t")?, 0, batch)?;
    Ok(node.producer().append_batches(vec![checked]).await.await.remove(0)?.base_offset.0)
}

async fn fetch(node: &Node, offsets: &[u64], min_bytes: usize, max_bytes: usize) -> Vec<usize> {
    let topic = node.topics().get("t").unwrap();
    let part =
        |(index, at): (u32, &u64)| FetchPart::new(&topic, index, Offset(*at), max_bytes).unwrap();
    let options =
        FetchOptions { min_bytes, max_bytes, wait: HOUR, isolation: Isolation::ReadUncommitted };
    let results = node.reads().fetch((0..).zip(offsets).map(part).collect(), options).await;
    results.into_iter().map(|fetched| batches(&fetched.unwrap().bytes).count()).collect()
}

#[tokio::test(start_paused = true)]
async fn a_retry_is_a_duplicate_across_crashes_compaction_and_retention() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[("cleanup.policy", "compact")]).await;
    assert_eq!(append(&node, &batch(0, 0, &[0, 0])).await.unwrap(), 0);
    assert_eq!(append(&node, &batch(0, 2, &[0])).await.unwrap(), 2);
    let node = node.after_power_cut(1).await;
    node.retention().run("t").await.unwrap();
    node.retention().trim("t", 0, Offset(3), true).await.unwrap();
    let node = node.after_restart().await;
    assert_eq!(append(&node, &batch(0, 0, &[0, 0])).await.unwrap(), 0);
    assert_eq!(code(append(&node, &batch(0, 4, &[0])).await), "out_of_order_sequence");
    assert_eq!(code(append(&node, &batch(1, 3, &[0])).await), "out_of_order_sequence");
    assert_eq!(append(&node, &batch(1, 0, &[0])).await.unwrap(), 3);
    assert_eq!(code(append(&node, &batch(0, 3, &[0])).await), "producer_fenced");
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_a_cap_refused_is_not_overtaken_by_one_that_fits() {
    // A producer is new to the partition at 0, and has been forgotten by it at 500.
    for start in [0, 500] {
        let node = Node::start(&[]).await;
        let cap = [("retention.max.bytes", "1KiB"), ("retention.max.action", "reject")];
        let topic = node.create("t", 1, &cap).await;
        let times = Vec::from_iter((0..400).map(|nth| nth * 987_654_321));
        let [large, small] = [batch(0, start, &times), batch(0, start + 400, &[0])];
        for _try_and_retry in 0..2 {
            let checked =
                |batch| vec![node.producer().check_batch(topic.clone(), 0, batch).unwrap()];
            let first = node.producer().append_batches(checked(&large)).await;
            let second = node.producer().append_batches(checked(&small)).await;
            assert_eq!(code(first.await.remove(0)), "retention_full");
            assert_eq!(code(second.await.remove(0)), "out_of_order_sequence");
        }
        sleep(HOUR).await;
        assert_eq!(code(append(&node, &small).await), "out_of_order_sequence");

        // The journal has the refused batches, and its replay must refuse them too.
        let node = node.after_kill().await;
        assert_eq!(node.info("t").high, Offset(0));
        node.set("t", &[("retention.max.bytes", "1MiB")]).await.unwrap();
        assert_eq!(append(&node, &large).await.unwrap(), 0);
        assert_eq!(append(&node, &small).await.unwrap(), 400);
        assert_eq!(node.after_kill().await.info("t").high, Offset(401));
    }
}

#[tokio::test(start_paused = true)]
async fn a_producer_that_its_partition_has_forgotten_goes_on_at_once() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[]).await;
    append(&node, &batch(0, 0, &[0, 0])).await.unwrap();
    node.topics().delete("t", None).await.unwrap();
    let topic = node.create("t", 1, &[]).await;
    let checked = |sequence| {
        node.producer().check_batch(topic.clone(), 0, &batch(0, sequence, &[0])).unwrap()
    };
    let stored = node.producer().append_batches([2, 3].map(checked).into()).await.await;
    assert_eq!(Vec::from_iter(stored.into_iter().map(|it| it.unwrap().base_offset.0)), [0, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_is_checked_before_it_is_stored() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[]).await;
    let good = batch(0, 0, &[0]);
    let mut flipped = good.clone();
    flipped[65] ^= 1;
    assert_eq!(code(append(&node, &flipped).await), "corrupt_batch");
    assert_eq!(code(append(&node, &good[..70]).await), "corrupt_batch");
    let marker = marker_batch(7, 0, Marker::Commit, 0, START);
    for invalid in
        [&[&good[..], &good].concat()[..], &batch(0, 0, &[]), &batch(0, -1, &[0]), &marker]
    {
        assert_eq!(code(append(&node, invalid).await), "invalid_batch");
    }
    assert_eq!(node.info("t").high, Offset(0));
}

#[tokio::test(start_paused = true)]
async fn lookups_by_time_do_not_trust_the_clients_header() {
    let node = Node::start(&[]).await;
    let topic = node.create("t", 1, &[]).await;
    let mut lying = batch(0, 0, &[90, 10, 50, 20]);
    set_max_timestamp(&mut lying, Timestamp::NONE);
    append(&node, &lying).await.unwrap();
    let find = async |lookup| {
        let found =
            node.reads().look_up(&topic, 0, lookup, Isolation::ReadUncommitted).await.unwrap();
        found.map(|found| found.offset.0)
    };
    assert_eq!(
        [find(Lookup::MaxTimestamp).await, find(Lookup::Time(Timestamp(91))).await],
        [Some(0), None]
    );
    node.retention().trim("t", 0, Offset(1), false).await.unwrap();
    assert_eq!(
        [find(Lookup::MaxTimestamp).await, find(Lookup::Time(Timestamp(20))).await],
        [Some(2); 2]
    );
}

#[tokio::test(start_paused = true)]
async fn only_the_first_batch_of_a_fetch_may_pass_its_limits() {
    let node = Node::start(&[("num.partitions", "2")]).await;
    for partition in [0, 0, 1] {
        node.send("t", partition, "a").await.unwrap();
    }
    assert_eq!(fetch(&node, &[0, 0], 1, 1).await, [1, 0]);
    assert_eq!(fetch(&node, &[2, 0], 1, 0).await, [0, 1]);
    assert_eq!(fetch(&node, &[0, 0], 1, 1000).await, [2, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_fetch_waits_for_min_bytes_and_then_gives_what_there_is() {
    let node = Node::start(&[("num.partitions", "2")]).await;
    node.send("t", 0, "a").await.unwrap();
    let began = Instant::now();
    let write = async {
        for partition in [1, 0] {
            sleep(MINUTE).await;
            node.send("t", partition, "a").await.unwrap();
        }
    };
    assert_eq!(tokio::join!(fetch(&node, &[0, 0], 200, 1000), write).0, [2, 1]);
    assert_eq!(began.elapsed(), 2 * MINUTE);
    assert_eq!(fetch(&node, &[0, 0], 500, 1000).await, [2, 1]);
    assert_eq!(began.elapsed(), HOUR + Duration::from_secs(120));
}

#[tokio::test(start_paused = true)]
async fn an_epoch_ends_where_the_next_one_first_appends() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "a b").await.unwrap();
    let node = node.after_kill().await.after_kill().await;
    node.send("t", 0, "c").await.unwrap();
    let topic = node.topics().get("t").unwrap();
    let ends = [0, 1, 2, 3]
        .map(|epoch| node.nodes().end_of_epoch(&topic, 0, epoch).unwrap().map(|end| end.0));
    assert_eq!(ends, [Some(2), Some(2), Some(3), None]);
}
