//! Groups with members: what is saved, who may commit, and how they keep clear of workers.

use std::time::Duration;

use lowwater_broker::{Commit, Error, GroupError, Offset, Poll, Start, TopicError};
use lowwater_coordinator::*;
use tokio::time::{sleep, timeout};

use crate::sim::*;

fn join(member_id: &str) -> Join {
    Join { member_id: member_id.into(), ..consumer(&["t"]) }
}

async fn sync(node: &Node, joined: &Joined) -> Synced {
    let assignments = [(&*joined.member_id, &b"all"[..])].into();
    let sync = Sync { caller: caller(joined), protocol_type: None, protocol: None, assignments };
    node.groups().sync("g", sync).await.unwrap()
}

async fn only_member(node: &Node) -> Joined {
    let joined = node.groups().join("g", join("")).await.unwrap();
    sync(node, &joined).await;
    joined
}

async fn node() -> Node {
    let node = Node::start(&[("num.partitions", "2")]).await;
    node.send("t", 0, "a b c").await.unwrap();
    node
}

fn at(partition: u32, offset: u64) -> Commit {
    let offset = Some(Offset(offset));
    Commit { topic: "t".into(), partition, offset, leader_epoch: Some(7), metadata: None }
}

#[tokio::test(start_paused = true)]
async fn a_restart_costs_no_rebalance() {
    let node = node().await;
    let member = only_member(&node).await;
    sleep(9 * SECOND).await;
    for node in [node.after_power_cut(1).await, node.after_restart().await] {
        assert_same(node.groups().heartbeat("g", caller(&member)), Ok(()));
        assert_eq!(sync(&node, &member).await.assignment, "all");
        assert_eq!(node.groups().list()[0].membership.state, State::Stable);
    }
}

#[tokio::test(start_paused = true)]
async fn each_partition_is_committed_on_its_own_and_a_replaced_member_is_fenced() {
    let node = node().await;
    let old = only_member(&node).await;
    let long = "x".repeat(4097);
    let commits = vec![at(0, 2), at(2, 0), Commit { metadata: Some(long), ..at(1, 0) }];
    assert_same(
        node.commit_as("g", caller(&old), commits).await,
        vec![
            Ok(()),
            Err(TopicError::PartitionNotFound { topic: "t".into(), partition: 2, count: 2 }.into()),
            Err(GroupError::MetadataTooLarge.into()),
        ],
    );
    only_member(&node).await;
    let unknown = Error::from(MemberError::UnknownMember);
    assert_same(
        node.commit_as("g", caller(&old), vec![at(0, 3)]).await,
        vec![Err(unknown.clone())],
    );
    let producer = Producer::init(&node, "p").await.unwrap().id;
    let prepared =
        node.transactions().commit_offsets("p", producer, "g", caller(&old), vec![at(0, 3)]).await;
    assert_same(prepared.unwrap(), vec![Err(unknown)]);
    let offsets = node.after_kill().await.groups().get("g").unwrap().offsets;
    let kept = Vec::from_iter(offsets.iter().map(|it| (it.offset.0, it.leader_epoch)));
    assert_eq!(kept, [(2, Some(7)), (0, None)]);
}

#[tokio::test(start_paused = true)]
async fn a_commit_past_the_end_reads_back_and_holds_from_the_end_as_it_stood() {
    let node = node().await;
    node.set("t", &[("retention.consumers", "drain")]).await.unwrap();
    for word in ["d", "e"] {
        assert_same(node.commit_as("g", OUTSIDER, vec![at(0, 50)]).await, vec![Ok(())]);
        node.send("t", 0, word).await.unwrap();
    }
    let node = node.after_kill().await;
    sleep(HOUR).await;
    assert_eq!(node.words("t", 0).await, "d e");
    assert_eq!(crate::holds::standing(&node, "g"), [(Some(50), 2, 0)]);
    assert_eq!(node.groups().get("g").unwrap().offsets[0].held_from, Offset(3));
}

#[tokio::test(start_paused = true)]
async fn a_group_moves_between_members_and_workers_but_never_has_both() {
    let node = node().await;
    let member = only_member(&node).await;
    node.commit_as("g", caller(&member), vec![at(0, 1)]).await;
    assert_eq!(code(node.poll("g", Poll::default()).await), "group_in_use");
    assert_eq!(code(node.commit_at("g", "t", &[0]).await), "group_in_use");
    assert_eq!(code(node.groups().reset("g", "t", Start::Latest).await), "group_in_use");
    assert_eq!(code(node.groups().delete("g").await), "group_in_use");
    assert_eq!(code(node.groups().unsubscribe("g", "t").await), "group_in_use");
    node.groups().leave("g", &[caller(&member).identity]).await.unwrap();

    let delivery = node.poll("g", Poll::default()).await.unwrap();
    assert_eq!(words(&delivery.chunks), "b c");
    assert_same(node.groups().join("g", join("")).await, Err(GroupError::LeasedToWorkers.into()));
    node.ack("g", delivery.receipt.unwrap()).await.unwrap();
    let poll = node.poll("g", Poll { options: waiting(MINUTE), ..Poll::default() });
    let (_, joined) = tokio::join!(poll, async {
        sleep(SECOND).await;
        node.groups().join("g", join("")).await
    });
    assert_same(joined, Err(GroupError::LeasedToWorkers.into()));
    assert!(only_member(&node).await.generation > member.generation);
    assert_eq!(node.positions("g"), [3, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_waiting_join_ends_at_shutdown() {
    let node = node().await;
    only_member(&node).await;
    let (joined, ()) = tokio::join!(node.groups().join("g", join("")), async {
        sleep(SECOND).await;
        node.stop_waiting();
    });
    assert_same(joined, Err(MemberError::Unavailable.into()));
}

#[tokio::test(start_paused = true)]
async fn a_group_that_holds_nothing_and_whose_callers_went_away_empties_and_then_lapses() {
    let node = Node::start(&[]).await;
    only_member(&node).await;
    assert!(timeout(Duration::from_millis(1), node.groups().join("g", join(""))).await.is_err());
    sleep(MINUTE).await;
    assert_eq!(node.groups().membership("g").unwrap().state, State::Empty);
    assert_eq!(code(node.groups().get("g")), "group_not_found");
    sleep(10 * MINUTE).await;
    assert!(node.groups().names().is_empty());
    assert_eq!(node.after_kill().await.groups().membership("g"), None);
}

#[tokio::test(start_paused = true)]
async fn offsets_are_deleted_only_where_no_member_reads() {
    let node = node().await;
    node.send("u", 0, "a").await.unwrap();
    let member = only_member(&node).await;
    node.commit_as("g", caller(&member), vec![at(0, 1), Commit { topic: "u".into(), ..at(0, 0) }])
        .await;
    let deleted = node.groups().delete_offsets("g", &[("t", 0), ("u", 0)]);
    assert_same(deleted.await, Ok(vec![Err(GroupError::Subscribed.into()), Ok(())]));
    assert_eq!(node.positions("g"), [1, 0]);
    assert_same(
        node.groups().delete("g").await,
        Err(GroupError::InUse { group: "g".into() }.into()),
    );
    node.groups().leave("g", &[caller(&member).identity]).await.unwrap();
    assert_same(node.groups().delete("g").await, Ok(()));
    assert_same(
        node.groups().delete("g").await,
        Err(GroupError::NotFound { group: "g".into(), topic: None }.into()),
    );
    assert_eq!(node.after_kill().await.groups().membership("g"), None);
}

#[tokio::test(start_paused = true)]
async fn neither_a_join_nor_a_commit_makes_a_group_past_the_limit() {
    let node = Node::start(&[("max.groups", "1")]).await;
    node.create("t", 1, &[]).await;
    only_member(&node).await;
    assert_same(
        node.groups().join("h", join("")).await.err(),
        Some(GroupError::TooMany { limit: 1 }.into()),
    );
    let (offset, leader_epoch, metadata) = (Some(Offset::ZERO), None, None);
    let commit = Commit { topic: "t".into(), partition: 0, offset, leader_epoch, metadata };
    assert_same(
        node.commit_as("h", OUTSIDER, vec![commit]).await,
        vec![Err(GroupError::TooMany { limit: 1 }.into())],
    );
}

#[tokio::test(start_paused = true)]
async fn assignments_count_against_the_size_of_a_group() {
    let node = Node::start(&[]).await;
    let (joined, large) = (node.groups().join("g", join("")).await.unwrap(), vec![0; 64 << 20]);
    let assignments = [(&*joined.member_id, &large[..])].into();
    let request =
        Sync { caller: caller(&joined), protocol_type: None, protocol: None, assignments };
    assert_same(node.groups().sync("g", request).await.err(), Some(MemberError::Full.into()));
    assert_eq!(sync(&node, &joined).await.assignment, "all");
}

#[tokio::test(start_paused = true)]
async fn all_groups_share_a_limit_on_their_members_size_and_small_ones_still_form() {
    let node = Node::start(&[]).await;
    let metadata = bytes::Bytes::from(vec![0; (64 << 20) - 100]);
    let large = || {
        let mut join = Join { protocol_type: "connect".into(), ..join("") };
        join.profile.protocols.truncate(1);
        join.profile.protocols[0].metadata = metadata.clone();
        join
    };
    let first = node.groups().join("a", large()).await.unwrap();
    node.groups().join("b", large()).await.unwrap();
    assert_same(node.groups().join("c", large()).await.err(), Some(MemberError::Full.into()));
    let mut small = large();
    small.profile.protocols[0].metadata.truncate(4000);
    node.groups().join("d", small).await.unwrap();

    node.groups().leave("a", &[caller(&first).identity]).await.unwrap();
    let mut third = large();
    third.profile.protocols[0].metadata.truncate(60 << 20);
    node.groups().join("c", third).await.unwrap();
}
