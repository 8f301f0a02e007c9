//! Runs the simulator for as long as it is told, or shows that it notices a missing sync.

use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use lowwater_simulator::{Broken, Report, Site, run, run_groups};

#[derive(Parser)]
struct Args {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Stop after this many crashes
    #[arg(long)]
    crashes: Option<u64>,
    /// Stop after this many seconds
    #[arg(long)]
    seconds: Option<u64>,
    /// Check the promise to consumer groups, in place of the other clients
    #[arg(long)]
    groups: bool,
    /// Take out each sync in turn, and run within those limits until its loss is noticed
    #[arg(long, num_args = 0.., value_name = "ONLY_AT")]
    without_syncs: Option<Vec<String>>,
}

/// With no limit given, runs one seed.
fn soak(args: &Args, skipped: Option<Site>, report: &mut Report) -> Result<(), Broken> {
    let began = Instant::now();
    for seed in args.seed.. {
        if args.groups { run_groups(seed, skipped, report) } else { run(seed, skipped, report) }?;
        let limits = [(args.crashes, report.crashes()), (args.seconds, began.elapsed().as_secs())];
        let is_unlimited = limits.iter().all(|(limit, _)| limit.is_none());
        if is_unlimited
            || limits.iter().any(|(limit, reached)| limit.is_some_and(|limit| *reached >= limit))
        {
            break;
        }
    }
    Ok(())
}

fn without_each_sync(args: &Args, only_at: &[String]) -> Result<(), Broken> {
    let mut survey = Report::default();
    (0..40).try_for_each(|seed| run(seed, None, &mut survey))?;
    let mut unnoticed = 0;
    let is_chosen =
        |site: &Site| only_at.is_empty() || only_at.iter().any(|it| site.to_string().contains(it));
    for site in survey.sync_sites.into_iter().filter(is_chosen) {
        let mut report = Report::default();
        match soak(args, Some(site), &mut report) {
            Err(Broken(promise)) => {
                println!("noticed   {site} after {} crashes: {promise:.150}", report.crashes())
            }
            Ok(()) => {
                println!("UNNOTICED {site} in {} crashes", report.crashes());
                unnoticed += 1;
            }
        }
    }
    if unnoticed == 0 {
        Ok(())
    } else {
        Err(Broken(format!("{unnoticed} syncs can be taken out unnoticed")))
    }
}

fn main() -> ExitCode {
    let (args, mut report) = (Args::parse(), Report::default());
    let outcome = match &args.without_syncs {
        Some(only_at) => without_each_sync(&args, only_at),
        None => soak(&args, None, &mut report).inspect(|()| {
            let Report { power_cuts, kills, crashes_in_recovery, failed_operations, flipped_bits, .. } = report;
            println!(
                "{power_cuts} power cuts and {kills} kills, {crashes_in_recovery} of them in recovery; \
                 {failed_operations} failed operations; {flipped_bits} flipped bits. Every promise was kept."
            );
        }),
    };
    outcome.map_or_else(
        |Broken(promise)| {
            eprintln!("{promise}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
