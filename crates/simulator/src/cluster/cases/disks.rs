//! Journals and snapshots that have lost what they had synced.

use std::path::Path;

use lowwater_cluster::NodeId;
use lowwater_disk::{Disk, OpenMode, layout};
use lowwater_journal::inspect;

use super::scene::Scene;
use crate::DATA;
use crate::cluster::machine::empty_disk;
use crate::cluster::{harm, trace};

const IN_DOUBT: &str = "may have lost the end of its journal";

fn spoil_last_group(scene: &mut Scene, id: NodeId) {
    let mut rng = scene.0.rng.fork();
    let disk = &scene.machine(id).disk;
    let (path, position) = harm::tail_byte(disk, &mut rng).unwrap();
    disk.flip_bit(path, position);
}

/// Leaves no sign that the last group, or any mark after it, was ever written.
fn erase_last_group(scene: &mut Scene, id: NodeId) {
    let disk = &scene.machine(id).disk;
    let (path, position, _) = harm::last_group(disk).unwrap();
    let file = disk.open(&path, OpenMode::Write).unwrap();
    file.write_all_at(&vec![0; (file.size().unwrap() - position) as usize], position).unwrap();
}

#[test]
fn a_write_outlasts_damage_that_looks_like_a_torn_write() {
    for seed in 0..6 {
        let mut scene = Scene::new(3, seed);
        let [leader, damaged, absent] = scene.replicas()[..] else { unreachable!() };
        scene.stop(absent);
        scene.pass(3);
        scene.append(leader, "kept").unwrap();
        scene.kill(damaged);
        let harm = if seed < 4 { spoil_last_group } else { erase_last_group };
        harm(&mut scene, damaged);
        if seed % 2 == 0 {
            scene.stop(leader)
        } else {
            scene.kill(leader)
        }

        scene.start(&[damaged, absent]);
        scene.pass(8);
        assert_eq!(trace::times_logged(IN_DOUBT), 1);
        assert!(!scene.door(damaged).look(|node| node.is_ready()));
        scene.start(&[leader]);
        assert_eq!(scene.values(), "kept");
    }
}

#[test]
fn a_node_that_has_lost_a_note_without_trace_starts_anew() {
    let mut scene = Scene::new(3, 0);
    scene.append(1, "a").unwrap();
    scene.pass(1);
    scene.kill(3);
    scene.kill(2);
    scene.kill(1);
    // Alone, it writes nothing but notes.
    scene.start(&[3]);
    scene.pass(1);
    scene.kill(3);
    erase_last_group(&mut scene, 3);
    scene.start(&[1, 2, 3]);
    assert_eq!(scene.values(), "a");
    assert!(scene.has_set_aside(3, "damaged-1/journal"));
}

#[test]
fn a_node_that_heals_joins_no_other_cluster_and_keeps_its_segments() {
    let mut scene = Scene::new(1, 0);
    scene.append(1, "a").unwrap();
    scene.grow_to(3);
    (1..=3).for_each(|id| scene.stop(id));
    scene.machine(1).disk = empty_disk();
    scene.machine(2).disk.flip_bit(Path::new(DATA).join("journal/snapshot"), 20);
    scene.start(&[1, 2]);
    trace::forget_promises();
    scene.pass(10);
    assert_eq!(scene.door(1).look(|node| node.nodes().list().len()), 1);
    assert!(scene.has_set_aside(2, "damaged-1/topics/t-0"));
}

#[test]
fn nodes_that_are_all_in_doubt_come_back_by_themselves() {
    let mut scene = Scene::new(3, 0);
    scene.append(1, "kept").unwrap();
    scene.pass(1);
    scene.append(1, "torn").unwrap();
    for id in 1..=3 {
        scene.kill(id);
        spoil_last_group(&mut scene, id);
    }
    // As if a power cut had torn that write on every disk, before any had synced it.
    trace::forget_promises();
    scene.start(&[1, 2, 3]);
    assert!(scene.values().starts_with("kept"));
    assert!(trace::times_logged(IN_DOUBT) >= 2);
    scene.append(2, "next").unwrap();
}

#[test]
fn a_node_with_a_damaged_journal_or_snapshot_heals_and_keeps_it_aside() {
    let mut scene = Scene::new(3, 0);
    scene.append(1, "a").unwrap();
    let journal = Path::new(DATA).join(layout::JOURNAL);
    for (id, is_snapshot) in [(1, true), (2, false)] {
        scene.stop(id);
        let disk = &scene.machine(id).disk;
        let newest = inspect::files(disk, &journal).unwrap().0.pop().unwrap();
        disk.flip_bit(if is_snapshot { journal.join("snapshot") } else { newest }, 20);
        scene.pass(3);
        scene.append(3, "b").unwrap();
        scene.start(&[id]);
        scene.await_whole();
        assert!(scene.has_set_aside(id, "damaged-1/journal"), "node {id}");
    }
    // The two that have healed are all that is left of the first write.
    scene.kill(3);
    scene.pass(5);
    assert_eq!(scene.append(1, "c").unwrap(), 3);
    scene.start(&[3]);
    assert_eq!(scene.values(), "a b b c");
}

#[test]
fn a_node_whose_applied_entry_the_cluster_has_lost_stops_and_copies_anew() {
    // A longer log than the leader's shows by its last entry, and a shorter one by its records.
    for lost in [1, 5] {
        let mut scene = Scene::new(3, 0);
        let [leader, forgetful, absent] = scene.replicas()[..] else { unreachable!() };
        scene.stop(absent);
        scene.pass(3);
        let before = scene.machine(forgetful).disk.after_kill();
        (0..lost).for_each(|_| _ = scene.append(leader, "lost").unwrap());
        scene.kill(forgetful);
        scene.stop(leader);
        scene.machine(forgetful).disk = before;
        trace::forget_promises();

        scene.start(&[forgetful, absent]);
        scene.pass(8);
        assert_eq!(scene.append(absent, "else").unwrap(), 0);
        scene.start(&[leader]);
        assert!(scene.failure_of(leader).contains("that its leader lacks"));
        scene.start(&[leader]);
        assert_eq!(scene.values(), "else");
        assert!(scene.has_set_aside(leader, "diverged-1/topics"));
    }
}
