//! `lowwater bench`: loads against a running broker, beside the disk's own sync rate or other brokers.
//!
//! Shapes take turns and medians are reported, so that a slow minute on a shared machine does not
//! fall on one shape. A run counts only if all that was acknowledged is read back.
//!
//! This crate is internal to lowwater, and any release may change it.

mod compaction;
mod compare;
mod driver;
mod idempotence;
mod load;
mod machine;
mod own_broker;
mod paced;
mod report;
mod table;
mod target;
mod workload;

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, ValueEnum, value_parser};
use compare::Load;
use driver::Protocol;
use lowwater_retention::units::{parse_bytes, parse_duration};
use tokio::runtime::Builder;

use lowwater_client::Client;
use lowwater_command::output::{self, Style};
use lowwater_command::{Result, failure, process};
use report::Report;
use target::{Peer, Target};
use workload::{STAMP_BYTES, Shape};

const AFTER_HELP: &str = "\
With no shape option, the standard set is run: 1 writer, 64 writers, and 64 writers over 64
partitions, at each durability level. Each run makes and deletes a topic of its own.

Examples:
  lowwater bench --sync-dir /var/lib
  lowwater bench --writers 16 --batch 100 --record-size 1KiB --duration 10s
  lowwater bench --writers 64 --durability os --json
  lowwater bench --protocol kafka --kafka localhost:9092
  lowwater bench --rate 20000 --batch 20 --writers 8 --duration 1m
  lowwater bench --compare --redis :6379 --nats :4222
  lowwater bench --idempotence
  lowwater bench --table --keys 1000000
  lowwater bench --compaction --records 1000000 --keys 100000";

const DURABILITIES: [&str; 3] = ["fsync", "interval", "os"];
const KAFKA_PORT: u16 = 9092;
const MANY: u32 = 64;
/// The defaults when several loads take turns.
const SET_DURATION: Duration = Duration::from_secs(2);
const SET_ROUNDS: u32 = 3;
/// The reply to a larger batch is chunked, and the load generator reads only replies of known length.
const MAX_BATCH: i64 = 4096;
/// Checking the result takes 8 bytes a key.
const MAX_KEYS: u64 = 100_000_000;
const MAX_REQUEST_BYTES: u64 = 32 << 20;

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// How long each run lasts [default: 2s in the standard set, --idempotence and --compare, else 5s]
    #[arg(short, long, value_parser = parse_run_length)]
    duration: Option<Duration>,
    /// How many runs each median is taken from [default: 3 in the standard set, --idempotence and --compare, else 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    rounds: Option<u32>,
    /// Where to measure the raw sync rate: a directory on the broker's disk. --table keeps its data there
    #[arg(long, value_name = "DIR", default_value = ".")]
    #[arg(value_parser = lowwater_command::path::parser())]
    sync_dir: PathBuf,
    /// What the writers speak [default: http; both with --idempotence]
    #[arg(long)]
    protocol: Option<Protocol>,
    /// The broker's Kafka listener [default: port 9092 on the host of --url]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    kafka: Option<String>,
    #[command(flatten)]
    shape: ShapeArgs,
    #[command(flatten)]
    mode: ModeArgs,
    #[command(flatten)]
    compare: CompareArgs,
}

const NOT_WITH_COMPARE: [&str; 4] = ["ShapeArgs", "protocol", "idempotence", "keyed"];

/// Options that only a timed load of writes has a use for.
const LOAD_OPTIONS: [&str; 12] = [
    "duration",
    "rounds",
    "protocol",
    "kafka",
    "writers",
    "partitions",
    "batch",
    "durability",
    "idempotent",
    "rate",
    "idempotence",
    "compare",
];

#[derive(clap::Args)]
#[command(next_help_heading = "Comparing brokers")]
// Clap does not require an option that conflicts with another, so the conflicts are repeated.
#[command(group = ArgGroup::new("comparing").multiple(true).requires("compare").conflicts_with_all(NOT_WITH_COMPARE))]
struct CompareArgs {
    /// Run a fixed set of loads over both protocols, and on each other broker that is named
    #[arg(long, conflicts_with_all = NOT_WITH_COMPARE)]
    compare: bool,
    /// A Redis that runs with --appendonly yes --appendfsync always
    #[arg(long, value_name = "ADDR", value_parser = parse_address, group = "comparing")]
    redis: Option<String>,
    /// A NATS server that runs with -js
    #[arg(long, value_name = "ADDR", value_parser = parse_address, group = "comparing")]
    nats: Option<String>,
    /// Any Kafka broker that needs no sign-in
    #[arg(long, value_name = "ADDR", value_parser = parse_address, group = "comparing")]
    other_kafka: Option<String>,
    /// Only these loads
    #[arg(long, value_name = "LOAD", value_delimiter = ',', group = "comparing")]
    only: Vec<Load>,
    /// How long each run at a fixed rate lasts
    #[arg(long, value_name = "TIME", value_parser = parse_run_length, group = "comparing")]
    #[arg(default_value = "2m")]
    latency_duration: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Other benchmarks")]
struct ModeArgs {
    /// Compare writes with and without idempotence, from 64 writers and in bulk
    #[arg(long, conflicts_with_all = ["sync_dir", "writers", "batch", "rate", "record_size", "records", "keys"])]
    idempotence: bool,
    /// Time a table's first GET after SIGKILL, on a broker of its own. Takes --keys, --record-size and --sync-dir
    #[arg(long, group = "keyed", conflicts_with_all = LOAD_OPTIONS, conflicts_with = "records")]
    table: bool,
    /// Measure compaction. Takes --records, --keys and --record-size
    #[arg(long, group = "keyed", conflicts_with_all = LOAD_OPTIONS, conflicts_with = "sync_dir")]
    compaction: bool,
    /// Records to compact
    #[arg(long, value_name = "N", default_value_t = 10_000_000, requires = "compaction")]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    records: u64,
    /// Distinct keys [default: 5000000 in a table; a tenth of the records to compact]
    #[arg(long, value_name = "N", requires = "keyed")]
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
    /// Send an Idempotency-Key with each request, or be an idempotent Kafka producer
    #[arg(long)]
    idempotent: bool,
    /// Offer this many records a second, and time each from when it is due until it is read
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000_000))]
    rate: Option<u32>,
}

fn parse_run_length(text: &str) -> Result<Duration, String> {
    match parse_duration(text).map_err(|error| error.to_string())? {
        length if (50..=86_400_000).contains(&length.as_millis()) => Ok(length),
        _ => Err("give from 50ms to 1d, with its unit, such as 10s".to_owned()),
    }
}

fn parse_address(text: &str) -> Result<String, String> {
    match text.rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
        Some(("", Ok(port))) => Ok(format!("127.0.0.1:{port}")),
        Some((host, Ok(_))) if !host.contains('/') => Ok(text.to_owned()),
        _ => Err("give HOST:PORT or :PORT, such as localhost:9092".to_owned()),
    }
}

impl Args {
    fn target<'a>(&self, client: &'a Client) -> Result<Target<'a>> {
        let speaks_both = self.mode.idempotence || self.compare.compare;
        let speaks_kafka = self.protocol.map_or(speaks_both, |it| it == Protocol::Kafka);
        if self.kafka.is_some() && !speaks_kafka {
            return Err(failure!("--kafka has no effect on HTTP; give --protocol kafka with it"));
        }
        client.get("/readyz")?;
        let beside_http = || format!("{}:{KAFKA_PORT}", client.url().host());
        Ok(Target { client, kafka: self.kafka.clone().unwrap_or_else(beside_http) })
    }
}

impl ShapeArgs {
    fn shape(&self, protocol: Protocol) -> Result<Shape> {
        let default = Shape::default();
        let shape = Shape {
            protocol,
            idempotent: self.idempotent,
            durability: self.durability.clone().unwrap_or(default.durability),
            writers: self.writers.unwrap_or(default.writers),
            partitions: self.partitions.unwrap_or(default.partitions),
            record_bytes: self.record_size.unwrap_or(default.record_bytes),
            batch: self.batch.unwrap_or(default.batch),
            rate: self.rate,
            ..default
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
    let shape = args.shape.shape(args.protocol.unwrap_or(Protocol::Http))?;
    let ModeArgs { idempotence, table, compaction, records, keys } = args.mode;
    if compaction {
        let keys = keys.unwrap_or((records / 10).clamp(1, MAX_KEYS));
        let shape = compaction::Shape { records, keys, record_bytes: shape.record_bytes };
        return until_stopped(compaction::measure(client, shape))?.print(style);
    }
    if table {
        let keys = keys.unwrap_or(table::DEFAULT_KEYS);
        let work = table::measure(&args.sync_dir, keys, shape.record_bytes);
        return until_stopped(work)?.print(style);
    }
    let target = args.target(client)?;
    let (duration, rounds) =
        (args.duration.unwrap_or(SET_DURATION), args.rounds.unwrap_or(SET_ROUNDS));
    if let CompareArgs { compare: true, redis, nats, other_kafka, only, latency_duration } =
        args.compare
    {
        let peers = [redis.map(Peer::Redis), nats.map(Peer::Nats), other_kafka.map(Peer::Kafka)];
        let peers = &Vec::from_iter(peers.into_iter().flatten());
        let is_chosen = |load: &Load| only.is_empty() || only.contains(load);
        let loads = &Vec::from_iter(Load::value_variants().iter().copied().filter(is_chosen));
        let sync_dir = &args.sync_dir;
        let plan = compare::Plan { loads, peers, sync_dir, rounds, duration, latency_duration };
        return until_stopped(compare::measure(&target, plan))?.print(style);
    }
    if idempotence {
        // Kafka first, so that a wrong address is found at once.
        let protocols = args.protocol.map_or(vec![Protocol::Kafka, Protocol::Http], |it| vec![it]);
        let work = idempotence::measure(&target, &protocols, &shape, duration, rounds);
        return until_stopped(work)?.print(style);
    }
    let report = until_stopped(measure(&args, &target, shape))?;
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

async fn measure(args: &Args, target: &Target<'_>, shape: Shape) -> Result<Report> {
    let is_standard = args.shape == ShapeArgs::default();
    let (shapes, duration, rounds) = if is_standard {
        (standard_set(&shape), SET_DURATION, SET_ROUNDS)
    } else {
        (vec![shape], Duration::from_secs(5), 1)
    };
    let duration = args.duration.unwrap_or(duration);
    let rounds = args.rounds.unwrap_or(rounds);

    let runs = u64::from(rounds) * shapes.len() as u64;
    let progress = output::progress(Some(runs), "{bar:30} {pos}/{len} {msg}");
    let mut sync_rates = Vec::new();
    let mut samples = vec![Vec::new(); shapes.len()];
    for _ in 0..rounds {
        progress.set_message("the disk's sync rate");
        sync_rates.push(machine::sync_rate(&args.sync_dir, duration.min(Duration::from_secs(1)))?);
        for (shape, samples) in shapes.iter().zip(&mut samples) {
            progress.set_message(shape.to_string());
            samples.push(target.run(shape, duration).await?);
            progress.inc(1);
        }
    }
    let runs = shapes.into_iter().zip(samples);
    Ok(Report::new(&args.sync_dir, duration, sync_rates, runs, is_standard))
}
