//! Groups with members: what is saved, who may commit, and how they keep clear of workers.

use std::time::Duration;

use lowwater_broker::coordinator::*;
use lowwater_broker::{MemberCommit, MembershipError, Offset, Poll, Start};
use tokio::time::{sleep, timeout};

use crate::sim::*;

fn join(member_id: &str) -> Join {
    Join { member_id: member_id.into(), ..consumer(&["t"]) }
}

async fn sync(node: &Node, joined: &Joined) -> Synced {
    let assignments = [(&*joined.member_id, &b"all"[..])].into();
    let sync = Sync { caller: caller(joined), protocol_type: None, protocol: None, assignments };
    node.sync_group("g", sync).await.unwrap()
}

async fn only_member(node: &Node) -> Joined {
    let joined = node.join_group("g", join("")).await.unwrap();
    sync(node, &joined).await;
    joined
}

async fn node() -> Node {
    let node = Node::start(&[("num.partitions", "2")]).await;
    node.send("t", 0, "a b c").await.unwrap();
    node
}

fn at(partition: u32, offset: u64) -> MemberCommit<'static> {
    let offset = Some(Offset(offset));
    MemberCommit { topic: "t", partition, offset, leader_epoch: Some(7), metadata: None }
}

#[tokio::test(start_paused = true)]
async fn a_restart_costs_no_rebalance() {
    let node = node().await;
    let member = only_member(&node).await;
    sleep(9 * SECOND).await;
    for node in [node.after_power_cut(1).await, node.after_restart().await] {
        assert_eq!(node.heartbeat("g", caller(&member)), Ok(()));
        assert_eq!(sync(&node, &member).await.assignment, "all");
        assert_eq!(node.groups()[0].membership.state, State::Stable);
    }
}

#[tokio::test(start_paused = true)]
async fn each_partition_is_committed_on_its_own_and_a_replaced_member_is_fenced() {
    let node = node().await;
    let old = only_member(&node).await;
    let long = "x".repeat(4097);
    let commits = [at(0, 2), at(2, 0), MemberCommit { metadata: Some(&long), ..at(1, 0) }];
    assert_eq!(
        node.commit_as("g", caller(&old), &commits).await,
        [Ok(()), Err(MembershipError::UnknownPartition), Err(MembershipError::MetadataTooLarge)]
    );
    only_member(&node).await;
    let unknown = MembershipError::Group(GroupError::UnknownMember);
    assert_eq!(node.commit_as("g", caller(&old), &[at(0, 3)]).await, [Err(unknown.clone())]);
    let producer = Producer::init(&node, "p").await.unwrap().id;
    let prepared = node.commit_in_transaction("p", producer, "g", caller(&old), &[at(0, 3)]).await;
    assert_eq!(prepared.unwrap(), [Err(unknown)]);
    let offsets = node.after_kill().await.group("g").unwrap().offsets;
    let kept = Vec::from_iter(offsets.iter().map(|it| (it.offset.0, it.leader_epoch)));
    assert_eq!(kept, [(2, Some(7)), (0, None)]);
}

#[tokio::test(start_paused = true)]
async fn a_commit_past_the_end_reads_back_and_holds_from_the_end_as_it_stood() {
    let node = node().await;
    node.set("t", &[("retention.consumers", "drain")]).await.unwrap();
    for word in ["d", "e"] {
        assert_eq!(node.commit_as("g", OUTSIDER, &[at(0, 50)]).await, [Ok(())]);
        node.send("t", 0, word).await.unwrap();
    }
    let node = node.after_kill().await;
    sleep(HOUR).await;
    assert_eq!(node.words("t", 0).await, "d e");
    assert_eq!(crate::holds::standing(&node, "g"), [(Some(50), 2, 0)]);
    assert_eq!(node.group("g").unwrap().offsets[0].held_from, Offset(3));
}

#[tokio::test(start_paused = true)]
async fn a_group_moves_between_members_and_workers_but_never_has_both() {
    let node = node().await;
    let member = only_member(&node).await;
    node.commit_as("g", caller(&member), &[at(0, 1)]).await;
    assert_eq!(code(node.poll("g", Poll::default()).await), "group_in_use");
    assert_eq!(code(node.commit_at("g", "t", &[0]).await), "group_in_use");
    assert_eq!(code(node.reset_group("g", "t", Start::Latest).await), "group_in_use");
    assert_eq!(code(node.delete_group("g", None).await), "group_in_use");
    assert_eq!(code(node.delete_group("g", Some("t")).await), "group_in_use");
    node.leave_group("g", &[caller(&member).identity]).await.unwrap();

    let delivery = node.poll("g", Poll::default()).await.unwrap();
    assert_eq!(words(&delivery.chunks), "b c");
    assert_eq!(node.join_group("g", join("")).await, Err(MembershipError::LeasedToWorkers));
    node.ack("g", delivery.receipt.unwrap()).await.unwrap();
    let poll = node.poll("g", Poll { options: waiting(MINUTE), ..Poll::default() });
    let (_, joined) = tokio::join!(poll, async {
        sleep(SECOND).await;
        node.join_group("g", join("")).await
    });
    assert_eq!(joined, Err(MembershipError::LeasedToWorkers));
    assert!(only_member(&node).await.generation > member.generation);
    assert_eq!(node.positions("g"), [3, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_waiting_join_ends_at_shutdown() {
    let node = node().await;
    only_member(&node).await;
    let (joined, ()) = tokio::join!(node.join_group("g", join("")), async {
        sleep(SECOND).await;
        node.stop_waiting();
    });
    assert_eq!(joined, Err(GroupError::Unavailable.into()));
}

#[tokio::test(start_paused = true)]
async fn a_group_that_holds_nothing_and_whose_callers_went_away_empties_and_then_lapses() {
    let node = Node::start(&[]).await;
    only_member(&node).await;
    assert!(timeout(Duration::from_millis(1), node.join_group("g", join(""))).await.is_err());
    sleep(MINUTE).await;
    assert_eq!(node.membership("g").unwrap().state, State::Empty);
    assert_eq!(code(node.group("g")), "group_not_found");
    sleep(10 * MINUTE).await;
    assert!(node.group_names().is_empty());
    assert_eq!(node.after_kill().await.membership("g"), None);
}

#[tokio::test(start_paused = true)]
async fn offsets_are_deleted_only_where_no_member_reads() {
    let node = node().await;
    node.send("u", 0, "a").await.unwrap();
    let member = only_member(&node).await;
    node.commit_as("g", caller(&member), &[at(0, 1), MemberCommit { topic: "u", ..at(0, 0) }])
        .await;
    let deleted = node.delete_offsets("g", &[("t", 0), ("u", 0)]);
    assert_eq!(deleted.await, Ok(vec![Err(MembershipError::Subscribed), Ok(())]));
    assert_eq!(node.positions("g"), [1, 0]);
    assert_eq!(node.delete_empty_group("g").await, Err(MembershipError::NotEmpty));
    node.leave_group("g", &[caller(&member).identity]).await.unwrap();
    assert_eq!(node.delete_empty_group("g").await, Ok(()));
    assert_eq!(node.delete_empty_group("g").await, Err(MembershipError::NotFound));
    assert_eq!(node.after_kill().await.membership("g"), None);
}

#[tokio::test(start_paused = true)]
async fn neither_a_join_nor_a_commit_makes_a_group_past_the_limit() {
    let node = Node::start(&[("max.groups", "1")]).await;
    node.create("t", 1, &[]).await;
    only_member(&node).await;
    assert_eq!(node.join_group("h", join("")).await.err(), Some(MembershipError::TooManyGroups));
    let (offset, leader_epoch, metadata) = (Some(Offset::ZERO), None, None);
    let commit = MemberCommit { topic: "t", partition: 0, offset, leader_epoch, metadata };
    assert_eq!(
        node.commit_as("h", OUTSIDER, &[commit]).await,
        [Err(MembershipError::TooManyGroups)]
    );
}

#[tokio::test(start_paused = true)]
async fn assignments_count_against_the_size_of_a_group() {
    let node = Node::start(&[]).await;
    let (joined, large) = (node.join_group("g", join("")).await.unwrap(), vec![0; 64 << 20]);
    let assignments = [(&*joined.member_id, &large[..])].into();
    let request =
        Sync { caller: caller(&joined), protocol_type: None, protocol: None, assignments };
    assert_eq!(node.sync_group("g", request).await.err(), Some(GroupError::Full.into()));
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
    let first = node.join_group("a", large()).await.unwrap();
    node.join_group("b", large()).await.unwrap();
    assert_eq!(node.join_group("c", large()).await.err(), Some(GroupError::Full.into()));
    let mut small = large();
    small.profile.protocols[0].metadata.truncate(4000);
    node.join_group("d", small).await.unwrap();

    node.leave_group("a", &[caller(&first).identity]).await.unwrap();
    let mut third = large();
    third.profile.protocols[0].metadata.truncate(60 << 20);
    node.join_group("c", third).await.unwrap();
}
