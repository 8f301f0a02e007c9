use std::future::ready;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::timeout;

use super::*;

const MIB: usize = 1 << 20;
const MINUTE: Duration = Duration::from_secs(60);

async fn upload(budget: &Budget, bytes: usize, wait: Duration) -> Result<Charge, Exhausted> {
    let mut charge = Charge::expecting(bytes);
    budget.grow(&mut charge, bytes, wait).await.map(|()| charge)
}

#[tokio::test(start_paused = true)]
async fn large_uploads_fill_their_pool_and_one_overdraws_it_but_ordinary_writes_pass() {
    let (budget, at_once) = (Budget::new(64 * MIB), Duration::ZERO);
    let first = upload(&budget, 64 * MIB, at_once).await.unwrap();
    let mut second = upload(&budget, 64 * MIB, at_once).await.unwrap();
    budget.grow(&mut second, 64 * MIB, at_once).await.unwrap();
    assert!(upload(&budget, 5 * MIB, at_once).await.is_err());
    let mut writes = Vec::new();
    for _ in 0..16 {
        writes.push(upload(&budget, MIB, at_once).await.unwrap());
    }
    drop(first);
    upload(&budget, 64 * MIB, at_once).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_slow_upload_keeps_its_memory_until_another_request_is_starved() {
    let budget = Budget::new(64 * MIB);
    let mut slow = upload(&budget, 64 * MIB, MINUTE).await.unwrap();
    let _overdrawn = upload(&budget, 64 * MIB, MINUTE).await.unwrap();
    assert!(timeout(MINUTE, slow.forfeited()).await.is_err());

    let slow_client = async move {
        for _ in 0..10 {
            slow.note_arrival(FREE_BYTES);
            assert!(timeout(Duration::from_secs(2), slow.forfeited()).await.is_err());
        }
        slow.forfeited().await;
    };
    let ((), starved) = tokio::join!(slow_client, upload(&budget, 8 * MIB, MINUTE));
    starved.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_reply_that_outgrows_its_room_is_paid_for_before_others_get_any() {
    let budget = Budget::new(4 * MIB);
    let other = budget.pages.reserve(MIB).await.unwrap();
    let reply = budget.pages.free_charge().attach(vec![0; FREE_BYTES + 4 * MIB - 100]);
    drop(other);
    assert_eq!(budget.pages.memory.free_bytes(), 100);
    drop(reply);
    assert_eq!(budget.pages.memory.free_bytes(), 4 * MIB);
}

#[tokio::test(start_paused = true)]
async fn what_is_too_large_for_its_pool_goes_one_at_a_time_for_as_long_as_the_queue_moves() {
    let (budget, holders) = (Budget::new(4 * MIB), AtomicUsize::new(0));
    let read = async || {
        let _charge = budget.pages.reserve(100 * MIB).await.unwrap();
        assert_eq!(holders.fetch_add(1, Relaxed), 0);
        sleep(Duration::from_secs(4)).await;
        holders.fetch_sub(1, Relaxed);
    };
    futures_util::future::join_all((0..20).map(|_| read())).await;

    let _stalled = budget.pages.reserve(100 * MIB).await.unwrap();
    assert!(budget.scans.reserve(100 * MIB).await.is_err());
    budget.checks.reserve(100 * MIB).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_list_that_finds_no_room_is_not_kept_while_it_waits() {
    let (budget, kept) = (Budget::new(8 * MIB), Arc::new(()));
    let list =
        || budget.lists.build(false, || ready(Ok::<_, Exhausted>(kept.clone())), |_| 3 * MIB / 4);
    let first = list().await.unwrap();
    let first_is_read = async {
        sleep(Duration::from_secs(5)).await;
        assert_eq!(Arc::strong_count(&kept), 2);
        drop(first);
    };
    tokio::join!(list(), first_is_read).0.unwrap();
}
