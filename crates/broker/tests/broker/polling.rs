//! Workers that share a group through leases.

use lowwater_broker::*;
use lowwater_retention::Reason;
use lowwater_store::Environment;
use tokio::time::{Instant, sleep};

use crate::sim::*;

/// Partition 0 holds `a b c`, partition 1 holds `x y`, and group `g` is subscribed.
async fn subscribed() -> Node {
    let node = Node::start(&[("num.partitions", "2")]).await;
    node.send("t", 0, "a b c").await.unwrap();
    node.send("t", 1, "x y").await.unwrap();
    node.subscribe("g", &["t".into()], Start::Earliest).await.unwrap();
    node
}

fn up_to(max_records: usize) -> Poll {
    Poll { options: ReadOptions { max_records, ..ReadOptions::default() }, ..Poll::default() }
}

async fn expect(node: &Node, poll: Poll, expected: &str, attempts: u32) -> Receipt {
    let delivery = node.poll("g", poll).await.unwrap();
    assert_eq!((words(&delivery.chunks).as_str(), delivery.attempts), (expected, attempts));
    delivery.receipt.unwrap()
}

#[tokio::test(start_paused = true)]
async fn workers_get_different_partitions_each_in_order_and_in_turn() {
    let node = subscribed().await;
    let first = expect(&node, up_to(1), "a", 1).await;
    let second = expect(&node, Poll { ack: Some(first), ..up_to(1) }, "x", 1).await;
    expect(&node, up_to(9), "b c", 1).await;
    assert!(node.poll("g", up_to(9)).await.unwrap().receipt.is_none());
    expect(&node, Poll { ack: Some(second), ..up_to(9) }, "y", 1).await;
    assert_eq!(node.positions("g"), [1, 1]);
}

#[tokio::test(start_paused = true)]
async fn records_come_again_when_a_lease_runs_out_and_fresh_ones_do_not_share_their_count() {
    let node = subscribed().await;
    let stale = expect(&node, up_to(2), "a b", 1).await;
    sleep(20 * SECOND).await;
    node.groups().extend("g", stale, None).unwrap();
    sleep(20 * SECOND).await;
    let other = expect(&node, up_to(1), "x", 1).await;
    sleep(11 * SECOND).await;
    let again = expect(&node, Poll { ack: Some(other), ..up_to(9) }, "a b c", 2).await;
    assert_eq!(code(node.poll("g", Poll { ack: Some(stale), ..up_to(9) }).await), "lease_lost");
    node.groups().release("g", again).unwrap();
    assert_eq!(code(node.groups().extend("g", again, None)), "lease_lost");
    expect(&node, up_to(9), "y", 1).await;
    expect(&node, up_to(9), "a b c", 3).await;
}

#[tokio::test(start_paused = true)]
async fn an_ack_can_be_repeated_at_once_later_and_after_a_restart() {
    let node = subscribed().await;
    let first = expect(&node, up_to(4), "a b c x", 1).await;
    let (one, two) = tokio::join!(node.ack("g", first), node.ack("g", first));
    one.and(two).unwrap();
    node.send("t", 0, "d").await.unwrap();
    let second = expect(&node, up_to(9), "d y", 1).await;
    node.ack("g", second).await.unwrap();
    node.ack("g", first).await.unwrap();
    let node = node.after_power_cut(1).await;
    node.ack("g", second).await.unwrap();
    assert_eq!(node.positions("g"), [4, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_restart_or_a_commit_ends_a_lease_even_in_a_race() {
    let node = subscribed().await;
    let receipt = expect(&node, up_to(9), "a b c x y", 1).await;
    assert_eq!(code(node.after_kill().await.ack("g", receipt).await), "lease_lost");
    let (committed, acked) = tokio::join!(node.commit_at("g", "t", &[1]), node.ack("g", receipt));
    assert_eq!(
        (committed.is_ok(), code(acked), node.positions("g")),
        (true, "lease_lost", vec![1, 0])
    );
    expect(&node, up_to(9), "b c", 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_waiting_poll_wakes_on_an_append_a_release_and_a_lease_running_out() {
    let node = subscribed().await;
    let patient = || Poll { options: waiting(HOUR), ..Poll::default() };
    let (held, began) = (expect(&node, up_to(9), "a b c x y", 1).await, Instant::now());
    let release = async {
        sleep(SECOND).await;
        node.groups().release("g", held).unwrap();
    };
    tokio::join!(expect(&node, patient(), "a b c x y", 2), release);
    let last = expect(&node, patient(), "a b c x y", 3).await;
    let append = async {
        sleep(SECOND).await;
        node.send("t", 1, "z").await.unwrap();
    };
    tokio::join!(expect(&node, Poll { ack: Some(last), ..patient() }, "z", 1), append);
    assert_eq!(began.elapsed(), 32 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_gap_is_exact_and_is_repeated_until_it_is_acked() {
    let node = subscribed().await;
    node.commit_at("g", "t", &[1, 2]).await.unwrap();
    node.retention().trim("t", 0, Offset(2), true).await.unwrap();
    node.set("t", &[("retention.max.ms", "1s")]).await.unwrap();
    sleep(MINUTE).await;
    let mut receipt = None;
    for _ in 0..2 {
        let delivery = node.poll("g", Poll::default()).await.unwrap();
        let gaps =
            Vec::from_iter(delivery.gaps.iter().map(|gap| (gap.from.0..gap.to.0, gap.reason)));
        assert_eq!(gaps, [(1..2, Reason::Trim), (2..3, Reason::MaxAge)]);
        receipt = delivery.receipt;
        sleep(if delivery.attempts == 1 { MINUTE } else { SECOND }).await;
    }
    assert!(
        node.poll("g", Poll { ack: receipt, ..Poll::default() }).await.unwrap().gaps.is_empty()
    );
}

#[tokio::test(start_paused = true)]
async fn a_poll_commits_past_offsets_that_hold_no_record() {
    let node = Node::start(&[("cleanup.policy", "compact"), ("delete.retention.ms", "0")]).await;
    node.send("t", 0, "a=1 a=-").await.unwrap();
    node.retention().run("t").await.and(node.retention().run("t").await).unwrap();
    let delivery =
        node.poll("g", Poll { topics: vec!["t".into()], ..Poll::default() }).await.unwrap();
    assert_eq!((delivery.receipt, node.positions("g")), (None, vec![2]));
}

#[tokio::test(start_paused = true)]
async fn a_subscription_keeps_offsets_and_covers_partitions_added_later_until_it_is_deleted() {
    let node = subscribed().await;
    node.subscribe("g", &["t".into()], Start::Latest).await.unwrap();
    node.subscribe("late", &["t".into()], Start::Latest).await.unwrap();
    node.groups().delete("g").await.unwrap();
    let node = node.after_restart().await;
    node.topics().apply("t", Change::alter(Some(3), &Default::default())).await.unwrap();
    assert_eq!(node.positions("late"), [3, 2, 0]);
    assert_eq!(code(node.poll("g", Poll::default()).await), "group_not_found");
}

#[tokio::test(start_paused = true)]
async fn a_waiting_poll_hears_of_a_new_partition_while_all_others_are_leased() {
    let node = subscribed().await;
    expect(&node, Poll { lease: HOUR, ..Poll::default() }, "a b c x y", 1).await;
    let grow = async {
        sleep(SECOND).await;
        node.topics().apply("t", Change::alter(Some(3), &Default::default())).await.unwrap();
        node.send("t", 2, "new").await.unwrap();
    };
    let patient = Poll { options: waiting(MINUTE), ..Poll::default() };
    tokio::join!(expect(&node, patient, "new", 1), grow);
}

#[tokio::test(start_paused = true)]
async fn a_late_ack_or_extension_counts_if_nobody_has_had_the_records_since() {
    let node = subscribed().await;
    let slow = expect(&node, up_to(2), "a b", 1).await;
    sleep(HOUR).await;
    let next = expect(&node, Poll { ack: Some(slow), ..up_to(2) }, "x y", 1).await;
    sleep(HOUR).await;
    node.groups().extend("g", next, None).unwrap();
    let last = expect(&node, up_to(9), "c", 1).await;
    sleep(HOUR).await;
    node.groups().join("g", consumer(&["t"])).await.unwrap();
    assert_eq!(code(node.ack("g", last).await), "lease_lost");
}

/// On real threads, since the race is between a poll's reading and another worker's ack.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn with_long_leases_each_record_is_handled_once_however_workers_interleave() {
    let disk = lowwater_disk::SimDisk::new();
    let environment =
        Environment { disk: std::sync::Arc::new(disk.clone()), ..Environment::real() };
    let broker = Broker::open_in(environment, DATA.as_ref(), settings(&[])).await.unwrap();
    let node = Node::around(disk, broker);
    // The empty partitions make each poll slow between its look at the positions and at the leases.
    node.create("t", 1000, &[]).await;
    for partition in 0..24 {
        node.send("t", partition, &["job"; 60].join(" ")).await.unwrap();
    }
    node.subscribe("g", &["t".into()], Start::Earliest).await.unwrap();
    let work = async |node: Node, seed| {
        let (mut rng, mut handled) = (fastrand::Rng::with_seed(seed), Vec::new());
        loop {
            let delivery = node.poll("g", Poll { lease: HOUR, ..up_to(1) }).await.unwrap();
            let Some(receipt) = delivery.receipt else { return handled };
            if rng.u8(..4) == 0 {
                node.groups().release("g", receipt).unwrap();
            } else {
                node.ack("g", receipt).await.unwrap();
                handled.push((delivery.chunks[0].partition, delivery.chunks[0].start_offset.0));
            }
        }
    };
    let workers = tokio::task::JoinSet::from_iter((0..24).map(|seed| work(node.clone(), seed)));
    let mut handled = workers.join_all().await.concat();
    handled.sort_unstable();
    assert!(handled.into_iter().eq((0..24).flat_map(|it| (0..60).map(move |offset| (it, offset)))));
}
