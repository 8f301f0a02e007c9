//! Compaction keeps the newest record of each key, at its own offset.

use lowwater_broker::*;
use lowwater_disk::SimDisk;
use tokio::time::sleep;

use crate::sim::*;

async fn compacted(broker: Pairs<'_>, config: Pairs<'_>) -> Node {
    let node = Node::start(broker).await;
    node.create("t", 1, &[&[("cleanup.policy", "compact")], config].concat()).await;
    node
}

async fn run(node: &Node) -> String {
    node.retention().run("t").await.unwrap();
    listing(node).await
}

async fn listing(node: &Node) -> String {
    let contents = node.contents("t", 0).await.unwrap();
    Vec::from_iter(contents.iter().map(|(offset, word)| format!("{offset}:{word}"))).join(" ")
}

#[tokio::test(start_paused = true)]
async fn the_newest_value_stays_at_its_offset_under_every_codec() {
    for codec in ["uncompressed", "gzip", "snappy", "lz4", "zstd"] {
        let node = compacted(&[], &[("compression.type", codec)]).await;
        node.send("t", 0, "a=1 b=1 a=2").await.unwrap();
        node.send("t", 0, "c=1 b=2").await.unwrap();
        assert_eq!(run(&node).await, "2:a=2 3:c=1 4:b=2");
        node.send("t", 0, "c=2").await.unwrap();
        assert_eq!(run(&node.after_power_cut(1).await).await, "2:a=2 4:b=2 5:c=2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_record_without_a_key_is_refused_but_an_older_one_is_kept() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "old a=1").await.unwrap();
    node.set("t", &[("cleanup.policy", "compact")]).await.unwrap();
    assert_eq!(code(node.send("t", 0, "a=2 keyless").await), "key_required");
    node.send("t", 0, "a=3").await.unwrap();
    assert_eq!(run(&node).await, "0:old 2:a=3");
}

#[tokio::test(start_paused = true)]
async fn a_tombstone_stays_from_its_first_cleaning_and_until_every_group_has_read_it() {
    let node =
        compacted(&[], &[("delete.retention.ms", "1h"), ("max.compaction.lag.ms", "6h")]).await;
    node.send("t", 0, "a=1 a=-").await.unwrap();
    sleep(5 * HOUR).await;
    assert_eq!(run(&node).await, "1:a=-");
    sleep(59 * MINUTE).await;
    assert_eq!(run(&node.after_kill().await).await, "1:a=-");
    node.commit_at("g", "t", &[1]).await.unwrap();
    sleep(9 * HOUR).await;
    assert_eq!(listing(&node).await, "1:a=-");
    node.commit_at("g", "t", &[2]).await.unwrap();
    sleep(MINUTE).await;
    let page = node.read_partition("t", 0, Start::Earliest, ReadOptions::default()).await.unwrap();
    assert_eq!((page.chunk.len(), page.chunk.next_offset), (0, Offset(2)));
}

#[tokio::test(start_paused = true)]
async fn a_group_sees_every_update_until_the_maximum_lag() {
    let node = compacted(&[], &[("max.compaction.lag.ms", "1h")]).await;
    node.send("t", 0, "a=1 a=2 a=3 a=4").await.unwrap();
    node.commit_at("g", "t", &[2]).await.unwrap();
    assert_eq!(run(&node).await, "1:a=2 2:a=3 3:a=4");
    sleep(61 * MINUTE).await;
    assert_eq!(listing(&node).await, "3:a=4");
}

#[tokio::test(start_paused = true)]
async fn the_background_waits_for_the_minimum_lag_and_the_dirty_ratio() {
    let node = compacted(&[], &[("min.compaction.lag.ms", "1h"), ("segment.ms", "1m")]).await;
    node.send("t", 0, &format!("big={} a=1 a=2", "x".repeat(500))).await.unwrap();
    sleep(59 * MINUTE).await;
    assert_eq!(node.contents("t", 0).await.unwrap().len(), 3);
    sleep(2 * MINUTE).await;
    assert_eq!(node.contents("t", 0).await.unwrap().len(), 2);
    node.send("t", 0, "a=3").await.unwrap();
    sleep(2 * HOUR).await;
    assert_eq!(node.contents("t", 0).await.unwrap().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn more_keys_than_memory_holds_take_passes_and_small_segments_merge() {
    let node =
        compacted(&[("log.cleaner.dedupe.buffer.size", "1KiB")], &[("segment.bytes", "1KiB")])
            .await;
    let round = |value| Vec::from_iter((0..200).map(|key| format!("{key}={value}"))).join(" ");
    for value in 0..5 {
        node.send("t", 0, &round(value)).await.unwrap();
    }
    node.set("t", &[("segment.bytes", "1MiB")]).await.unwrap();
    run(&node).await;
    assert_eq!(node.words("t", 0).await, round(4));
    assert_eq!((node.info("t").segments, node.files("topics/t-0").len()), (2, 6));
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_visible_and_stays_in_its_partition() {
    let node = Node::start(&[("cleanup.policy", "compact"), ("num.partitions", "2")]).await;
    for partition in 0..2 {
        node.send("t", partition, "a=1 a=2").await.unwrap();
    }
    node.checkpoint().await.unwrap();
    node.disk.flip_bit("/data/topics/t-0/00000000000000000000.log", 66);
    assert_eq!(code(node.retention().run("t").await), "data_damaged");
    let explained = node.retention().explain("t").unwrap().partitions;
    let faults =
        Vec::from_iter(explained.into_iter().map(|it| it.compaction.unwrap().fault.is_some()));
    assert_eq!((faults, node.words("t", 1).await), (vec![true, false], "a=2".into()));
}

#[test]
fn a_power_cut_at_any_step_of_a_swap_loses_no_value_and_revives_none() {
    let config =
        [("cleanup.policy", "compact"), ("segment.bytes", "1KiB"), ("delete.retention.ms", "0")];
    let filler = |key| format!("{key}={}", "x".repeat(400));
    for cut_after in 0.. {
        let is_past_the_end = simulate(async {
            let node = Node::open(SimDisk::new(), settings(&config), START, 0).await.unwrap();
            for words in
                ["gone=1 a=1", &filler("b"), &filler("b"), "a=2", &filler("b"), "gone=- b=2"]
            {
                node.send("t", 0, words).await.unwrap();
            }
            node.checkpoint().await.unwrap();
            node.disk.cut_power_at(node.disk.operations() + cut_after);
            let ran = node.retention().run("t").await.and(node.retention().run("t").await);
            for seed in 0..3 {
                let node = node.after_power_cut(cut_after * 3 + seed).await;
                let words = node.words("t", 0).await;
                assert!(
                    !words.contains("gone=1") || words.contains("gone=-"),
                    "cut {cut_after}: {words}"
                );
                run(&node).await;
                assert_eq!(run(&node).await, "4:a=2 7:b=2", "cut {cut_after}");
                assert!(node.files("topics/t-0").keys().all(|name| !name.contains("staged")));
            }
            ran.is_ok()
        });
        if is_past_the_end {
            return assert!(cut_after > 30);
        }
    }
}
