//! Nodes that stop, lose power, fall behind or lose their disks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use lowwater_broker::*;
use lowwater_cluster::NodeStatus;
use lowwater_disk::{Disk, Fault, OperationKind};
use lowwater_state::RequestKey;

use super::harness::*;
use crate::sim::*;

#[tokio::test(flavor = "multi_thread")]
async fn what_was_acknowledged_survives_the_coordinator_and_then_all_losing_power() {
    let mut nodes = Cluster::found(3, &[("checkpoint.bytes", "16KiB")]).await;
    nodes.create("t", 4, &[]).await;
    let mut acknowledged = BTreeSet::new();
    for round in 0..2 {
        let writers = Vec::from_iter(nodes.running.iter().map(|(id, node)| {
            let (node, id) = (node.clone(), *id);
            tokio::spawn(async move {
                let mut acknowledged = Vec::new();
                loop {
                    let (partition, word) =
                        (fastrand::u32(..4), format!("{id}-{}", fastrand::u64(..)));
                    match node.send("t", partition, &word).await {
                        Ok(offsets) => acknowledged.push((partition, offsets[0], word)),
                        Err(Error::Unavailable(_)) => {}
                        Err(_) => break,
                    }
                }
                acknowledged
            })
        }));
        until("there are records", || nodes[1].info("t").high.0 >= 30 * (round + 1)).await;
        nodes.coordinated(async |it| it.commit_at("g", "t", &[10 + round]).await).await.unwrap();
        let coordinator = nodes.coordinator().await.nodes().id();
        nodes.cut_power(&[coordinator]).await;
        nodes.send("t", 0, "after").await;
        nodes.cut_power(&Vec::from_iter(nodes.running.keys().copied())).await;
        for writer in writers {
            acknowledged.extend(writer.await.unwrap());
        }

        nodes.start(&[1, 2, 3]).await;
        nodes.await_ready().await;
        for partition in 0..4 {
            let words = nodes.words("t", partition).await;
            let words = Vec::from_iter(words.split(' '));
            for (_, offset, word) in acknowledged.iter().filter(|it| it.0 == partition) {
                assert_eq!(words[*offset as usize], word);
            }
            let written = words.iter().filter(|word| **word != "after");
            assert_eq!(BTreeSet::from_iter(written.clone()).len(), written.count());
        }
        assert_eq!(nodes[2].groups().get("g").unwrap().offsets[0].offset, Offset(10 + round));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_was_away_copies_what_it_lacks_and_no_deleted_key_comes_back() {
    let pairs = [("cluster.journal.cap.bytes", "512KiB"), ("segment.bytes", "16KiB")];
    let mut nodes = Cluster::found(3, &pairs).await;
    nodes.create("log", 1, &[]).await;
    nodes.create("again", 1, &[]).await;
    nodes.create("table", 1, &[TABLE, &[("delete.retention.ms", "0")]].concat()).await;
    let filler = "x".repeat(10_000);
    nodes.send("log", 0, &format!("{filler} {filler} {filler} a")).await;
    nodes.send("again", 0, "old").await;
    nodes.send("table", 0, "gone=1 kept=1").await;
    nodes.words("table", 0).await;
    assert!(nodes[3].tables().get("table", b"gone").await.unwrap().is_some());
    nodes.stop(3).await;

    nodes.send("table", 0, "gone=- kept=2").await;
    eventually(async || {
        nodes.coordinated(async |it| it.retention().run("table").await).await.unwrap();
        let words = nodes[1].words("table", 0).await + &nodes[2].words("table", 0).await;
        if words == "kept=2kept=2" { Ok(()) } else { Err(words) }
    })
    .await;
    _ = nodes.coordinated(async |it| it.topics().delete("again", None).await).await;
    nodes.create("again", 1, &[]).await;
    nodes.send("again", 0, "new").await;
    // Only once the first of these is purged does the log have about the size of the second.
    for bytes in [600_000, 400_000] {
        nodes.send("log", 0, &"x".repeat(bytes)).await;
    }
    let is_purged = |it: &NodeStatus| (400_000..=512 << 10).contains(&it.log_bytes);
    until("the cap holds", || nodes[1].nodes().list()[..2].iter().all(is_purged)).await;

    nodes.start(&[3]).await;
    nodes.await_ready().await;
    for _ in 0..2 {
        assert_eq!(nodes.words("table", 0).await, "kept=2");
        assert_eq!(nodes.words("again", 0).await, "new");
        assert_eq!(nodes.words("log", 0).await.split(' ').count(), 6);
        assert_eq!(nodes[3].tables().keys("table", b"", None, 10).await.unwrap().keys, [b"kept"]);
        nodes.cut_power(&[3]).await;
        nodes.start(&[3]).await;
        nodes.await_ready().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_no_majority_acknowledges_nothing_and_reads_nothing() {
    let mut nodes = Cluster::found(3, &[]).await;
    const KEY: RequestKey = RequestKey { id: 1, fingerprint: 1 };
    nodes.create("t", 1, &[]).await;
    let send = async |node: &Node| {
        let mut request = node.transactions().begin(Some(KEY)).await?;
        request.push("t", record("keyed"))?;
        node.transactions().transact(request).await
    };
    nodes.coordinated(send).await.unwrap();
    let coordinator = nodes.coordinator().await;
    for other in (1..=3).filter(|id| *id != coordinator.nodes().id()) {
        nodes.stop(other).await;
    }
    let (sent, read, committed) = tokio::join!(
        coordinator.send("t", 0, "a"),
        coordinator.catch_up(Scope::Topic("t")),
        coordinator.commit_at("g", "t", &[0]),
    );
    assert_eq!([code(sent), code(read), code(committed)], ["unavailable"; 3]);
    until("it knows", || !coordinator.is_ready() && coordinator.coordinating().is_none()).await;
    // What it remembers of a key may be half of a request that its successor has finished.
    assert_eq!(code(coordinator.transactions().begin(Some(KEY)).await), "unavailable");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolled_back_node_takes_no_part() {
    let mut nodes = Cluster::found(3, &[]).await;
    nodes.stop(3).await;
    let earlier = nodes.disks[&3].after_kill();
    let alone = Node::open(earlier.after_kill(), Settings::default(), START, 0).await;
    assert!(alone.err().unwrap().to_string().contains("belongs to a node of a cluster"));
    nodes.start(&[3]).await;
    nodes.await_ready().await;
    nodes.cut_power(&[1, 2, 3]).await;

    // Node 1 has only its disk to go by.
    nodes.disks.insert(3, earlier);
    nodes.start(&[1, 3]).await;
    let failure = failure_of(&nodes[3]).await;
    assert!(failure.contains("is older than"), "{failure}");
    assert!(!nodes[1].is_ready());
}

#[tokio::test(flavor = "multi_thread")]
async fn damage_on_a_leader_holds_up_neither_readers_nor_a_copy() {
    let mut nodes = Cluster::found(3, &[("cluster.journal.cap.bytes", "64KiB")]).await;
    nodes.create("t", 1, &[]).await;
    nodes.stop(3).await;
    let words = [&*"x".repeat(100_000); 2].join(" ");
    for _ in 0..2 {
        nodes.send("t", 0, &words).await;
    }
    let expected = nodes.words("t", 0).await;
    let is_purged =
        |node: &Node| node.nodes().list().iter().take(2).all(|it| it.log_bytes <= 64 << 10);
    nodes.create("later", 1, &[]).await;
    until("the entries are purged", || nodes.running.values().all(is_purged)).await;

    let leads = |node: &&Node| node.nodes().leads(&node.topics().get("t").unwrap(), 0);
    let leader =
        eventually(async || nodes.running.values().find(leads).cloned().ok_or("no leader")).await;
    leader.checkpoint().await.unwrap();
    leader.disk.flip_bit(format!("{DATA}/topics/t-0/00000000000000000000.log"), 500);
    assert_eq!(nodes.words("t", 0).await, expected);
    nodes.start(&[3]).await;
    nodes.await_ready().await;
    assert_eq!(nodes.words("t", 0).await, expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_full_disk_refuses_records_until_a_topic_is_deleted() {
    let nodes = Cluster::found(3, &[]).await;
    nodes.create("big", 1, &[]).await;
    nodes.create("t", 1, &[]).await;
    let filler = "x".repeat(1_000_000);
    nodes.send("big", 0, &[&*filler; 8].join(" ")).await;
    nodes.words("big", 0).await;
    nodes[3].checkpoint().await.unwrap();
    let space = nodes[3].disk.space(DATA.as_ref()).unwrap();
    nodes[3].disk.set_capacity(space.total_bytes - space.free_bytes + (125 << 20));

    until("node 1 hears of it", || nodes[1].nodes().list()[2].is_disk_full).await;
    eventually(async || {
        nodes[1].send("t", 0, "a").await.err().filter(|it| it.code() == "disk_full").ok_or("taken")
    })
    .await;
    _ = nodes.coordinated(async |it| it.topics().delete("big", None).await).await;
    eventually(async || nodes[1].send("t", 0, "b").await).await;
    assert!(nodes.words("t", 0).await.ends_with('b'));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_topic_with_a_deadline_leaves_a_journal_that_could_not_be_erased_at_first() {
    let nodes = Cluster::found(3, &[("log.retention.check.interval.ms", "100ms")]).await;
    nodes.create("t", 1, &[("retention.max.ms", "1h")]).await;
    nodes.send("t", 0, "secret").await;
    assert_eq!(nodes.words("t", 0).await, "secret");
    let follower = nodes.running.values().find(|it| it.coordinating().is_none()).unwrap();

    // An erasure needs a checkpoint, and a checkpoint a snapshot.
    let refusals = Arc::new(AtomicUsize::new(0));
    let counted = refusals.clone();
    follower.disk.set_fault(move |it| {
        if it.kind != OperationKind::Write || !it.path.to_str().unwrap().contains("snapshot") {
            return Fault::None;
        }
        counted.fetch_add(1, Relaxed);
        Fault::Fail(std::io::ErrorKind::StorageFull)
    });
    _ = nodes.coordinated(async |it| it.topics().delete("t", None).await).await;
    until("it has tried several times", || refusals.load(Relaxed) >= 5).await;
    assert!(follower.has_on_disk("secret"));
    follower.disk.set_fault(|_| Fault::None);
    until("no node has it", || nodes.running.values().all(|it| !it.has_on_disk("secret"))).await;
}
