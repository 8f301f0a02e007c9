//! One story for each promise.

use std::time::Duration;

use lowwater_coordinator::Config;

use crate::script::World;

fn empty() -> World {
    World::new(Config::default())
}

/// `a` leads `b` in generation 2. The suffixes make them static.
fn pair(a: &str, b: &str) -> World {
    let mut world = empty();
    world.check(&format!(
        "
        join a{a} => a leads 1 in 1 by range
        join b{b}
        join a    => a leads 2 in 2 by range, b follows a in 2 by range
        sync b
        sync a
        save      => a gets a, b gets b
    "
    ));
    world
}

#[test]
fn a_member_that_comes_while_the_last_one_leaves_is_not_forgotten() {
    empty().check(
        "
        join a        => a leads 1 in 1 by range
        join b modern => b MemberIdRequired
        leave a       => ok
        state         => Empty of 0
        join b modern => b leads 1 in 3 by range
    ",
    );
}

#[test]
fn a_rebalance_waits_for_a_pending_member_until_its_id_lapses() {
    pair("", "").check(
        "
        join c modern => c MemberIdRequired
        join a
        join b
        wait 9
        wait 1        => a leads 2 in 3 by range, b follows a in 3 by range
        join c modern => c UnknownMember
    ",
    );
}

#[test]
fn cooperative_members_commit_while_they_rebalance_and_rejoin_with_what_they_own() {
    pair("", "").check(
        "
        join b           => b follows a in 2 by range
        state            => Stable of 2
        join b owns=less
        beat a           => RebalanceInProgress
        commit a         => ok
        join a           => a leads 2 in 3 by range, b follows a in 3 by range
        beat b           => ok
        commit b         => RebalanceInProgress
    ",
    );
}

#[test]
fn a_silent_member_is_replaced_and_can_no_longer_commit() {
    pair("", "").check(
        "
        wait 9
        commit b   => ok
        wait 1
        join b     => b leads 1 in 3 by range
        commit a   => UnknownMember
        transact a => UnknownMember
    ",
    );
}

#[test]
fn outsiders_commit_only_to_an_empty_group_or_in_a_transaction() {
    pair("", "").check(
        "
        commit x    => UnknownMember
        transact x  => ok
        leave a x b => ok, UnknownMember, ok
        commit x    => ok
    ",
    );
}

#[test]
fn heartbeats_do_not_excuse_a_member_from_joining() {
    pair("", "").check(
        "
        join a
        wait 9
        beat b => RebalanceInProgress
        wait 9
        beat b => RebalanceInProgress
        wait 9
        beat b => RebalanceInProgress
        wait 3 => a leads 1 in 3 by range
    ",
    );
}

#[test]
fn a_leader_that_never_assigns_is_removed() {
    empty().check(
        "
        join a session=60 => a leads 1 in 1 by range
        join b
        join a session=60 => a leads 2 in 2 by range, b follows a in 2 by range
        sync b
        wait 29
        wait 1            => b RebalanceInProgress
        join b            => b leads 1 in 3 by range
    ",
    );
}

#[test]
fn the_initial_delay_is_repeated_while_members_come() {
    World::new(Config { initial_delay: Duration::from_secs(3), ..Config::default() }).check(
        "
        join a
        wait 2
        join b
        wait 3
        wait 1 => a leads 2 in 1 by range, b follows a in 1 by range
    ",
    );
}

#[test]
fn the_protocol_is_the_favourite_among_those_that_all_support() {
    empty().check("
        join a offers=x,y,z type=connect => a leads 1 in 1 by x
        join b offers=w,z,y type=connect
        join c offers=z,y,x type=connect
        join d offers=x,w type=connect   => d InconsistentProtocol
        join d offers=z                  => d InconsistentProtocol
        join a offers=x,y,z type=connect => a leads 3 in 2 by z, b follows a in 2 by z, c follows a in 2 by z
    ");
}

#[test]
fn a_static_member_returns_without_a_rebalance_and_fences_its_former_self() {
    pair("@i", "@j").check(
        "
        join c@j
        save     => c follows a in 2 by range
        sync c   => c gets b
        beat b   => FencedInstance
        commit b => FencedInstance
        join b   => b FencedInstance
        restart
        beat b   => FencedInstance
        beat c   => ok
    ",
    );
}

#[test]
fn a_static_member_that_returns_with_other_topics_starts_a_rebalance() {
    pair("@i", "@j").check(
        "
        join c@j reads=t,u
        beat a   => RebalanceInProgress
        join a   => a leads 2 in 3 by range, c follows a in 3 by range
        sync a
        save     => a gets a
        join d@j reads=u,t owns=nothing
        save     => d follows a in 3 by range
        join e@j reads=t,u,v
        beat a   => RebalanceInProgress
    ",
    );
}

#[test]
fn a_static_leader_that_returns_does_not_assign_again() {
    pair("@i", "@j").check(
        "
        join c@i
        save            => c follows a in 2 by range
        join d@i modern
        save            => d watches 2 in 2 by range
        sync d          => d gets a
    ",
    );
}

#[test]
fn a_static_member_is_removed_by_its_instance_id_alone() {
    pair("@i", "@j").check(
        "
        leave x@j y@k => ok, UnknownMember
        join a        => a leads 1 in 3 by range
    ",
    );
}

#[test]
fn a_static_member_is_not_fenced_by_a_generation_that_a_restart_lost() {
    pair("@i", "@j").check(
        "
        join a
        join c@j => a leads 2 in 3 by range, c follows a in 3 by range
        restart
        sync c   => c UnknownMember
        sync a   => a IllegalGeneration
    ",
    );
}

#[test]
fn a_restart_keeps_the_generation_and_renews_the_sessions() {
    pair("", "").check(
        "
        wait 9
        restart
        wait 9
        beat a  => ok
        sync b  => b gets b
    ",
    );
}

#[test]
fn an_assignment_that_cannot_be_saved_is_not_handed_out() {
    empty().check(
        "
        join a => a leads 1 in 1 by range
        sync a
        fail   => a Unavailable
        join a => a leads 1 in 2 by range
    ",
    );
}

#[test]
fn a_group_keeps_to_its_bounds() {
    World::new(Config { max_members: 2, max_bytes: 20, ..Config::default() }).check(
        "
        join a session=5                   => a InvalidSessionTimeout
        join a session=1801                => a InvalidSessionTimeout
        join a owns=more-than-twenty-bytes => a Full
        join a                             => a leads 1 in 1 by range
        join b modern                      => b MemberIdRequired
        join c                             => c Full
        join b modern
        state                              => PreparingRebalance of 2
    ",
    );
}
