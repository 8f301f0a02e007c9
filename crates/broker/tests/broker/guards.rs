//! Settings that guard data take effect or are refused, and the broker removes only what it made.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_broker::*;
use lowwater_disk::{Fault, OperationKind, SimDisk, create_dir_durably, read_file, replace_file};
use lowwater_record::{BatchBuilder, Compression};
use tokio::time::sleep;

use crate::sim::*;

/// The outcome for a record with this timestamp, which must be the same in a draft and in a batch.
fn outcome_at(node: &Node, topic: &str, timestamp: Timestamp) -> &'static str {
    let in_draft =
        node.draft(topic).unwrap().push(NewRecord { timestamp: Some(timestamp), ..record("a") });
    let mut batch = BatchBuilder::with_capacity(0);
    [START, timestamp, START].iter().for_each(|it| batch.push(*it, None, Some(b"a"), &[]));
    let in_batch = node.producer().check_batch(
        node.topics().get(topic).unwrap(),
        0,
        &batch.finish(Compression::Lz4),
    );
    let [one, other] =
        [in_draft, in_batch.map(drop)].map(|it| it.map_or_else(|it| it.code(), |()| "ok"));
    assert_eq!(one, other);
    one
}

#[tokio::test(start_paused = true)]
async fn a_timestamp_past_its_topics_limit_is_refused() {
    const OUT: &str = "timestamp_out_of_range";
    let node = Node::start(&[]).await;
    let (after, before) =
        (("message.timestamp.after.max.ms", "1h"), ("message.timestamp.before.max.ms", "1h"));
    let either = ("message.timestamp.difference.max.ms", "10m");
    let cases: [(Pairs, _); 5] = [
        (&[], ["ok"; 4]),
        (&[after], ["ok", "ok", "ok", OUT]),
        (&[before], [OUT, "ok", "ok", "ok"]),
        (&[either, after], [OUT, OUT, "ok", OUT]),
        (&[either, ("message.timestamp.type", "LogAppendTime")], ["ok"; 4]),
    ];
    for (number, (config, expected)) in cases.into_iter().enumerate() {
        let topic = number.to_string();
        node.create(&topic, 1, config).await;
        let times = [START - 2 * HOUR, START - HOUR / 2, START + HOUR / 2, START + 2 * HOUR];
        assert_eq!(times.map(|it| outcome_at(&node, &topic, it)), expected, "{config:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_on_unsynced_records_is_refused_where_a_default_would_void_it() {
    let node = Node::start(&[("durability", "os")]).await;
    let made = node
        .topics()
        .apply("t", Change::ensure(None, &overrides(&[("flush.messages", "1")])))
        .await;
    assert!(made.unwrap_err().to_string().contains("set durability=interval"));
    node.create("t", 1, &[("flush.messages", "1"), ("durability", "interval")]).await;
    node.set("t", &[("durability", "os"), ("flush.messages", "2")]).await.unwrap();
    node.topics()
        .apply("t", Change::alter(None, &[("durability".into(), None)].into()))
        .await
        .unwrap();
    assert_eq!(code(node.set("t", &[("flush.ms", "5")]).await), "invalid_setting");
}

#[tokio::test(start_paused = true)]
async fn a_minimum_age_keeps_records_under_any_mode() {
    let node = Node::start(&[]).await;
    for mode in ["protect", "ignore"] {
        let config =
            [("retention.consumers", mode), ("retention.ms", "1m"), ("retention.min.ms", "1h")];
        node.create(mode, 1, &config).await;
        node.send(mode, 0, "a").await.unwrap();
        sleep(50 * MINUTE).await;
        assert_eq!(node.words(mode, 0).await, "a");
        sleep(11 * MINUTE).await;
        assert_eq!(node.words(mode, 0).await, "");
    }
}

#[tokio::test(start_paused = true)]
async fn a_users_files_in_the_data_directory_are_left_alone() {
    let (disk, data) = (SimDisk::new(), Path::new(DATA));
    let like_ours = format!("pins/{:032x}/photo", 7);
    let files = [
        "pins/notes",
        "pins/boards/cats",
        &like_ours,
        "ballast",
        "tables/a-0.keys.old",
        "topics/notes",
    ];
    for file in files.map(|name| data.join(name)) {
        create_dir_durably(&disk, file.parent().unwrap()).unwrap();
        replace_file(&disk, &file, b"the user's own").unwrap();
    }
    let node = Node::open(disk, Settings::default(), START, 0).await.unwrap();
    node.keep_ballast().await;
    node.send("t", 0, "a").await.unwrap();
    let base = node.backups().pin_base().await.unwrap();
    let node = node.after_kill().await;
    drop(base);
    assert_eq!(node.files("pins").len(), 3);
    node.disk.set_capacity(0);
    _ = node.topics().delete("t", None).await;
    for file in files {
        assert_eq!(read_file(&node.disk, &data.join(file)).unwrap(), b"the user's own", "{file}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_that_copies_on_write_starts_in_the_ballasts_room() {
    let node = Node::start(&[]).await;
    node.keep_ballast().await;
    node.send("t", 0, "a").await.unwrap();
    let (disk, has_room) = (node.disk.after_kill(), Arc::new(AtomicBool::new(false)));
    let is_freed = has_room.clone();
    disk.set_fault(move |it| match it.kind {
        OperationKind::RemoveFile if it.path.ends_with("ballast") => {
            is_freed.store(true, Relaxed);
            Fault::None
        }
        OperationKind::Write if !is_freed.load(Relaxed) => Fault::Fail(ErrorKind::StorageFull),
        _ => Fault::None,
    });
    let node = node.successor(disk, SECOND).await.unwrap();
    assert!(has_room.load(Relaxed));
    assert_eq!(node.words("t", 0).await, "a");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_opens_again_once_the_last_handle_is_dropped() {
    let dir = tempfile::tempdir().unwrap();
    for offset in 0..3 {
        let broker = anonymous(&Broker::open(dir.path(), Settings::default()).await.unwrap());
        let refused = Broker::open(dir.path(), Settings::default()).await.err().unwrap();
        assert!(refused.to_string().contains("another broker"), "{refused}");
        let mut draft = broker.draft("t").unwrap();
        draft.push(record("a")).unwrap();
        assert_eq!(broker.produce(draft).await.unwrap()[0].offset, Offset(offset));
    }
}
