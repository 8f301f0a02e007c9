//! Power is cut at every disk operation of a mixed workload, and again during recovery.

mod exactly_once;
mod promises;
mod replica;
mod workload;

use fastrand::Rng;
use lowwater_disk::{Fault, Operation, OperationKind, SimDisk};

use crate::sim::*;
use promises::Promises;

/// Small enough that the workload takes many checkpoints, and reuses journal files.
const SETTINGS: Pairs = &[("checkpoint.bytes", "6KiB"), ("segment.bytes", "1KiB")];

type Sabotage = fn(&Operation) -> bool;

/// Runs the workload until the power goes. Returns the disk and what clients were promised.
fn run(seed: u64, cut_at: u64, skips: Sabotage) -> (SimDisk, Promises) {
    let disk = SimDisk::new();
    disk.cut_power_at(cut_at);
    disk.set_fault(move |operation| if skips(operation) { Fault::Skip } else { Fault::None });
    let promises = simulate(async {
        match Node::open(disk.clone(), settings(SETTINGS), START, seed).await {
            Ok(node) => workload::run(&node, seed).await,
            Err(_) => Promises::default(),
        }
    });
    (disk, promises)
}

fn survives_cut(seed: u64, cut_at: u64, skips: Sabotage) -> Result<(), String> {
    let (disk, promises) = run(seed, cut_at, skips);
    let mut rng = Rng::with_seed(seed << 32 | cut_at);
    let mut disk = disk.after_power_cut(&mut rng);
    if rng.bool() {
        disk.cut_power_at(rng.u64(..40));
        simulate(async {
            drop(Node::open(disk.clone(), settings(SETTINGS), START, rng.u64(..)).await)
        });
        disk = if rng.bool() { disk.after_power_cut(&mut rng) } else { disk.after_kill() };
    }
    simulate(async {
        let node = Node::open(disk, settings(SETTINGS), START, rng.u64(..1 << 32)).await;
        promises.check(&node.map_err(|error| error.to_string())?).await
    })
}

fn first_broken_promise(seed: u64, skips: Sabotage) -> Option<String> {
    let operations = run(seed, u64::MAX, skips).0.operations();
    assert!(operations > 300, "the workload made only {operations} disk operations");
    (0..=operations).find_map(|cut_at| {
        let broken = survives_cut(seed, cut_at, skips).err()?;
        Some(format!("seed {seed}, cut at operation {cut_at}: {broken}"))
    })
}

#[test]
fn all_that_was_acknowledged_survives_a_power_cut_at_any_operation() {
    assert_eq!(first_broken_promise(1, |_| false), None);
}

#[test]
fn a_seed_replays_a_run() {
    let [(first_disk, first), (second_disk, second)] = [7, 7].map(|seed| run(seed, 300, |_| false));
    assert_eq!((first_disk.operations(), first), (second_disk.operations(), second));
}

fn is_sync(operation: &Operation, kind: OperationKind, matches: fn(&str) -> bool) -> bool {
    operation.kind == kind && matches(operation.path.to_str().unwrap())
}

#[test]
fn the_test_notices_each_kind_of_sync_being_taken_out() {
    use OperationKind::{Sync, SyncDir};
    let sabotages: [(&str, Sabotage); 7] = [
        ("journal files", |it| {
            is_sync(it, Sync, |path| path.contains("/journal/") && !path.contains("snapshot"))
        }),
        ("the snapshot", |it| is_sync(it, Sync, |path| path.contains("snapshot"))),
        ("segments", |it| is_sync(it, Sync, |path| path.ends_with(".log"))),
        ("the journal's directory", |it| is_sync(it, SyncDir, |path| path.ends_with("/journal"))),
        ("the topics directory", |it| is_sync(it, SyncDir, |path| path.ends_with("/topics"))),
        ("partition directories", |it| is_sync(it, SyncDir, |path| path.contains("/topics/"))),
        ("the data directory", |it| is_sync(it, SyncDir, |path| path == DATA)),
    ];
    for (what, skips) in sabotages {
        assert!(
            first_broken_promise(1, skips).is_some(),
            "nothing was lost without syncs of {what}"
        );
    }
}
