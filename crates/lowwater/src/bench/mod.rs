//! `lowwater bench`: closed-loop writers against a running broker, beside the disk's own sync rate.
//!
//! Shapes take turns and medians are reported, so that a slow minute on a shared machine does not
//! fall on one shape. A run counts only if all that was acknowledged is read back.

mod compaction;
mod connection;
mod disk;
mod load;
mod report;
mod workload;

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use lowwater_broker::settings_table::units::{parse_bytes, parse_duration};
use serde_json::{Value, json};
use tokio::runtime::Builder;
use ureq::http::Method;

use crate::client::{Client, topic_path};
use crate::error::{Result, failure};
use crate::output::{self, Style};
use crate::process;
use report::{Report, Sample};
use workload::{STAMP_BYTES, Shape, Workload};

const AFTER_HELP: &str = "\
With no shape option, the standard set is run: 1 writer, 64 writers, and 64 writers over 64
partitions, at each durability level. Each run makes and deletes a topic of its own.

Examples:
  lowwater bench --sync-dir /var/lib
  lowwater bench --writers 16 --batch 100 --record-size 1KiB --duration 10s
  lowwater bench --writers 64 --durability os --json
  lowwater bench --compaction --records 1000000 --keys 100000";

const DURABILITIES: [&str; 3] = ["fsync", "interval", "os"];
const MANY: u32 = 64;
/// The reply to a larger batch is chunked, and the load generator reads only replies of known length.
const MAX_BATCH: i64 = 4096;
/// Checking the result takes 8 bytes a key.
const MAX_KEYS: u64 = 100_000_000;
const MAX_REQUEST_BYTES: u64 = 32 << 20;

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// How long each run lasts [default: 2s in the standard set, else 5s]
    #[arg(short, long, value_parser = parse_run_length)]
    duration: Option<Duration>,
    /// How many runs each median is taken from [default: 3 in the standard set, else 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    rounds: Option<u32>,
    /// Where to measure the raw sync rate: a directory on the broker's disk
    #[arg(long, value_name = "DIR", default_value = ".")]
    sync_dir: PathBuf,
    #[command(flatten)]
    shape: ShapeArgs,
    #[command(flatten)]
    compaction: CompactionArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Compaction options")]
struct CompactionArgs {
    /// Measure compaction instead of writes. Of the options above, only --record-size applies
    #[arg(long, conflicts_with_all = ["duration", "rounds", "sync_dir", "writers", "partitions", "batch", "durability"])]
    compaction: bool,
    /// Records to compact
    #[arg(long, value_name = "N", default_value_t = 10_000_000, requires = "compaction")]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    records: u64,
    /// Keys among them [default: a tenth of the records]
    #[arg(long, value_name = "N", requires = "compaction")]
    #[arg(value_parser = value_parser!(u64).range(1..=MAX_KEYS))]
    keys: Option<u64>,
}

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Shape options")]
struct ShapeArgs {
    /// Connections, each with one request in flight [default: 1]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000))]
    writers: Option<u32>,
    /// Partitions to spread the requests over [default: 1]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    partitions: Option<u32>,
    /// The size of a value, from 16 bytes up [default: 100]
    #[arg(short = 's', long, value_name = "SIZE", value_parser = parse_bytes)]
    record_size: Option<u64>,
    /// Records in each request, up to 4096 [default: 1]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..=MAX_BATCH))]
    batch: Option<u32>,
    /// The topic's durability [default: fsync]
    #[arg(long, value_name = "LEVEL", value_parser = DURABILITIES)]
    durability: Option<String>,
}

fn parse_run_length(text: &str) -> Result<Duration, String> {
    match parse_duration(text).map_err(|error| error.to_string())? {
        length if (50..=86_400_000).contains(&length.as_millis()) => Ok(length),
        _ => Err("give from 50ms to 1d, with its unit, such as 10s".to_owned()),
    }
}

impl ShapeArgs {
    fn shape(&self) -> Result<Shape> {
        let shape = Shape {
            durability: self.durability.clone().unwrap_or_else(|| DURABILITIES[0].to_owned()),
            writers: self.writers.unwrap_or(1),
            partitions: self.partitions.unwrap_or(1),
            record_bytes: self.record_size.unwrap_or(100),
            batch: self.batch.unwrap_or(1),
        };
        if shape.record_bytes < STAMP_BYTES as u64 {
            return Err(failure!(
                "--record-size must be {STAMP_BYTES} or more, to number the records"
            ));
        }
        if shape.record_bytes.saturating_mul(shape.batch.into()) > MAX_REQUEST_BYTES {
            let most = MAX_REQUEST_BYTES >> 20;
            return Err(failure!(
                "a request would pass {most} MiB; lower --batch or --record-size"
            ));
        }
        Ok(shape)
    }
}

/// The report takes its ratios from the first three.
fn standard_set(base: &Shape) -> Vec<Shape> {
    let at_level = |durability: &str| {
        [(1, 1), (MANY, 1), (MANY, MANY)].map(|(writers, partitions)| Shape {
            durability: durability.to_owned(),
            writers,
            partitions,
            ..*base
        })
    };
    DURABILITIES.into_iter().flat_map(at_level).collect()
}

pub fn run(args: Args, client: &Client, style: Style) -> Result<()> {
    process::raise_open_file_limit();
    if let CompactionArgs { compaction: true, records, keys } = args.compaction {
        let keys = keys.unwrap_or((records / 10).clamp(1, MAX_KEYS));
        let shape =
            compaction::Shape { records, keys, record_bytes: args.shape.shape()?.record_bytes };
        return until_stopped(compaction::measure(client, shape))?.print(style);
    }
    let report = until_stopped(measure(&args, client))?;
    match style {
        Style::Json => output::print_json(&report),
        Style::Text => report.print(),
    }
}

fn until_stopped<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    // One thread, because the broker may be sharing this machine's cores.
    process::runtime(Builder::new_current_thread())?.block_on(async {
        tokio::select! {
            name = process::stop_signal()? => Err(failure!("stopped by {name}")),
            outcome = work => outcome,
        }
    })
}

async fn measure(args: &Args, client: &Client) -> Result<Report> {
    let is_standard = args.shape == ShapeArgs::default();
    let shape = args.shape.shape()?;
    let (shapes, seconds, rounds) =
        if is_standard { (standard_set(&shape), 2, 3) } else { (vec![shape], 5, 1) };
    let duration = args.duration.unwrap_or(Duration::from_secs(seconds));
    let rounds = args.rounds.unwrap_or(rounds);
    client.get("/readyz")?;

    let runs = u64::from(rounds) * shapes.len() as u64;
    let progress = output::progress(Some(runs), "{bar:30} {pos}/{len} {msg}");
    let mut sync_rates = Vec::new();
    let mut samples = vec![Vec::new(); shapes.len()];
    for _ in 0..rounds {
        progress.set_message("the disk's sync rate");
        sync_rates.push(disk::sync_rate(&args.sync_dir, duration.min(Duration::from_secs(1)))?);
        for (shape, samples) in shapes.iter().zip(&mut samples) {
            progress.set_message(shape.to_string());
            samples.push(run_once(client, shape, duration).await?);
            progress.inc(1);
        }
    }
    let runs = shapes.into_iter().zip(samples);
    Ok(Report::new(&args.sync_dir, duration, sync_rates, runs, is_standard))
}

async fn run_once(client: &Client, shape: &Shape, duration: Duration) -> Result<Sample> {
    let topic =
        ScratchTopic::create(client, shape.partitions, json!({ "durability": shape.durability }))?;
    let workload = Workload::new(shape.clone());
    let outcome = load::run(client, &topic.path, &workload, duration).await?;
    workload.read_back(client, &topic.path, &outcome.requests)?;
    Ok(Sample::new(shape, &outcome))
}

/// A topic that is deleted however its run ends.
struct ScratchTopic<'a> {
    client: &'a Client,
    path: String,
}

impl<'a> ScratchTopic<'a> {
    fn create(client: &'a Client, partitions: u32, config: Value) -> Result<Self> {
        let path = topic_path(&format!("bench-{}-{:016x}", std::process::id(), fastrand::u64(..)));
        let body = json!({ "partitions": partitions, "config": config });
        client.send_json(Method::PUT, &path, &body)?;
        Ok(Self { client, path })
    }
}

impl Drop for ScratchTopic<'_> {
    fn drop(&mut self) {
        if self.client.delete(&self.path).is_err() {
            let name = self.path.rsplit('/').next().unwrap_or_default();
            output::note(&format!("A topic is left over: run `lowwater topic delete {name}`."));
        }
    }
}
