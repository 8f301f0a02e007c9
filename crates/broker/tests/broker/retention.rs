//! The low-water mark: what moves it, what holds it, and what the broker says of it.

use lowwater_broker::*;
use lowwater_disk::{Fault, OperationKind, read_file};
use lowwater_retention::{Cut, Hold, Holder, Overrides, Reason};
use tokio::time::sleep;

use crate::sim::*;

async fn topic_with(config: Pairs<'_>) -> Node {
    let node = Node::start(&[]).await;
    node.create("t", 1, config).await;
    node
}

/// Each record takes 1,000 bytes on disk, in a batch of its own.
async fn send_kilobytes(node: &Node, count: usize) -> Result<(), Error> {
    for _ in 0..count {
        node.send("t", 0, &"x".repeat(930)).await?;
    }
    Ok(())
}

fn log_bytes_on_disk(node: &Node) -> u64 {
    node.files("topics/t-0")
        .iter()
        .filter(|(name, _)| name.ends_with(".log"))
        .map(|(_, size)| size)
        .sum()
}

async fn reason_at(node: &Node, offset: u64) -> &'static str {
    match node.read_partition("t", 0, Start::Offset(Offset(offset)), ReadOptions::default()).await {
        Err(Error::Consume(ConsumeError::OffsetExpired { reason, .. })) => reason,
        _ => "kept",
    }
}

#[tokio::test(start_paused = true)]
async fn one_record_then_silence_expires_whatever_its_timestamp_and_the_next_offset_is_kept() {
    let node = topic_with(&[("retention.ms", "1h")]).await;
    let mut draft = node.draft("t").unwrap();
    draft.push(NewRecord { timestamp: Some(Timestamp(i64::MAX)), ..NewRecord::default() }).unwrap();
    node.produce(draft).await.unwrap();
    sleep(59 * MINUTE).await;
    assert_eq!(node.info("t").low, Offset(0));
    sleep(2 * MINUTE).await;
    assert_eq!((reason_at(&node, 0).await, log_bytes_on_disk(&node)), ("retention.ms", 0));
    assert_eq!(node.after_power_cut(1).await.send("t", 0, "a").await.unwrap(), [1]);
}

#[tokio::test(start_paused = true)]
async fn an_age_limit_is_missed_by_at_most_a_quarter_on_a_slow_topic() {
    let node = topic_with(&[("retention.ms", "1h")]).await;
    for minute in 0..300 {
        node.send("t", 0, "a").await.unwrap();
        let kept = minute + 1 - node.info("t").low.0;
        assert!(
            (minute.min(60)..=76).contains(&kept),
            "{kept} minutes are kept at minute {minute}"
        );
        sleep(MINUTE).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_size_limit_keeps_no_less_than_it_says_and_at_most_a_quarter_more() {
    let node = topic_with(&[("retention.bytes", "20000")]).await;
    send_kilobytes(&node, 103).await.unwrap();
    sleep(MINUTE).await;
    assert_eq!((node.info("t").bytes, log_bytes_on_disk(&node)), (23_000, 23_000));
    assert_eq!(reason_at(&node, 0).await, "retention.bytes");
}

#[tokio::test(start_paused = true)]
async fn a_group_holds_what_it_has_not_read_and_the_explanation_names_it() {
    let node = topic_with(&[("retention.ms", "1h"), ("segment.bytes", "2000")]).await;
    send_kilobytes(&node, 10).await.unwrap();
    for (group, offset) in [("fast", 10), ("billing", 3), ("console-consumer-1", 0)] {
        node.commit_at(group, "t", &[offset]).await.unwrap();
    }
    sleep(2 * HOUR).await;
    let explained = node.retention().explain("t").unwrap().partitions.remove(0);
    assert_eq!(explained.wanted(), Some(Cut { offset: Offset(10), by: Reason::Age }));
    let Some(Hold { holder: Holder::Group(reader), .. }) = explained.plan.held_by else { panic!() };
    assert_eq!((&*reader.group, reader.stall.unwrap().since), ("billing", START));
    assert_eq!((explained.log.low, explained.plan.held_bytes), (Offset(3), 8000));

    let ignoring =
        node.retention().preview("t", &changes(&[("retention.consumers", "ignore")])).unwrap();
    assert_eq!(
        (ignoring.partitions[0].plan.reclaimable_bytes, node.info("t").low),
        (8000, Offset(3))
    );
    node.groups().unsubscribe("billing", "t").await.unwrap();
    assert_eq!(node.retention().run("t").await.unwrap().partitions[0].log.low, Offset(10));
}

#[tokio::test(start_paused = true)]
async fn a_commit_that_comes_between_the_plan_and_the_cut_is_respected() {
    let node =
        Node::start(&[("retention.ms", "1s"), ("log.retention.check.interval.ms", "1d")]).await;
    node.send("t", 0, "a b c").await.unwrap();
    sleep(MINUTE).await;
    let (committed, ran) = tokio::join!(node.commit_at("g", "t", &[1]), node.retention().run("t"));
    assert_eq!((committed.is_ok(), ran.unwrap().partitions[0].log.low), (true, Offset(1)));
}

#[tokio::test(start_paused = true)]
async fn drain_removes_what_all_have_read_and_nothing_without_a_group_or_past_an_idle_one() {
    let node =
        topic_with(&[("retention.consumers", "drain"), ("retention.consumer.idle.ms", "1m")]).await;
    node.send("t", 0, "a b c d").await.unwrap();
    sleep(HOUR).await;
    assert_eq!(node.words("t", 0).await, "a b c d");
    node.commit_at("slow", "t", &[1]).await.unwrap();
    node.commit_at("fast", "t", &[4]).await.unwrap();
    sleep(HOUR).await;
    assert_eq!(node.words("t", 0).await, "b c d");
    node.set("t", &[("retention.min.ms", "3h")]).await.unwrap();
    node.commit_at("slow", "t", &[4]).await.unwrap();
    sleep(50 * MINUTE).await;
    assert_eq!(node.words("t", 0).await, "b c d");
    sleep(HOUR).await;
    assert_eq!((reason_at(&node, 3).await, log_bytes_on_disk(&node)), ("retention.consumers", 0));
}

#[tokio::test(start_paused = true)]
async fn a_group_is_idle_only_for_time_with_unread_records_while_the_broker_runs() {
    let node = topic_with(&[("retention.ms", "1m"), ("retention.consumer.idle.ms", "1h")]).await;
    node.commit_at("g", "t", &[0]).await.unwrap();
    sleep(5 * HOUR).await;
    node.send("t", 0, "a").await.unwrap();
    sleep(40 * MINUTE).await;
    node.close().await.unwrap();
    let node = node.successor(node.disk.clone(), 100 * HOUR).await.unwrap();
    sleep(19 * MINUTE).await;
    assert_eq!(node.words("t", 0).await, "a");
    node.commit_at("g", "t", &[0]).await.unwrap();
    sleep(2 * MINUTE).await;
    assert_eq!(
        (node.words("t", 0).await.as_str(), node.groups().get("g").unwrap().offsets[0].lost),
        ("", 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_size_cap_acts_at_once_and_no_group_holds_against_it() {
    let node = topic_with(&[("retention.max.bytes", "8000")]).await;
    node.commit_at("g", "t", &[0]).await.unwrap();
    send_kilobytes(&node, 20).await.unwrap();
    sleep(SECOND).await;
    assert_eq!(
        (log_bytes_on_disk(&node), reason_at(&node, 11).await),
        (8000, "retention.max.bytes")
    );
}

#[tokio::test(start_paused = true)]
async fn reject_refuses_writes_at_the_cap_until_there_is_room() {
    let node =
        topic_with(&[("retention.max.bytes", "8000"), ("retention.max.action", "reject")]).await;
    assert_eq!(code(send_kilobytes(&node, 9).await), "retention_full");
    sleep(HOUR).await;
    let node = node.after_power_cut(1).await;
    assert_eq!((node.info("t").low.0, node.info("t").high.0), (0, 8));
    node.retention().trim("t", 0, Offset(2), false).await.unwrap();
    send_kilobytes(&node, 2).await.unwrap();
    assert_eq!(code(send_kilobytes(&node, 1).await), "retention_full");
}

#[tokio::test(start_paused = true)]
async fn a_deadline_counts_from_the_oldest_record_and_covers_the_journal() {
    let node = topic_with(&[("retention.max.ms", "1h"), ("cleanup.policy", "compact")]).await;
    node.commit_at("g", "t", &[0]).await.unwrap();
    node.send("t", 0, "k=secret").await.unwrap();
    for minute in 0..60 {
        assert!(node.has_on_disk("secret"));
        node.send("t", 0, &format!("k{minute}=v")).await.unwrap();
        node.retention().run("t").await.unwrap();
        sleep(MINUTE).await;
    }
    sleep(11 * SECOND).await;
    assert!(!node.has_on_disk("secret") && node.has_on_disk("k15"));
    node.topics().delete("t", None).await.unwrap();
    assert!(!node.has_on_disk("k59"));
}

#[tokio::test(start_paused = true)]
async fn a_trim_is_exact_and_passes_a_group_only_by_force() {
    let node = topic_with(&[]).await;
    node.send("t", 0, "a b c d").await.unwrap();
    node.commit_at("g", "t", &[2]).await.unwrap();
    let trim =
        async |before, is_forced| node.retention().trim("t", 0, Offset(before), is_forced).await;
    assert_eq!(trim(2, false).await.unwrap(), Offset(2));
    assert_eq!(trim(1, false).await.unwrap(), Offset(2));
    assert_eq!(code(trim(3, false).await), "held_by_group");
    assert_eq!(code(trim(5, true).await), "offset_out_of_range");
    trim(3, true).await.unwrap();
    let node = node.after_power_cut(1).await;
    assert_eq!((node.words("t", 0).await.as_str(), reason_at(&node, 2).await), ("d", "trim"));
}

#[tokio::test(start_paused = true)]
async fn a_trim_is_finished_though_its_caller_hangs_up() {
    let node = topic_with(&[]).await;
    send_kilobytes(&node, 2).await.unwrap();
    node.checkpoint().await.unwrap();
    assert!(
        futures_util::FutureExt::now_or_never(node.retention().trim("t", 0, Offset(2), true))
            .is_none()
    );
    sleep(SECOND).await;
    assert_eq!((node.info("t").low, log_bytes_on_disk(&node)), (Offset(2), 0));
}

#[tokio::test(start_paused = true)]
async fn segments_are_freed_though_the_journal_cannot_be_erased() {
    use lowwater_disk::{Fault, OperationKind};

    let node =
        Node::start(&[("retention.max.ms", "1m"), ("log.retention.check.interval.ms", "1d")]).await;
    send_kilobytes(&node, 2).await.unwrap();
    sleep(HOUR).await;
    // The journal can go on in the file that it has, but cannot begin another.
    let mut active = None;
    node.disk.set_fault(move |it| {
        let path = it.path.to_str().unwrap();
        let is_hit = it.kind == OperationKind::Write
            && path.contains("journal")
            && !path.contains("snapshot")
            && *active.get_or_insert_with(|| it.path.clone()) != it.path;
        if is_hit { Fault::Fail(std::io::ErrorKind::StorageFull) } else { Fault::None }
    });
    assert!(node.retention().run("t").await.is_err());
    assert_eq!(log_bytes_on_disk(&node), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_go_on_while_real_segments_roll_expire_and_are_compacted() {
    let dir = tempfile::tempdir().unwrap();
    let config = [
        ("segment.bytes", "1KiB"),
        ("retention.bytes", "3KiB"),
        ("cleanup.policy", "compact,delete"),
    ];
    let broker = Broker::open(dir.path(), settings(&config)).await.unwrap();
    broker.topics().apply("t", Change::ensure(None, &Overrides::new())).await.unwrap();
    let writer = tokio::spawn({
        let broker = broker.clone();
        async move {
            for round in 0u64..40 {
                let mut draft = broker.draft("t")?;
                for offset in round * 50..(round + 1) * 50 {
                    let (key, value) = ((offset % 300).to_be_bytes(), offset.to_string());
                    draft.push(NewRecord {
                        key: Some(&key),
                        value: Some(value.as_bytes()),
                        ..NewRecord::default()
                    })?;
                }
                broker.produce(draft).await?;
                broker.retention().run("t").await?;
            }
            Ok::<(), Error>(())
        }
    });
    while !writer.is_finished() {
        let page =
            broker.read_partition("t", 0, Start::Earliest, ReadOptions::default()).await.unwrap();
        assert!(page.chunk.records().all(|record| text(record.value) == record.offset.to_string()));
    }
    writer.await.unwrap().unwrap();
    assert!(broker.topics().get("t").unwrap().describe()[0].low > Offset(0));
    broker.close().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_kill_between_an_unlink_and_its_sync_does_not_bring_a_record_back_past_its_deadline() {
    let node =
        Node::start(&[("retention.max.ms", "1s"), ("log.retention.check.interval.ms", "1d")]).await;
    node.send("t", 0, "secret").await.unwrap();
    node.checkpoint().await.unwrap();
    sleep(2 * SECOND).await;
    let (disk, mut has_unlinked) = (node.disk.clone(), false);
    node.disk.set_fault(move |it| {
        has_unlinked |=
            it.kind == OperationKind::RemoveFile && it.path.ends_with("00000000000000000000.log");
        if has_unlinked && it.kind == OperationKind::SyncDir && !disk.has_lost_power() {
            disk.cut_power_at(it.number);
        }
        Fault::None
    });
    node.retention().run("t").await.unwrap_err();
    let node = node.after_kill().await;
    node.retention().run("t").await.unwrap();
    for seed in 0..20 {
        let disk = node.disk.after_power_cut(&mut fastrand::Rng::with_seed(seed));
        assert!(read_file(&disk, "/data/topics/t-0/00000000000000000000.log".as_ref()).is_err());
    }
}
