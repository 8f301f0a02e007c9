//! The simulator's check of the promise to groups, over minutes and hours on a sound disk.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use lowwater_simulator::{Audience, Stop};
use tokio::time::sleep;

use super::seeds;
use crate::sim::*;

/// Shuts down, or loses power in the middle of retention and compaction.
async fn restart(node: &Node, audience: &mut Audience, rng: &mut Rng) -> Node {
    let disk = if rng.u8(..3) == 0 {
        node.close().await.unwrap();
        node.disk.clone()
    } else {
        node.disk.cut_power_at(node.disk.operations() + rng.u64(..60));
        _ = node.retention().run(&node.topics().list()[0].name().clone()).await;
        node.stop_waiting();
        node.disk.after_power_cut(rng)
    };
    let downtime = rng.u32(..300) * SECOND;
    audience.note_downtime(downtime);
    let error_ms = audience.choose_clock_error(rng);
    node.successor_with_wrong_clock(disk, downtime, error_ms).await.unwrap()
}

async fn run(audience: &mut Audience, rng: &mut Rng) -> Result<(), Stop> {
    let mut node = Node::start(&[("log.cleaner.dedupe.buffer.size", "1KiB")]).await;
    audience.resolve_doubts(&node).await?;
    for _ in 0..500 {
        match rng.u16(..1000) {
            0 => sleep(HOUR).await,
            1..20 => {
                node = restart(&node, audience, rng).await;
                audience.resolve_doubts(&node).await?;
            }
            20..150 => sleep(Duration::from_millis(rng.u64(..40_000))).await,
            _ => audience.step(&node, rng).await?,
        }
    }
    audience.finish(&node, rng).await
}

#[test]
fn a_group_gets_every_record_or_is_told_why_not() {
    let mut met = BTreeSet::new();
    for seed in seeds(30) {
        println!("seed {seed}");
        let mut audience = Audience::new(10 * SECOND, seed.is_multiple_of(3));
        simulate(run(&mut audience, &mut Rng::with_seed(seed))).unwrap();
        met.extend(audience.cases());
    }
    assert_eq!(Audience::missing_from(&met), [""; 0], "the runs did not reach these");
}
