//! `lowwater produce`. One thread reads and encodes while another sends.
//!
//! - Two requests may be in flight, so that the broker parses one while it syncs the other. The
//!   second names the first, and so records are stored in the order of the input.
//! - A request carries whatever has been read since the last one left: one line if the input
//!   trickles, megabytes if it pours. There is no timer.
//! - The queue between the threads is bounded, and so is memory.

mod array;
mod batch;
mod charset;
mod format;
mod input;
mod json;
mod names;
mod send;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser as Name;
use lowwater_broker::settings_table::units::parse_duration;
use serde_json::json;

use crate::client::{Client, topic_path};
use crate::error::{Error, Problem, Result, failure};
use crate::output::{Style, count};
use format::Reader;
use send::{Placement, Sender};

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
    file: Option<PathBuf>,
    #[command(flatten)]
    reading: format::Options,
    /// Send every record to this partition
    #[arg(short, long, value_name = "N")]
    partition: Option<u32>,
    /// With --records, let each key choose its partition, in place of the one in the record
    #[arg(long, requires = "records", conflicts_with = "partition")]
    repartition: bool,
    /// How long to go on trying while the broker is away, up to 5m; no record is stored twice
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = retry_time)]
    retry_for: Duration,
}

/// The broker remembers a request for ten minutes, and a try may itself take two.
fn retry_time(text: &str) -> Result<Duration> {
    let time = parse_duration(text).map_err(|error| failure!("{error}"))?;
    if time <= Duration::from_secs(5 * 60) { Ok(time) } else { Err(failure!("the most is 5m")) }
}

/// Why the input was not stored to its end. Every record before `line` was stored.
struct Stop {
    line: u64,
    /// If it is not known whether `line` was stored, the last line of which the same is true.
    in_doubt_to: Option<u64>,
    cause: Error,
}

impl Stop {
    fn at(line: u64, cause: Error) -> Self {
        Self { line, in_doubt_to: None, cause }
    }

    /// `skipped` is for a format whose records may share a line, and are counted instead.
    fn explain(self, stored: u64, skipped: Option<u64>) -> Error {
        let Self { line, in_doubt_to, cause } = self;
        if stored == 0 && matches!(cause, Error::NoBroker { .. }) {
            return cause;
        }
        if stored == 0 && in_doubt_to.is_none() {
            return failure!(
                "line {line}: {cause}\nStored 0 records. Put that right and run the command again."
            );
        }
        let rest = match in_doubt_to {
            Some(last) => format!("Lines {line} to {last} may be stored too, and none after them"),
            None => "Nothing from there on was stored".to_owned(),
        };
        let (place, option) = match skipped.map(|skipped| skipped + stored) {
            Some(done) => (format!("value {}", done + 1), format!("--skip {done}")),
            None => (format!("line {line}"), format!("--from-line {line}")),
        };
        failure!(
            "line {line}: {cause}\n\
             Stored {} before {place}. {rest}.\n\
             To go on, put that right and send the same input with {option}.",
            count(stored, "record")
        )
    }
}

pub fn run(args: Args, client: &Client, style: Style) -> Result<()> {
    let Args { topic, file, reading, partition, repartition, retry_for } = args;
    let file = file.filter(|path| path != Path::new("-"));
    let placement = match (reading.records, repartition || partition.is_some()) {
        (false, _) => Placement::Unnamed,
        (true, false) => Placement::Kept,
        (true, true) => Placement::Dropped,
    };
    let reader = Reader::new(reading, file.as_deref())?;
    let (wire, skipped) = (reader.wire(), reader.skipped());
    let (input, progress) = input::open(file.as_deref())?;
    // The input may be silent for hours: find out now about a missing broker or a bad name.
    match client.get(&topic_path(&topic)) {
        Ok(_) | Err(Error::Refused(Problem { status: 403 | 404, .. })) => {}
        Err(error) => return Err(error),
    }

    let (mut sink, queue) = batch::queue(wire);
    let input = Box::new(progress.wrap_read(input));
    // Joined only once it has hung up: after a failed request it may be blocked on its input.
    let reader = thread::spawn(move || {
        let outcome = reader.read(input, &mut sink);
        sink.flush();
        outcome
    });
    let mut sender = Sender::new(client, &topic, &wire.route(partition), placement, retry_for);
    let outcome = sender
        .send_all(queue)
        .and_then(|()| reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
    progress.finish_and_clear();

    let stored = sender.stored();
    outcome.map_err(|stop| stop.explain(stored, skipped))?;
    let sentence = format!("Stored {} in topic {topic}.", count(stored, "record"));
    style.report(&sentence, &json!({ "topic": topic, "records": stored }))
}
