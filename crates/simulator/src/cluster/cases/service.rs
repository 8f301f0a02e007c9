//! What clients get from a cluster that is busy, slow or partly down.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{join, try_join_all};
use lowwater_broker::{Action, Change, ReadOptions, Start};
use tokio::time::{sleep, timeout};

use super::scene::{Scene, TOPIC};
use crate::cluster::calm::ANSWER_WITHIN;
use crate::cluster::network::Trouble;
use crate::{Broken, Node};

#[test]
fn more_long_polls_than_threads_are_all_answered_by_nodes_that_lack_the_records() {
    const PARTITIONS: u32 = 16;
    let mut scene = Scene::new(5, 0);
    scene.coordinated(async |node| node.create("wide", PARTITIONS, &[]).await).unwrap();
    scene.pass(1);
    let (doors, writer) = (scene.0.site.lobby.doors(), scene.door(1));
    let places = doors.iter().flat_map(|door| (0..4 * PARTITIONS).map(move |n| (door, n)));
    let polls = try_join_all(places.map(|(door, n)| {
        door.call(async move |node| {
            let options = ReadOptions { wait: Duration::from_secs(60), ..ReadOptions::default() };
            let page =
                node.read_partition("wide", n % PARTITIONS, Start::Earliest, options).await?;
            Ok(page.chunk.records().count())
        })
    }));
    let writes = writer.call(async |node| {
        sleep(Duration::from_secs(1)).await;
        let value = ["a".into()];
        Ok(try_join_all((0..PARTITIONS).map(|index| node.append("wide", index, &value))).await?)
    });
    let story = async {
        let (counts, written) = join(polls, writes).await;
        Ok(written.and(counts)?)
    };
    assert_eq!(scene.0.run("polling", ANSWER_WITHIN, story).unwrap(), [1; 320]);
}

#[test]
fn a_node_whose_disk_hangs_is_not_ready() {
    let mut scene = Scene::new(3, 0);
    let pool = scene.machine(2).process.as_ref().unwrap().pool.clone();
    pool.slowness_ms.store(1_000_000, Relaxed);
    scene.pass(6);
    assert!(!scene.door(2).look(|node| node.is_ready()));
}

#[test]
fn a_stalled_group_goes_on_ageing_after_an_outage_with_many_failed_takeovers() {
    let mut scene = Scene::new(5, 0);
    scene.append(1, "unread").unwrap();
    let subscribe = async |node: &Node| node.subscribe("g", &[TOPIC.into()], Start::Earliest).await;
    scene.coordinated(subscribe).unwrap();
    let stall = |scene: &mut Scene| {
        let retention = scene.coordinated(async |node| node.retention().run(TOPIC).await).unwrap();
        retention.partitions[0].log.holds.readers[0].stall.unwrap().duration.as_secs()
    };
    stall(&mut scene);
    scene.pass(10);
    let before = stall(&mut scene);

    // Shard 0 keeps its majority, so that a successor tries, but another shard does not.
    let coordinator = scene.coordinator();
    let shards = coordinator.look(|node| node.nodes().status()).unwrap().unwrap().shards;
    let shared = shards.iter().filter(|it| it.planned.contains(&coordinator.id));
    let other = shared.flat_map(|it| &it.planned).find(|it| !shards[0].planned.contains(it));
    let down = [coordinator.id, *other.unwrap()];
    down.iter().for_each(|id| scene.kill(*id));
    scene.pass(20);
    scene.start(&down);
    scene.await_whole();

    let after = stall(&mut scene);
    assert!((before..before + 15).contains(&after), "{before} s, and then {after} s");
    scene.pass(10);
    assert!(stall(&mut scene) >= after + 9);
}

#[test]
fn a_subscription_that_was_cut_short_is_completed_by_the_next_try() {
    for slow in 1..=3 {
        let mut scene = Scene::new(3, 0);
        let (first, network) = (scene.coordinator(), scene.0.site.network.clone());
        let subscribe =
            async |node: &Node| node.subscribe("g", &[TOPIC.into()], Start::Earliest).await;
        network.begin(first.id, slow, Trouble::Cut);
        let attempt = first.call(async |node| Ok(subscribe(node).await?));
        let attempt = async { Ok::<_, Broken>(timeout(Duration::from_millis(100), attempt).await) };
        _ = scene.0.run_while(attempt, |_| Ok(())).unwrap();
        network.unplug(first.id, false);
        scene.kill(first.id);
        network.end(first.id, slow, Trouble::Cut);
        scene.start(&[first.id]);
        scene.await_whole();
        scene.pass(5);

        let positions = scene.coordinated(async |node| {
            subscribe(node).await?;
            node.topics()
                .apply(TOPIC, Change::alter(Some(16), &Default::default()).by(Action::Grow))
                .await?;
            Ok(node.positions("g"))
        });
        assert_eq!(positions.unwrap(), [0; 16]);
    }
}
