//! Clients that do anything, in any order. `LOWWATER_TEST_SEEDS` sets how many runs there are.

use std::time::Duration;

use fastrand::Rng;
use lowwater_coordinator::{Config, State};

use crate::script::World;

const CLIENTS: [&str; 6] = ["a", "b", "c", "d@i", "e@i", "f@j"];

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("LOWWATER_TEST_SEEDS").map_or(300, |count| count.parse().unwrap())
}

fn world(rng: &mut Rng) -> World {
    World::new(Config { initial_delay: Duration::from_secs(rng.u64(0..2)), ..Config::default() })
}

fn any_event(rng: &mut Rng) -> String {
    let who = rng.choice(CLIENTS).unwrap();
    match rng.u8(..20) {
        0..6 => {
            let options = ["", "modern", "owns=more", "offers=sticky,range", "offers=sticky"];
            format!("join {who} {}", rng.choice(options).unwrap())
        }
        6..10 => format!("sync {who}"),
        10 => format!("beat {who}"),
        11 => format!("commit {who}"),
        12 => format!("leave {who}"),
        13 => format!("forget {}", &who[..1]),
        14..17 => "save".into(),
        17 => rng.choice(["fail", "restart"]).unwrap().into(),
        _ => format!("wait {}", rng.u8(..12)),
    }
}

/// The script's driver checks besides that no reply comes twice, nor before its save.
#[test]
fn every_request_is_answered_and_a_silent_group_empties() {
    for seed in seeds() {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let mut world = world(&mut rng);
        for _ in 0..200 {
            world.step(&any_event(&mut rng));
            let (state, group_metadata) = (world.group.state(), world.group.group_metadata());
            assert_eq!(state == State::Empty, group_metadata.members.is_empty());
            if state == State::Stable {
                assert!(group_metadata.members.contains_key(&group_metadata.leader));
                let mut profiles = group_metadata.members.values().map(|seat| &seat.profile);
                assert!(
                    profiles.all(|profile| profile.metadata(&group_metadata.protocol).is_some())
                );
            }
        }
        ["save", "wait 600", "save"].into_iter().for_each(|event| _ = world.step(event));
        assert!(world.waiting.is_empty() && world.saved.members.is_empty());
        assert!(world.group.is_idle() && world.group.next_deadline().is_none());
    }
}

#[test]
fn members_that_join_and_leave_at_once_are_never_told_that_they_are_unknown() {
    for seed in seeds() {
        let mut rng = Rng::with_seed(seed);
        let mut world = World::new(Config::default());
        for _ in 0..200 {
            let who = rng.choice(["a", "b", "c", "d"]).unwrap();
            if world.waiting.values().any(|name| name == who) {
                world.step("save");
                continue;
            }
            let client = world.clients.get(who).cloned().unwrap_or_default();
            let event = match rng.u8(..5) {
                0 if !client.id.is_empty() => format!("leave {who}"),
                1 if client.generation > 0 => format!("beat {who}"),
                2 if client.generation > 0 => format!("sync {who}"),
                _ => format!("join {who} modern"),
            };
            let told = world.step(&event);
            assert!(!told.contains("UnknownMember"), "seed {seed}: {event} => {told}");
            if event.starts_with("leave") {
                world.clients.remove(who);
            }
        }
    }
}
