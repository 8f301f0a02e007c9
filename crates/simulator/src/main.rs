//! Runs the simulator for as long as it is told, or shows that it notices a missing sync.

use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use lowwater_simulator::{Broken, Report, Site, cluster, run, run_groups};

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
    /// Run clusters, in place of a lone broker
    #[arg(long)]
    cluster: bool,
    /// With --cluster: stop once there have been this many faults, over at least --seeds
    #[arg(long)]
    faults: Option<u64>,
    /// With --cluster: stop after this many seeds
    #[arg(long)]
    seeds: Option<u64>,
    /// With --cluster: print each fault, and what the nodes log
    #[arg(long)]
    show: bool,
    /// With --cluster: go on after a seed that fails
    #[arg(long)]
    keep_going: bool,
    /// Count what one write costs each node of clusters of these sizes
    #[arg(long, num_args = 1.., value_name = "NODES")]
    costs: Vec<u32>,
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

fn soak_clusters(args: &Args) -> Result<(), Broken> {
    let (began, mut report, mut failures) = (Instant::now(), cluster::Report::default(), 0);
    for seed in args.seed.. {
        match cluster::run(seed, args.show, &mut report) {
            Err(Broken(promise)) if args.keep_going => {
                eprintln!("{promise}");
                failures += 1;
            }
            outcome => outcome?,
        }
        let least = [(args.faults, report.fault_count()), (args.seeds, report.seeds)];
        let has_enough = least.iter().all(|(least, reached)| least.is_none_or(|it| *reached >= it));
        let is_done = match args.seconds {
            Some(seconds) => began.elapsed().as_secs() >= seconds,
            None => has_enough,
        };
        if is_done {
            break;
        }
    }
    let cluster::Report { seeds, faults, steps, entries, simulated, recoveries, digest, .. } =
        &report;
    println!(
        "{} faults over {seeds} seeds and {} simulated seconds: {faults:?}\n\
         {steps} steps of clients succeeded meanwhile, and replicas agreed on {entries} entries.\n\
         Nodes logged: {recoveries:?}\nThe last trace was {digest:016x}.",
        report.fault_count(),
        simulated.as_secs(),
    );
    if failures > 0 { Err(Broken(format!("{failures} seeds failed"))) } else { Ok(()) }
}

fn print_costs(nodes: u32) -> Result<(), Broken> {
    let cluster::Costs { leader, follower, metadata_replica, idle_second } =
        cluster::count_costs(nodes)?;
    let rows = [
        ("leader", Some(leader)),
        ("follower", Some(follower)),
        ("metadata replica", metadata_replica),
        ("idle second", Some(idle_second)),
    ];
    for (what, cost) in rows {
        if let Some(cluster::Cost { messages, bytes, applies }) = cost {
            println!(
                "{nodes:>3} nodes, {what:<12}{messages:>8.1} messages{bytes:>9.0} bytes{applies:>5.1} applies"
            );
        }
    }
    Ok(())
}

fn soak_alone(args: &Args) -> Result<(), Broken> {
    let mut report = Report::default();
    soak(args, None, &mut report)?;
    let Report { power_cuts, kills, crashes_in_recovery, failed_operations, flipped_bits, .. } =
        report;
    println!(
        "{power_cuts} power cuts and {kills} kills, {crashes_in_recovery} of them in recovery; \
         {failed_operations} failed operations; {flipped_bits} flipped bits. Every promise was kept."
    );
    Ok(())
}

fn main() -> ExitCode {
    let args = Args::parse();
    let outcome = match &args.without_syncs {
        Some(only_at) => without_each_sync(&args, only_at),
        None if !args.costs.is_empty() => args.costs.iter().copied().try_for_each(print_costs),
        None if args.cluster => soak_clusters(&args),
        None => soak_alone(&args),
    };
    outcome.map_or_else(
        |Broken(promise)| {
            eprintln!("{promise}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
