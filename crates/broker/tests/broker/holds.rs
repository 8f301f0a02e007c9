//! Who holds a topic, and what counts as unread or lost.

use lowwater_access::{Grant, Right};
use lowwater_broker::*;
use lowwater_coordinator::{Joined, Sync};
use lowwater_record::Marker;
use tokio::time::sleep;

use crate::sim::*;

const MINUTE_LONG: Pairs = &[("retention.ms", "1m")];

/// A group's only member, with a session that outlasts a test.
async fn member(node: &Node, group: &str, topics: &[&str]) -> Joined {
    try_member(node, group, topics).await.unwrap()
}

/// A static member, so that a second try takes the place of the first.
pub async fn try_member(node: &Node, group: &str, topics: &[&str]) -> Result<Joined, Error> {
    let mut join = consumer(topics);
    join.profile.session_timeout = 30 * MINUTE;
    join.profile.instance_id = Some("only".into());
    let joined = node.groups().join(group, join).await?;
    let assignments = [(&*joined.member_id, &b"all"[..])].into();
    let sync = Sync { caller: caller(&joined), protocol_type: None, protocol: None, assignments };
    node.groups().sync(group, sync).await?;
    Ok(joined)
}

fn at(partition: u32, offset: impl Into<Option<u64>>) -> Commit {
    let offset = offset.into().map(Offset);
    Commit { topic: "t".into(), partition, offset, leader_epoch: None, metadata: None }
}

/// The commit, the lag and the loss in each partition.
pub fn standing(node: &Node, group: &str) -> Vec<(Option<u64>, u64, u64)> {
    let offsets = node.groups().get(group).map(|group| group.offsets).unwrap_or_default();
    offsets.iter().map(|it| (it.is_committed.then_some(it.offset.0), it.lag, it.lost)).collect()
}

/// What the next poll delivers and reports, which is then acknowledged.
async fn polled(node: &Node, group: &str) -> (String, Vec<(u64, u64, &'static str)>) {
    let Delivery { chunks, gaps, receipt, .. } = node.poll(group, Poll::default()).await.unwrap();
    node.ack(group, receipt.unwrap()).await.unwrap();
    (words(&chunks), gaps.iter().map(|it| (it.from.0, it.to.0, it.reason.name())).collect())
}

async fn transaction(node: &Node, words: &str, marker: Marker) {
    let mut producer = Producer::init(node, "p").await.unwrap();
    for word in words.split(' ') {
        producer.send(node, "t", 0, word).await.unwrap();
    }
    producer.end(node, marker).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_member_holds_every_partition_whether_or_not_it_has_committed_there() {
    let node = Node::start(&[]).await;
    node.create("t", 2, MINUTE_LONG).await;
    let joined = member(&node, "g", &["t"]).await;
    node.commit_as("g", caller(&joined), vec![at(0, 0)]).await;
    node.groups().leave("g", &[caller(&joined).identity]).await.unwrap();
    node.topics().apply("t", Change::alter(Some(3), &changes(&[]))).await.unwrap();
    for partition in 0..3 {
        node.send("t", partition, "a b").await.unwrap();
    }
    for node in [node.after_kill().await, node.after_restart().await] {
        sleep(HOUR).await;
        assert_eq!(standing(&node, "g"), [(Some(0), 2, 0), (None, 2, 0), (None, 2, 0)]);
        assert_eq!(polled(&node, "g").await, ("a b a b a b".into(), vec![]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_hold_without_a_commit_lapses_as_a_commit_does_and_shows_its_loss() {
    let node = Node::start(&[("retention.consumer.idle.ms", "10m")]).await;
    node.create("t", 1, MINUTE_LONG).await;
    member(&node, "g", &["t"]).await;
    node.send("t", 0, "a b").await.unwrap();
    sleep(9 * MINUTE).await;
    assert_eq!(standing(&node, "g"), [(None, 2, 0)]);
    sleep(2 * MINUTE).await;
    assert_eq!(standing(&node, "g"), [(None, 0, 2)]);
}

#[tokio::test(start_paused = true)]
async fn members_hold_a_topic_that_is_made_later_or_made_again() {
    let node = Node::start(&[("retention.consumers", "drain")]).await;
    let joined = member(&node, "g", &["t"]).await;
    let node = node.after_power_cut(1).await;
    for _ in 0..2 {
        node.create("t", 2, MINUTE_LONG).await;
        // It still has its position in the topic that was deleted.
        node.commit_as("g", caller(&joined), vec![at(0, 100)]).await;
        node.send("t", 0, "a b").await.unwrap();
        node.send("t", 1, "c").await.unwrap();
        node.commit_as("g", caller(&joined), vec![at(0, 100)]).await;
        sleep(5 * MINUTE).await;
        assert_eq!(standing(&node, "g"), [(Some(100), 2, 0), (None, 1, 0)]);
        node.topics().delete("t", None).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_commit_by_hand_holds_only_its_partition_and_a_reset_holds_the_topic() {
    let node = Node::start(&[]).await;
    node.create("t", 2, MINUTE_LONG).await;
    node.commit_as("hand", OUTSIDER, vec![at(0, 0)]).await;
    node.groups().reset("reset", "t", Start::Latest).await.unwrap();
    member(&node, "console-consumer-1", &["t"]).await;
    node.topics().apply("t", Change::alter(Some(3), &changes(&[]))).await.unwrap();
    assert_eq!(standing(&node, "hand"), [(Some(0), 0, 0)]);
    assert_eq!(standing(&node, "reset"), [(Some(0), 0, 0), (Some(0), 0, 0), (None, 0, 0)]);
    assert_eq!(standing(&node, "console-consumer-1"), []);
}

#[tokio::test(start_paused = true)]
async fn a_member_holds_only_what_its_user_may_read() {
    let mut settings = settings(&[]);
    settings.set_admin_token("the admin's token");
    let node = Node::open(Default::default(), settings, START, 0).await.unwrap();
    let (topics, groups) = (Some("t*".into()), Some("g".into()));
    let grant = Grant { allow: vec![Right::Read], topics, groups, ..Grant::default() };
    let token = node.access().create_user("ann", vec![grant]).await.unwrap();
    let ann = Node::around(node.disk.clone(), node.sign_in(token.reveal()).unwrap());
    node.create("secret", 1, &[]).await;
    member(&ann, "g", &["t", "secret", "later-secret"]).await;
    let node = node.after_kill().await;
    node.create("later-secret", 1, &[]).await;
    node.create("t", 1, &[]).await;
    let held = node.groups().get("g").unwrap().offsets.into_iter().map(|it| it.topic.to_string());
    assert_eq!(Vec::from_iter(held), ["t"]);
}

#[tokio::test(start_paused = true)]
async fn taking_a_commit_away_leaves_the_hold_and_deleting_the_offset_ends_it() {
    let node = Node::start(&[]).await;
    node.create("t", 2, &[]).await;
    node.send("t", 0, "a b").await.unwrap();
    let joined = member(&node, "g", &["t"]).await;
    node.commit_as("g", caller(&joined), vec![at(0, 1)]).await;
    node.commit_as("g", caller(&joined), vec![at(0, None)]).await;
    assert_eq!(standing(&node, "g"), [(None, 2, 0), (None, 0, 0)]);
    node.groups().leave("g", &[caller(&joined).identity]).await.unwrap();
    node.groups().delete_offsets("g", &[("t", 0)]).await.unwrap();
    assert_eq!(standing(&node, "g"), []);
}

#[tokio::test(start_paused = true)]
async fn a_live_group_can_be_moved_on_or_rid_of_a_topic_that_it_has_left() {
    let node = Node::start(&[]).await;
    node.send("t", 0, "a b").await.unwrap();
    node.send("new", 0, "c").await.unwrap();
    node.commit_at("g", "t", &[1]).await.unwrap();
    member(&node, "g", &["new"]).await;
    node.groups().reset("g", "t", Start::Latest).await.unwrap();
    assert_eq!(standing(&node, "g"), [(None, 1, 0), (Some(2), 0, 0)]);
    node.groups().unsubscribe("g", "t").await.unwrap();
    assert_eq!(code(node.groups().unsubscribe("g", "new").await), "group_in_use");
    assert_eq!(standing(&node, "g"), [(None, 1, 0)]);
}

#[tokio::test(start_paused = true)]
async fn a_group_before_markers_and_aborted_records_has_read_everything() {
    let node = Node::start(&[("retention.consumer.idle.ms", "10m")]).await;
    node.create("t", 1, MINUTE_LONG).await;
    transaction(&node, "a b", Marker::Commit).await;
    node.commit_at("g", "t", &[2]).await.unwrap();
    transaction(&node, "x y", Marker::Abort).await;
    let node = node.after_restart().await;
    sleep(HOUR).await;
    assert_eq!((node.info("t").low, standing(&node, "g")), (Offset(6), vec![(Some(2), 0, 0)]));
    // A consumer goes on from its commit, though the mark has passed that.
    let from_commit = FetchPart::new(&node.topics().get("t").unwrap(), 0, Offset(2), 1000).unwrap();
    let (wait, isolation) = (std::time::Duration::ZERO, Isolation::ReadCommitted);
    let options = FetchOptions { wait, isolation, min_bytes: 1, max_bytes: 1000 };
    let fetched = node.reads().fetch(vec![from_commit], options).await.remove(0).unwrap();
    let batch = lowwater_record::BatchHeader::parse(&fetched.bytes).unwrap();
    assert_eq!((batch.record_count, batch.next_offset()), (0, Offset(6)));
    node.send("t", 0, "c").await.unwrap();
    sleep(5 * MINUTE).await;
    let page = node.read_partition("t", 0, Start::Offset(Offset(2)), ReadOptions::default()).await;
    assert_eq!(words([&page.unwrap().chunk]), "c");
    assert_eq!(polled(&node, "g").await, ("c".into(), vec![]));
}

#[tokio::test(start_paused = true)]
async fn a_loss_names_no_marker_and_no_aborted_record() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[]).await;
    node.commit_at("g", "t", &[0]).await.unwrap();
    transaction(&node, "a b", Marker::Commit).await;
    transaction(&node, "x", Marker::Abort).await;
    node.send("t", 0, "c d").await.unwrap();
    assert_eq!(standing(&node, "g"), [(Some(0), 4, 0)]);
    node.retention().trim("t", 0, Offset(6), true).await.unwrap();
    assert_eq!(standing(&node, "g"), [(Some(0), 1, 3)]);
    assert_eq!(polled(&node, "g").await, ("d".into(), vec![(0, 2, "trim"), (5, 6, "trim")]));
}

#[tokio::test(start_paused = true)]
async fn an_idle_group_is_told_of_what_compaction_removed() {
    let node = Node::start(&[("retention.consumer.idle.ms", "10m")]).await;
    node.create("t", 1, &[("cleanup.policy", "compact"), ("delete.retention.ms", "1m")]).await;
    node.send("t", 0, "k=1 j=1 i=1 k=- j=2").await.unwrap();
    node.commit_at("g", "t", &[1]).await.unwrap();
    for _ in 0..2 {
        sleep(HOUR).await;
        node.retention().run("t").await.unwrap();
    }
    node.subscribe("late", &["t".into()], Start::Earliest).await.unwrap();
    for node in [node.after_power_cut(1).await, node.after_restart().await] {
        assert_eq!(standing(&node, "g"), [(Some(1), 2, 2)]);
        let gaps = vec![(1, 2, "cleanup.policy"), (3, 4, "delete.retention.ms")];
        assert_eq!(polled(&node, "g").await, ("i=1 j=2".into(), gaps));
        assert_eq!(standing(&node, "g"), [(Some(5), 0, 0)]);
        assert_eq!(polled(&node, "late").await, ("i=1 j=2".into(), vec![]));
    }
}

#[tokio::test(start_paused = true)]
async fn every_record_that_a_compaction_lag_takes_is_in_a_gap_however_many_there_are() {
    let node = Node::start(&[]).await;
    node.create("t", 1, &[("cleanup.policy", "compact"), ("max.compaction.lag.ms", "1m")]).await;
    node.commit_at("g", "t", &[0]).await.unwrap();
    let pairs = Vec::from_iter((0..2000).map(|nth| format!("hot={nth} {nth}=x")));
    node.send("t", 0, &pairs.join(" ")).await.unwrap();
    sleep(5 * MINUTE).await;
    assert_eq!(standing(&node, "g"), [(Some(0), 2001, 1999)]);
    let mut told = Vec::new();
    while node.positions("g") != [4000] {
        told.extend(polled(&node, "g").await.1);
    }
    assert!(told.into_iter().eq((0..1999).map(|it| (2 * it, 2 * it + 1, "max.compaction.lag.ms"))));
}

#[tokio::test(start_paused = true)]
async fn a_record_that_two_compactions_set_out_to_take_is_lost_once_and_to_the_second() {
    let mut cut_short = 0;
    for operations in 0..30 {
        let node = Node::start(&[]).await;
        node.create("t", 1, &[("cleanup.policy", "compact"), ("retention.consumers", "ignore")])
            .await;
        node.commit_at("g", "t", &[0]).await.unwrap();
        node.send("t", 0, "k=1 k=2 k=3").await.unwrap();
        node.disk.cut_power_at(node.disk.operations() + operations);
        _ = node.retention().run("t").await;
        let node = node.after_power_cut(1).await;
        if node.words("t", 0).await == "k=3" {
            continue;
        }
        cut_short += standing(&node, "g")[0].2;
        let lag = [("retention.consumers", "protect"), ("max.compaction.lag.ms", "1m")];
        node.set("t", &lag).await.unwrap();
        sleep(5 * MINUTE).await;
        assert_eq!(standing(&node, "g"), [(Some(0), 1, 2)]);
        assert_eq!(polled(&node, "g").await, ("k=3".into(), vec![(0, 2, "max.compaction.lag.ms")]));
    }
    assert!(cut_short > 0, "no power cut fell between a report and its removal");
}
