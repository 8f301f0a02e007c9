//! The quick, fixed set of seeds. `scripts/soak` runs more.

use lowwater_simulator::{Report, run};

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
fn a_seed_replays_a_run() {
    let [first, second] = [7, 7].map(|seed| {
        let mut report = Report::default();
        run(seed, None, &mut report).unwrap();
        report
    });
    assert_eq!(first, second);
}
