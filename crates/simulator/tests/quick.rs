//! The quick, fixed set of seeds. `scripts/soak` runs more.

use lowwater_simulator::{Audience, Broken, Report, Site, cluster, run, run_groups};

#[test]
fn every_promise_is_kept_under_every_kind_of_fault() {
    let mut report = Report::default();
    (0..20).try_for_each(|seed| run(seed, None, &mut report)).unwrap();
    let Report { power_cuts, kills, crashes_in_recovery, failed_operations, flipped_bits, .. } =
        report;
    assert!(
        [power_cuts, kills, crashes_in_recovery, failed_operations, flipped_bits]
            .iter()
            .all(|it| *it > 20)
    );
}

#[test]
fn a_group_gets_every_record_or_is_told_why_not_under_every_kind_of_fault() {
    let mut report = Report::default();
    (0..30).try_for_each(|seed| run_groups(seed, None, &mut report)).unwrap();
    assert!([report.power_cuts, report.kills, report.failed_operations].iter().all(|it| *it > 20));
    assert_eq!(Audience::missing_from(&report.cases), [""; 0], "the runs did not reach these");
}

#[test]
fn a_seed_replays_a_run() {
    let [first, second] = [7, 7].map(|seed| {
        let mut report = Report::default();
        run(seed, None, &mut report).unwrap();
        run_groups(seed, None, &mut report).unwrap();
        report
    });
    assert_eq!(first, second);
}

#[test]
fn a_start_that_does_not_sync_the_journals_spares_is_noticed() {
    let mut survey = Report::default();
    run(0, None, &mut survey).unwrap();
    let in_recovery = |site: &Site| site.file().ends_with("journal/src/recovery.rs");
    let mut verdicts = survey.sync_sites.into_iter().filter(in_recovery).filter_map(|site| {
        (0..400).find_map(|seed| run(seed, Some(site), &mut Report::default()).err())
    });
    assert!(verdicts.any(|Broken(promise)| promise.contains("both claim to be generation")));
}

#[test]
fn a_cluster_keeps_every_promise_and_a_seed_replays_its_trace() {
    let [first, again, other] = [1, 1, 3].map(|seed| {
        let mut report = cluster::Report::default();
        cluster::run(seed, false, &mut report).unwrap();
        report
    });
    assert!(first.fault_count() + other.fault_count() > 100 && first.steps > 100);
    assert_ne!(first.digest, other.digest);
    assert_eq!(first, again);
}

#[test]
fn a_write_costs_a_metadata_replica_an_apply_but_not_its_records() {
    let costs = cluster::count_costs(5).unwrap();
    let metadata_replica = costs.metadata_replica.unwrap();
    assert!(costs.follower.bytes > 1000.0 && metadata_replica.bytes < 1000.0, "{costs:?}");
    assert!((metadata_replica.applies - 1.0).abs() < 0.1, "{costs:?}");
}
