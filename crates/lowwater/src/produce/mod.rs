//! `lowwater produce`. One thread reads and encodes while another sends.
//!
//! - Two requests may be in flight, so that the broker parses one while it syncs the other. The
//!   second names the first, and so records are stored in the order of the input.
//! - A request carries whatever has been read since the last one left: one line if the input
//!   trickles, megabytes if it pours. There is no timer.
//! - The queue between the threads is bounded, and so is memory.

mod counts;
mod send;
mod tally;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser as Name;
use lowwater_ingest::{Placer, Policy, Reader, Stop};
use lowwater_retention::units::parse_duration;
use serde_json::json;
use tokio::runtime::Builder;
use tokio::time::sleep;

use counts::BrokerCounts;
use lowwater_client::{Client, topic_path};
use lowwater_command::output::{Style, count};
use lowwater_command::{Result, failure, path, process};
use send::Sender;
use tally::Tally;

/// After a signal, how long the requests under way have to be answered.
const GRACE: Duration = Duration::from_secs(5);

const EXAMPLES: &str = "\
Examples:
  echo hello | lowwater produce greetings
  tail -F app.log | lowwater produce logs
  lowwater produce orders orders.jsonl --key customer.id
  lowwater produce people people.csv.gz --key email --from-line 5001
  lowwater consume orders --json | lowwater produce copy --records";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[arg(value_parser = Name::new())]
    topic: String,
    /// The file to read [default: standard input]
    #[arg(value_parser = path::parser())]
    file: Option<PathBuf>,
    #[command(flatten)]
    reading: lowwater_ingest::Options,
    /// Send every record to this partition
    #[arg(short, long, value_name = "N")]
    partition: Option<u32>,
    /// With --records, let each key choose its partition, even if the topic has as many as its source
    #[arg(long, requires = "records", conflicts_with = "partition")]
    repartition: bool,
    /// With --records, keep each record's partition, even if the topic has more than its source
    #[arg(long, requires = "records", conflicts_with_all = ["partition", "repartition"])]
    keep_partitions: bool,
    /// How long to go on trying while the broker is away, up to 5m; no record is stored twice
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = retry_time)]
    retry_for: Duration,
}

/// The broker remembers a request for ten minutes, and a try may itself take two.
fn retry_time(text: &str) -> Result<Duration> {
    let time = parse_duration(text).map_err(|error| failure!("{error}"))?;
    if time <= Duration::from_secs(5 * 60) { Ok(time) } else { Err(failure!("the most is 5m")) }
}

pub fn run(args: Args, client: &Client, style: Style) -> Result<()> {
    let Args { topic, file, reading, partition, repartition, keep_partitions, retry_for } = args;
    let file = file.filter(|path| path != Path::new("-"));
    let policy = match (repartition || partition.is_some(), keep_partitions) {
        (true, _) => Policy::Drop,
        (false, true) => Policy::Keep,
        (false, false) => Policy::ByCounts,
    };
    let counts = BrokerCounts { client: client.clone(), target: topic.clone(), retry_for };
    let placer = Placer::new(policy, Box::new(counts));
    let reader = Reader::new(reading, file.as_deref())?;
    let (wire, skipped) = (reader.wire(), reader.skipped());
    let (input, progress) = lowwater_ingest::open(file.as_deref())?;
    // The input may be silent for hours: find out now about a missing broker or a bad name.
    match client.get(&topic_path(&topic)) {
        Err(error) if !matches!(error.status(), Some(403 | 404)) => return Err(error),
        _ => {}
    }

    let (mut sink, queue) = lowwater_ingest::queue(wire);
    let input = Box::new(progress.wrap_read(input));
    let path = format!("{}/{}", topic_path(&topic), wire.route(partition));
    let tally = Arc::new(Tally::default());
    let sender = Sender { client: client.clone(), path, retry_for, tally: tally.clone() };
    let outcome = until_signal(&tally, move || {
        // Joined only once it has hung up: after a failed request it may be blocked on its input.
        let reader = thread::spawn(move || reader.read(input, placer, &mut sink));
        sender.send_all(queue)?;
        reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    });
    progress.finish_and_clear();

    let stored = tally.stored();
    outcome?.map_err(|stop| stop.explain(stored, skipped))?;
    let sentence = format!("Stored {} in topic {topic}.", count(stored.records, "record"));
    style.report(&sentence, &json!({ "topic": topic, "records": stored.records }))
}

/// Runs `work` on another thread. At SIGINT or SIGTERM, lets it send no more, and waits for the
/// answers that it is owed, so that the tally is exact. A second signal ends that wait.
fn until_signal(
    tally: &Tally,
    work: impl FnOnce() -> Result<(), Stop> + Send + 'static,
) -> Result<Result<(), Stop>> {
    let runtime = process::runtime(Builder::new_current_thread())?;
    let outcome = runtime.block_on(async {
        let signal = process::stop_signal()?;
        let mut work = tokio::task::spawn_blocking(work);
        let name = tokio::select! {
            biased;
            name = signal => name,
            outcome = &mut work => return outcome.map_err(|error| failure!("{error}")),
        };
        tally.stop();
        let answered = async {
            while tally.stored().in_doubt_to.is_some() && !work.is_finished() {
                sleep(GRACE / 500).await;
            }
        };
        tokio::select! {
            () = answered => {}
            () = sleep(GRACE) => {}
            _ = process::stop_signal()? => {}
        }
        Ok(Err(Stop::by_signal(name)))
    });
    runtime.shutdown_background();
    outcome
}
