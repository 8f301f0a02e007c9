//! `lowwater import`: makes a data directory from a stopped Kafka broker's files.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use lowwater_command::{Result, failure, path, process};
use lowwater_import::{ImportedTopic, Progress, Report, Request};
use lowwater_retention::Patterns;
use lowwater_retention::units::format_bytes;
use lowwater_store::Environment;
use rustix::process::{Flock, FlockType, fcntl_getlk};
use tokio::runtime::Builder;

use crate::setting::{Assignment, parse_assignment, with_unit};
use lowwater_command::output::{self, Style, count, escape};

const REDRAW_EVERY: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lowwater import /var/lib/kafka/data --data-dir data
  lowwater import /var/lib/kafka/data/orders-0 --data-dir data
  lowwater import /disk1/kafka /disk2/kafka --data-dir data --set retention.ms=7d")]
pub struct Args {
    /// A directory from Kafka's log.dirs, or one partition's folder. It is only read
    #[arg(required = true, value_name = "KAFKA_LOG_DIR", value_parser = path::parser())]
    sources: Vec<PathBuf>,
    /// The data directory to make. It must be new or empty
    #[arg(long, env = "LOWWATER_DATA_DIR", value_name = "DIR", value_parser = path::parser())]
    data_dir: PathBuf,
    /// Leave out the topics that match, where * is any text
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// A setting for the topics that have none in Kafka's metadata [default: keep all records]
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_assignment)]
    set: Vec<Assignment>,
    /// Go on if the source lacks partitions, topics or records that Kafka had
    #[arg(long)]
    allow_partial: bool,
}

pub fn run(args: Args, style: Style) -> Result<()> {
    let unusable = |path: &Path, error| failure!("cannot use {path:?}: {error}; check the path");
    let mut sources = Vec::new();
    for path in &args.sources {
        let source = path.canonicalize().map_err(|error| unusable(path, error))?;
        if !source.is_dir() {
            return Err(failure!("{path:?} is a file; name the folder that it is in"));
        }
        check_stopped(&source)?;
        sources.push(source);
    }
    let request = Request {
        sources,
        data_dir: resolve(&args.data_dir).map_err(|error| unusable(&args.data_dir, error))?,
        excluded: Patterns::new(&args.exclude.join(",")),
        defaults: args.set.into_iter().collect(),
        allows_partial: args.allow_partial,
    };
    let report = process::runtime(Builder::new_current_thread())?.block_on(watch(request))?;
    match style {
        Style::Json => output::print_json(&report),
        Style::Text => show(&report, &args.data_dir),
    }
}

/// The real place of a path whose last parts may not exist yet.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    match (path.canonicalize(), path.parent(), path.file_name()) {
        (Err(error), Some(parent), Some(name)) if error.kind() == ErrorKind::NotFound => {
            Ok(resolve(parent)?.join(name))
        }
        (resolved, ..) => resolved,
    }
}

/// A running Kafka holds a lock on `.lock` in each of its log directories.
fn check_stopped(source: &Path) -> Result<()> {
    for dir in source.ancestors().take(2) {
        let lock_on = |file| fcntl_getlk(file, &Flock::from(FlockType::WriteLock)).ok()?;
        if File::open(dir.join(".lock")).ok().and_then(lock_on).is_some() {
            return Err(failure!("Kafka is running on {dir:?}; stop it first"));
        }
    }
    Ok(())
}

/// Runs the import, draws its progress, and has it clean up if a signal asks it to stop.
async fn watch(request: Request) -> Result<Report> {
    let mut signal = std::pin::pin!(process::stop_signal()?.fuse());
    let bar = output::progress(Some(0), "importing {wide_bar} {bytes}/{total_bytes} {eta}");
    let progress = Arc::new(Progress::default());
    let mut import = tokio::task::spawn_blocking({
        let progress = progress.clone();
        move || lowwater_import::import(&Environment::real(), &request, &progress)
    });
    loop {
        tokio::select! {
            outcome = &mut import => {
                let outcome = outcome.map_err(|error| failure!("cannot run the import: {error}"))?;
                return outcome.map_err(|error| failure!("{error}\nNothing was imported."));
            }
            _ = &mut signal => progress.cancel(),
            () = tokio::time::sleep(REDRAW_EVERY) => {
                let (done, total) = progress.bytes();
                bar.set_length(total);
                bar.set_position(done);
            }
        }
    }
}

fn show(report: &Report, data_dir: &Path) -> Result<()> {
    let row = |topic: &ImportedTopic| {
        let setting = |name| topic.config.get(name).map_or("-".into(), |it| with_unit(name, it));
        [
            topic.name.clone(),
            topic.partitions.to_string(),
            format_bytes(topic.bytes),
            setting("cleanup.policy"),
            setting("retention.ms"),
        ]
    };
    let header = ["TOPIC", "PARTITIONS", "SIZE", "CLEANUP.POLICY", "RETENTION.MS"];
    output::print_table(header, report.topics.iter().map(row))?;
    let summary = format!(
        "imported {} and the offsets of {}; start with `lowwater serve --data-dir {}`",
        count(report.topics.len() as u64, "topic"),
        count(report.groups.len() as u64, "group"),
        crate::shell::quote(&data_dir.to_string_lossy()),
    );
    let mut lines = report.notes.iter().map(|note| format!("note: {note}")).chain([summary]);
    lines.try_for_each(|line| output::print(&escape(line.as_bytes())))
}
