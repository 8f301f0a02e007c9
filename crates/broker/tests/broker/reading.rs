//! Where reads start, where they stop, and how they wait.

use lowwater_broker::*;
use lowwater_record::Marker;
use lowwater_store::Until;
use tokio::time::{Instant, sleep};

use crate::backup::Archive;
use crate::sim::*;

#[tokio::test(start_paused = true)]
async fn a_read_starts_and_stops_inside_a_batch() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "a b c").await.unwrap();
    sleep(MINUTE).await;
    node.send("t", 0, "d e").await.unwrap();
    let read = async |start, max_records, max_bytes| {
        let options = ReadOptions { max_records, max_bytes, ..ReadOptions::default() };
        let page = node.read_partition("t", 0, start, options).await?;
        Ok::<_, Error>(format!("{} > {}", words([&page.chunk]), page.chunk.next_offset))
    };
    assert_eq!(read(Start::Offset(Offset(1)), 3, 1000).await.unwrap(), "b c d > 4");
    assert_eq!(read(Start::Earliest, 9, 1).await.unwrap(), "a > 1");
    assert_eq!(read(Start::Back(1), 9, 1000).await.unwrap(), "e > 5");
    assert_eq!(read(Start::Back(99), 1, 1000).await.unwrap(), "a > 1");
    assert_eq!(read(Start::Time(START + MINUTE), 9, 1000).await.unwrap(), "d e > 5");
    assert_eq!(read(Start::Time(START + 2 * MINUTE), 9, 1000).await.unwrap(), " > 5");
    assert_eq!(code(read(Start::Offset(Offset(6)), 9, 1000).await), "offset_out_of_range");
}

#[tokio::test(start_paused = true)]
async fn a_cursor_serves_partitions_in_turn_and_survives_a_restart() {
    let mut node = Node::start(&[("num.partitions", "2")]).await;
    node.send("t", 0, "a b c d").await.unwrap();
    node.send("t", 1, "x y z").await.unwrap();
    let mut cursor = node.reads().cursor("t", Start::Earliest).await.unwrap().to_string();
    for expected in ["a b", "x y", "c d", "z", ""] {
        let options = ReadOptions { max_records: 2, ..ReadOptions::default() };
        let page = node.reads().topic("t", cursor.parse().unwrap(), options).await.unwrap();
        assert_eq!(words(&page.chunks), expected);
        cursor = page.cursor.to_string();
        node = node.after_restart().await;
    }
    assert_eq!(code(cursor[1..].parse::<Cursor>()), "invalid_cursor");
}

#[tokio::test(start_paused = true)]
async fn a_long_poll_wakes_on_the_append_even_in_a_partition_added_meanwhile() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "old").await.unwrap();
    let (cursor, began) = (node.reads().cursor("t", Start::Latest).await.unwrap(), Instant::now());
    let write = async {
        sleep(MINUTE).await;
        node.topics().apply("t", Change::alter(Some(2), &Default::default())).await.unwrap();
        node.send("t", 1, "new").await.unwrap();
    };
    let (page, ()) = tokio::join!(node.reads().topic("t", cursor, waiting(9 * MINUTE)), write);
    assert_eq!((words(&page.unwrap().chunks), began.elapsed()), ("new".into(), MINUTE));
}

#[tokio::test(start_paused = true)]
async fn a_long_poll_ends_with_its_time_its_topic_or_the_broker() {
    let node = Node::start(&[]).await;
    let poll = async |topic| node.read_partition(topic, 0, Start::Latest, waiting(MINUTE)).await;
    node.create("kept", 1, &[]).await;
    node.create("doomed", 1, &[]).await;
    let began = Instant::now();
    assert!(poll("kept").await.unwrap().chunk.is_empty());
    assert_eq!(
        code(tokio::join!(poll("doomed"), node.topics().delete("doomed", None)).0),
        "topic_not_found"
    );
    assert!(tokio::join!(poll("kept"), async { node.stop_waiting() }).0.is_ok());
    assert_eq!(began.elapsed(), MINUTE);
}

#[tokio::test(start_paused = true)]
async fn a_cursor_from_before_a_restore_is_refused() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "kept").await.unwrap();
    let archive = Archive::of(&node.backups().pin_base().await.unwrap()).await;
    node.send("t", 0, "lost").await.unwrap();
    let cursor = node.reads().cursor("t", Start::Latest).await.unwrap();
    let node = archive.restore(Until::End).await;
    node.send("t", 0, "would-be-skipped next").await.unwrap();
    assert_eq!(
        code(node.reads().topic("t", cursor, ReadOptions::default()).await),
        "invalid_cursor"
    );
}

#[tokio::test(start_paused = true)]
async fn a_cursor_that_names_only_its_topic_goes_on_and_gains_a_history() {
    use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
    let node = Node::start(&[]).await;
    node.send("t", 0, "a b").await.unwrap();
    let members = (node.topics().get("t").unwrap().id().0 as u64, 1, [Some(1)]);
    let mut bytes = [vec![1], rmp_serde::to_vec(&members).unwrap()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    let cursor = BASE64_URL_SAFE_NO_PAD.encode(bytes).parse().unwrap();
    let page = node.reads().topic("t", cursor, ReadOptions::default()).await.unwrap();
    assert_eq!(words(&page.chunks), "b");
    let afresh = node.reads().cursor("t", Start::Earliest).await.unwrap();
    let afresh = node.reads().topic("t", afresh, ReadOptions::default()).await.unwrap();
    assert_eq!(page.cursor, afresh.cursor);
}

#[tokio::test(start_paused = true)]
async fn the_last_records_are_counted_past_markers_aborts_and_compaction() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[("cleanup.policy", "compact")]).await;
    node.send("t", 0, "a=1 b=1 c=1 c=2 c=3 d=1").await.unwrap();
    node.retention().run("t").await.unwrap();
    let mut producer = Producer::init(&node, "p").await.unwrap();
    for (word, marker) in [("e=1", Marker::Commit), ("f=1", Marker::Commit), ("x=1", Marker::Abort)]
    {
        producer.send(&node, "t", 0, word).await.unwrap();
        producer.end(&node, marker).await.unwrap();
    }
    producer.send(&node, "t", 0, "open=1").await.unwrap();
    let all = ["a=1", "b=1", "c=3", "d=1", "e=1", "f=1"];
    for count in (0..15).chain([u64::MAX]) {
        let page = node.read_partition("t", 0, Start::Last(count), ReadOptions::default()).await;
        let expected = all[all.len().saturating_sub(count as usize)..].join(" ");
        assert_eq!(words([&page.unwrap().chunk]), expected, "the last {count}");
    }
}
