use std::collections::BTreeSet;

use lowwater_state::ShardId;

use super::*;
use crate::ids::{MemberId, NodeId};

const EVEN: [u64; 17] = [1 << 30; 17];

fn member(node: NodeId) -> MemberId {
    MemberId::new(node, 7)
}

fn founded(nodes: NodeId) -> Placement {
    Placement::founding((1..=nodes).map(|id| (member(id), String::new())).collect())
}

fn kept(placement: &Placement, member: MemberId) -> impl Iterator<Item = ShardId> {
    ShardId::all().skip(1).filter(move |it| placement.replicas(*it).contains(&member))
}

fn spread(placement: &Placement, count: impl Fn(MemberId) -> usize) -> usize {
    let counts = Vec::from_iter(placement.staying().map(count));
    counts.iter().max().unwrap() - counts.iter().min().unwrap()
}

fn is_even(placement: &Placement) -> bool {
    let led = |it| kept(placement, it).filter(|shard| placement.leader(*shard) == Some(it)).count();
    spread(placement, |it| kept(placement, it).count()) <= 1 && spread(placement, led) <= 1
}

fn copies(before: &Placement, after: &Placement) -> usize {
    let gained =
        |it| kept(after, it).filter(|shard| !before.replicas(*shard).contains(&it)).count();
    after.staying().map(gained).sum()
}

#[test]
fn five_founders_share_the_replicas_and_the_leaders() {
    assert!(is_even(&founded(5)));
}

#[test]
fn a_cluster_grows_with_no_more_copies_than_it_must_make() {
    let mut placement = founded(1);
    (2..=3).for_each(|node| placement.admit(member(node), String::new()));
    assert!(is_even(&placement) && ShardId::all().all(|it| placement.replicas(it).len() == 3));

    let three = placement.clone();
    (4..=5).for_each(|node| placement.admit(member(node), String::new()));
    assert_eq!(copies(&three, &placement), 0);
    placement.rebalance(&EVEN);
    assert_eq!((is_even(&placement), copies(&three, &placement)), (true, 18));
}

#[test]
fn a_new_disk_takes_the_place_of_the_old() {
    let (before, new) = (founded(5), MemberId::new(2, 8));
    let mut after = before.clone();
    after.admit(new, String::new());
    assert!(kept(&after, new).eq(kept(&before, member(2))));
    assert_eq!((after.member_of(2), after.former), (Some(new), [member(2)].into()));
}

#[test]
fn shards_of_unlike_size_are_spread_by_their_bytes() {
    let mut sizes = [0; 17];
    [1, 6, 11, 16, 2].into_iter().for_each(|shard| sizes[shard] = 1 << 30);
    let mut placement = founded(5);
    placement.rebalance(&sizes);
    let large = |it| kept(&placement, it).filter(|shard| sizes[usize::from(shard.0)] > 0).count();
    assert_eq!(spread(&placement, large), 0);
}

#[test]
fn every_change_leaves_each_shard_its_replicas_and_a_second_rebalance_moves_nothing() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut placement = founded(random.u32(1..=7));
        for disk in 8..20 {
            let sizes = [(); 17].map(|()| random.u64(..) >> random.u32(24..64));
            let staying = Vec::from_iter(placement.staying());
            match random.u8(..3) {
                0 => placement.admit(MemberId::new(random.u32(1..=9), disk), String::new()),
                1 if staying.len() > 1 => {
                    placement.drain(random.choice(staying).unwrap(), &sizes, |_| true)
                }
                _ => {
                    placement.rebalance(&sizes);
                    let once = placement.clone();
                    placement.rebalance(&sizes);
                    assert_eq!(placement, once, "seed {seed}");
                    assert!(spread(&once, |it| kept(&once, it).count()) <= 1, "seed {seed}");
                }
            }
            let staying = BTreeSet::from_iter(placement.staying());
            for replicas in &placement.replicas {
                let distinct = BTreeSet::from_iter(replicas.iter().copied());
                assert!(distinct.is_subset(&staying), "seed {seed}");
                assert_eq!(
                    [replicas.len(), distinct.len()],
                    [staying.len().min(3); 2],
                    "seed {seed}"
                );
            }
        }
    }
}
