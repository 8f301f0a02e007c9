//! Who is let in, and who is not.

use lowwater_broker::Error;
use lowwater_cluster::CLUSTER_VERSION;

use super::scene::Scene;
use crate::cluster::machine::{Way, empty_disk};
use crate::cluster::trace;

#[test]
fn a_node_that_is_only_down_is_replaced_only_when_asked() {
    let mut scene = Scene::new(3, 0);
    scene.append(1, "a").unwrap();
    scene.stop(3);
    let own = std::mem::replace(&mut scene.machine(3).disk, empty_disk());
    scene.machine(3).way = Way::Join { at: vec![1], replaces: false };
    scene.start(&[3]);
    assert!(scene.failure_of(3).contains("add --replace"));

    scene.machine(3).disk = own;
    scene.start(&[3]);
    assert_eq!(scene.values(), "a");

    scene.stop(3);
    scene.machine(3).disk = empty_disk();
    scene.machine(3).way = Way::Join { at: vec![1], replaces: true };
    scene.start(&[3]);
    assert_eq!(scene.values(), "a");
}

#[test]
fn a_wiped_first_node_stops_serving_once_its_old_cluster_calls() {
    let mut scene = Scene::new(1, 0);
    scene.append(1, "a").unwrap();
    scene.grow_to(3);
    (1..=3).for_each(|id| scene.kill(id));
    scene.machine(1).disk = empty_disk();
    trace::forget_promises();
    scene.start(&[1]);
    scene.pass(5);
    assert!(scene.door(1).look(|node| node.is_ready()));

    trace::forget_promises();
    scene.start(&[2, 3]);
    assert!(scene.failure_of(1).contains("founded a second one by mistake"));
    scene.machine(1).disk = empty_disk();
    scene.machine(1).way = Way::Join { at: vec![2], replaces: true };
    scene.start(&[1]);
    assert_eq!(scene.values(), "a");
}

#[test]
fn the_version_rises_with_the_last_node_and_then_shuts_out_an_earlier_release() {
    let (mut scene, next) = (Scene::new(3, 0), CLUSTER_VERSION + 1);
    for id in 1..=3 {
        let refusal = scene.door(1).look(|node| node.nodes().require_version(next));
        assert!(
            matches!(refusal, Err(Error::ChangeRefused(why)) if why.to_string().contains("upgrade"))
        );
        scene.stop(id);
        scene.machine(id).known_version = next;
        scene.start(&[id]);
        scene.await_whole();
        scene.append(id, "a").unwrap();
    }
    scene.door(1).look(|node| node.nodes().require_version(next)).unwrap();

    scene.stop(2);
    scene.machine(2).known_version = CLUSTER_VERSION;
    scene.start(&[2]);
    assert!(scene.failure_of(2).contains("run the release that the other nodes run"));
    scene.machine(2).known_version = next;
    scene.start(&[2]);
    assert_eq!(scene.values(), "a a a");
}
