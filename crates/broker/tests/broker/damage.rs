//! Damaged segments, as readers and the scrub meet them.

use lowwater_broker::{Error, Offset, ReadOptions, Start};
use lowwater_disk::{Disk, OpenMode};
use tokio::time::sleep;

use crate::sim::*;

const FILE: &str = "/data/topics/t-0/00000000000000000000.log";
const BATCH_BYTES: u64 = 69;
const BATCHES: u64 = 40;

/// A topic whose first partition has a batch for each offset, and an index entry for every fifth.
async fn filled(settings: Pairs<'_>) -> Node {
    let node = Node::start(settings).await;
    node.create("t", 2, &[("index.interval.bytes", "300")]).await;
    for _ in 0..BATCHES {
        node.send("t", 0, "a").await.unwrap();
    }
    node.send("t", 1, "sound").await.unwrap();
    node.after_restart().await
}

async fn first_offset(node: &Node, from: u64) -> Result<Option<u64>, Error> {
    let page = node.read_partition("t", 0, Start::Offset(Offset(from)), ReadOptions::default());
    Ok(page.await?.chunk.records().next().map(|record| record.offset.0))
}

fn found(node: &Node) -> Vec<u64> {
    node.scrub().damage(&node.topics().get("t").unwrap()).iter().map(|it| it.from.0).collect()
}

#[tokio::test(start_paused = true)]
async fn a_reader_is_told_the_file_the_offsets_and_where_reading_works_again() {
    let node = filled(&[]).await;
    // In each batch: its base offset, its length, its checksum and its record.
    for (batch, byte) in (0..BATCHES).flat_map(|batch| [7, 11, 18, 66].map(|byte| (batch, byte))) {
        let bit = batch * BATCH_BYTES + byte;
        node.disk.flip_bit(FILE, bit);
        let error = first_offset(&node, batch).await.unwrap_err();
        let damage = error.damage().unwrap();
        let (from, resume_at) = (damage.from.0, damage.resume_at.0);
        assert!(from == batch && resume_at <= batch + 11, "{error}");
        assert!(error.to_string().contains(FILE), "{error}");
        for offset in from..resume_at {
            assert_eq!(code(first_offset(&node, offset).await), "data_damaged");
        }
        let resumed = first_offset(&node, resume_at).await.unwrap();
        assert_eq!(resumed, (resume_at < BATCHES).then_some(resume_at));
        assert_eq!(node.words("t", 1).await, "sound");
        node.disk.flip_bit(FILE, bit);
    }
}

#[tokio::test(start_paused = true)]
async fn the_scrub_finds_each_damage_and_forgets_what_is_mended_or_trimmed() {
    let node = filled(&[("scrub.interval.ms", "1h")]).await;
    [3, 28].iter().for_each(|batch| node.disk.flip_bit(FILE, batch * BATCH_BYTES + 66));
    sleep(9 * MINUTE).await;
    assert!(found(&node).is_empty());
    sleep(2 * MINUTE).await;
    assert_eq!(found(&node), [3, 28]);
    sleep(HOUR).await;
    assert_eq!(found(&node), [3, 28]);
    node.disk.flip_bit(FILE, 28 * BATCH_BYTES + 66);
    sleep(HOUR).await;
    assert_eq!(found(&node), [3]);
    node.retention().trim("t", 0, Offset(20), false).await.unwrap();
    assert!(found(&node).is_empty());
}

#[tokio::test(start_paused = true)]
async fn the_scrub_keeps_to_its_rate_and_can_be_turned_off() {
    for (rate, at_last) in [("1KiB", &[28][..]), ("0", &[])] {
        let node = filled(&[("scrub.bytes.per.second", rate)]).await;
        node.disk.flip_bit(FILE, 28 * BATCH_BYTES + 66);
        sleep(10 * MINUTE + SECOND).await;
        assert!(found(&node).is_empty());
        sleep(MINUTE).await;
        assert_eq!(found(&node), at_last);
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_written_after_an_active_log_was_cut_short_can_be_read() {
    let whole = BATCHES * BATCH_BYTES;
    for left in [Some(whole - 1), Some(whole - 2 * BATCH_BYTES), Some(100), Some(0), None] {
        let node = filled(&[]).await;
        // This one is only in the journal when the log loses its end.
        node.send("t", 0, "journalled").await.unwrap();
        let disk = node.disk.after_kill();
        match left {
            Some(bytes) => disk.open(FILE.as_ref(), OpenMode::Write).unwrap().set_size(bytes),
            None => disk.remove_file(FILE.as_ref()),
        }
        .unwrap();
        let mut node = node.successor(disk, SECOND).await.unwrap();
        for life in 1..4 {
            assert_eq!(node.send("t", 0, "new").await.unwrap(), [BATCHES + life]);
            for offset in BATCHES..=BATCHES + life {
                assert_eq!(first_offset(&node, offset).await.unwrap(), Some(offset), "{left:?}");
            }
            let error = first_offset(&node, BATCHES - 1).await.unwrap_err();
            assert!(error.to_string().contains(FILE), "{left:?}: {error}");
            node = match life {
                1 => node.after_power_cut(life).await,
                _ => node.after_restart().await,
            };
        }
    }
}
