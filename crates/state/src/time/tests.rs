//! The same commands under each version of the stamp.

use std::time::Duration;

use lowwater_record::{Offset, Timestamp, Uptime};
use lowwater_retention::{Cut, Reason};

use crate::tests::{ID, append, configure, manager};
use crate::*;

const DAY_MS: i64 = 24 * 60 * 60 * 1000;

fn v1(day: i64) -> Stamp {
    Stamp::V1(Timestamp(day * DAY_MS))
}

fn v2(day: i64, days_run: i64) -> Stamp {
    Stamp::V2 { at: Timestamp(day * DAY_MS), uptime: Some(Uptime(days_run * DAY_MS)), step_ms: 0 }
}

fn commit(offset: u64) -> Command {
    let commit = OffsetCommit::new("g".into(), ID, Offset(offset));
    let commits = vec![OffsetCommit { may_pass_end: true, ..commit }];
    Command::Do(Work { commits, ..Work::default() })
}

fn expire(below: u64) -> Command {
    let wanted = Some(Cut { offset: Offset(below), by: Reason::Age });
    Command::MoveMark { partition: ID, config_version: 0, wanted, forced: None }
}

fn start(last_ran_on_day: i64) -> Command {
    Command::Start { last_ran_at: Timestamp(last_ran_on_day * DAY_MS) }
}

fn mark_after(entries: impl IntoIterator<Item = (Stamp, Command)>) -> u64 {
    let (manager, mut shard) = (manager(), Shard::default());
    for (stamp, command) in entries {
        shard.apply_command(stamp, command, &manager).unwrap();
    }
    shard.partitions[&ID].bounds().low.0
}

#[test]
fn an_old_entry_keeps_its_rules() {
    let past_the_end = |stamp| [configure(), commit(9), append(), expire(1)].map(|it| (stamp, it));
    assert_eq!([v1(0), v2(0, 0)].map(past_the_end).map(mark_after), [1, 0]);

    let stepped = |[before, after]: [Stamp; 2]| {
        [(before, configure()), (before, commit(0)), (before, append()), (after, expire(1))]
    };
    assert_eq!([[v1(0), v1(365)], [v2(0, 0), v2(365, 0)]].map(stepped).map(mark_after), [1, 0]);
}

#[test]
fn a_stall_goes_on_across_the_upgrade_without_any_downtime() {
    let downtime = Duration::from_millis(100 * DAY_MS as u64);
    // Ten days of the fourteen are run under version 1, most of them after its last command.
    let story = |days_run| {
        let old = [configure(), commit(0), append()].map(|it| (v1(0), it));
        let resumed = (v1(101), Command::Resume { downtime });
        old.into_iter().chain([resumed, (v2(200, 0), start(110)), (v2(210, days_run), expire(1))])
    };
    assert_eq!([3, 4].map(story).map(mark_after), [0, 1]);
}

#[test]
fn an_old_commit_past_the_end_holds_what_comes_after_the_upgrade() {
    let old = [configure(), commit(9), append()].map(|it| (v1(0), it));
    let new = [start(0), append(), expire(2)].map(|it| (v2(0, 0), it));
    assert_eq!(mark_after(old.into_iter().chain(new)), 1);
}

#[test]
fn a_stall_that_began_with_no_uptime_counts_from_the_next_tick() {
    let story = |days_run| {
        let unheard = Stamp::V2 { at: Timestamp(0), uptime: None, step_ms: 0 };
        let before = [configure(), commit(0)].map(|it| (v2(0, 0), it));
        let after = [(unheard, append()), (v2(0, 50), Command::Tick), (v2(0, days_run), expire(1))];
        before.into_iter().chain(after)
    };
    assert_eq!([63, 64].map(story).map(mark_after), [0, 1]);
}
