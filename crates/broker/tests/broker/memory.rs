//! Batches that are far larger than what was sent or asked for are held within the budget.

use std::collections::VecDeque;

use lowwater_broker::*;
use lowwater_record::{BatchBuilder, Compression};
use tokio::time::timeout;

use crate::sim::*;

const VALUE_BYTES: usize = 2 << 20;

fn batch(compression: Compression) -> bytes::Bytes {
    let mut batch = BatchBuilder::with_capacity(0);
    batch.push(START, Some(b"k"), Some(&vec![0; VALUE_BYTES]), &[]);
    batch.finish(compression).freeze()
}

/// A broker whose pools are all smaller than the one record of its table "t".
async fn with_large_record(compression: Compression) -> Node {
    let node = Node::start(&[("memory.budget.bytes", "4MiB"), ("max.message.bytes", "8MiB")]).await;
    let topic = node.create("t", 1, TABLE).await;
    let mut batches =
        VecDeque::from([ClientBatch { topic, partition: 0, bytes: batch(compression) }]);
    let checked = node.producer().check_batches(&mut batches).await.0.remove(0).unwrap();
    node.producer().append_batches(vec![checked]).await.await.remove(0).unwrap();
    node
}

fn one_byte() -> ReadOptions {
    ReadOptions { max_bytes: 1, ..ReadOptions::default() }
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_read_waits_its_turn_for_a_large_batch_and_writes_do_not() {
    for compression in Compression::ALL {
        let node = with_large_record(compression).await;
        let topic = node.topics().get("t").unwrap();
        let unsent = node.read_partition("t", 0, Start::Earliest, one_byte()).await.unwrap();
        assert!(unsent.chunk.bytes() > VALUE_BYTES);

        let cursor = node.reads().cursor("t", Start::Earliest).await.unwrap();
        let poll = Poll { topics: vec!["t".into()], options: one_byte(), ..Poll::default() };
        let reads = async || {
            let (by_time, isolation) = (Lookup::Time(START), Isolation::default());
            [
                node.read_partition("t", 0, Start::Earliest, one_byte())
                    .await
                    .map(|it| it.chunk.len()),
                node.reads().topic("t", cursor.clone(), one_byte()).await.map(|it| it.chunks.len()),
                node.poll("g", poll.clone()).await.map(|it| it.chunks.len()),
                node.reads()
                    .look_up(&topic, 0, by_time, isolation)
                    .await
                    .map(|it| it.iter().count()),
                node.tables().get("t", b"k").await.map(|it| it.iter().count()),
            ]
            .map(|read| read.map_err(|error| error.code()))
        };
        assert_eq!(reads().await, [Err("overloaded"); 5], "{compression:?}");
        let again = ClientBatch { topic: topic.clone(), partition: 0, bytes: batch(compression) };
        assert!(node.producer().check_batches(&mut [again].into()).await.0[0].is_ok());
        node.send("small", 0, "a").await.unwrap();
        assert_eq!(node.words("small", 0).await, "a");

        drop(unsent);
        assert_eq!(reads().await, [Ok(1); 5], "{compression:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_fetch_that_asks_for_one_byte_pays_for_the_whole_batch_before_it_reads() {
    let node = with_large_record(Compression::None).await;
    let part = FetchPart::new(&node.topics().get("t").unwrap(), 0, Offset::ZERO, 1).unwrap();
    let options =
        FetchOptions { min_bytes: 0, max_bytes: 1, wait: SECOND, isolation: Isolation::default() };
    let fetch =
        async || node.reads().fetch(vec![part.clone()], options).await.remove(0).unwrap().bytes;
    let unsent = fetch().await;
    assert!(unsent.len() > VALUE_BYTES);
    assert!(fetch().await.is_empty());
    drop(unsent);
    assert!(fetch().await.len() > VALUE_BYTES);
}

#[tokio::test(start_paused = true)]
async fn batches_that_grow_in_their_topics_codec_are_paid_for_until_they_are_queued() {
    let node = Node::start(&[("memory.budget.bytes", "4MiB"), ("max.message.bytes", "8MiB")]).await;
    let topic = node.create("t", 1, &[("compression.type", "uncompressed")]).await;
    let small =
        || ClientBatch { topic: topic.clone(), partition: 0, bytes: batch(Compression::Zstd) };
    let mut batches = VecDeque::from([small(), small()]);
    let first = node.producer().check_batches(&mut batches).await;
    assert_eq!((first.0.len(), batches.len()), (1, 1));
    assert!(timeout(SECOND, node.producer().check_batches(&mut [small()].into())).await.is_err());
    drop(first);
    assert!(node.producer().check_batches(&mut batches).await.0[0].is_ok());
}
