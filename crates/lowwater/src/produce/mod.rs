//! `lowwater produce`. One thread reads and encodes while another sends.
//!
//! - One request is in flight at a time, so records are stored in the order of the input.
//! - A request carries whatever has been read since the last one left: one line if the input
//!   trickles, megabytes if it pours. There is no timer.
//! - The queue between the threads is bounded, and so is memory.

mod batch;
mod format;
mod send;

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser as Name;
use indicatif::ProgressBar;
use lowwater_broker::settings_table::units::parse_duration;
use serde_json::json;

use crate::client::{Client, topic_path};
use crate::error::{Error, Problem, Result, failure};
use crate::output::{self, Style, count};
use format::Format;

const EXAMPLES: &str = "\
Examples:
  echo hello | lowwater produce greetings
  tail -F app.log | lowwater produce logs
  lowwater produce orders orders.jsonl --key customer.id
  lowwater produce orders orders.jsonl --key customer.id --from-line 5001";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[arg(value_parser = Name::new())]
    topic: String,
    /// The file to read [default: standard input]
    file: Option<PathBuf>,
    /// How to read the input [default: jsonl for .jsonl and .ndjson files or with --key, else lines]
    #[arg(long)]
    format: Option<Format>,
    /// Take each record's key from this field of its JSON; a.b reaches into an object
    #[arg(short, long, value_name = "FIELD")]
    key: Option<String>,
    /// Send every record to this partition
    #[arg(short, long, value_name = "N")]
    partition: Option<u32>,
    /// Pass over the lines before this one, to go on after an error
    #[arg(long, value_name = "LINE", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    from_line: u64,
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

    fn explain(self, stored: u64) -> Error {
        let Self { line, in_doubt_to, cause } = self;
        if stored == 0 && matches!(cause, Error::NoBroker { .. }) {
            return cause;
        }
        let rest = match in_doubt_to {
            Some(last) => format!("Lines {line} to {last} may be stored too, and none after them"),
            None => "Nothing from there on was stored".to_owned(),
        };
        failure!(
            "line {line}: {cause}\n\
             Stored {} before line {line}. {rest}.\n\
             To go on, put that right and send the same input with --from-line {line}.",
            count(stored, "record")
        )
    }
}

pub fn run(args: Args, client: &Client, style: Style) -> Result<()> {
    let Args { topic, file, format, key, partition, from_line, retry_for } = args;
    let file = file.filter(|path| path != Path::new("-"));
    let format = Format::choose(format, file.as_deref(), key.is_some())?;
    let (input, progress) = open(file.as_deref())?;
    // The input may be silent for hours: find out now about a missing broker or a bad name.
    match client.get(&topic_path(&topic)) {
        Ok(_) | Err(Error::Refused(Problem { status: 403 | 404, .. })) => {}
        Err(error) => return Err(error),
    }

    let (mut sink, queue) = batch::queue();
    let input = progress.wrap_read(input);
    // Joined only once it has hung up: after a failed request it may be blocked on its input.
    let reader = thread::spawn(move || {
        let outcome = format.read(input, key.as_deref(), from_line, &mut sink);
        sink.flush();
        outcome
    });
    let query = partition.map_or_else(String::new, |partition| format!("?partition={partition}"));
    let mut sender =
        send::Sender::new(client, format!("{}/records{query}", topic_path(&topic)), retry_for);
    let outcome = queue
        .into_iter()
        .try_for_each(|batch| sender.send(&batch))
        .and_then(|()| reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
    progress.finish_and_clear();

    let stored = sender.stored();
    outcome.map_err(|stop| stop.explain(stored))?;
    let sentence = format!("Stored {} in topic {topic}.", count(stored, "record"));
    style.report(&sentence, &json!({ "topic": topic, "records": stored }))
}

fn open(path: Option<&Path>) -> Result<(Box<dyn Read + Send>, ProgressBar)> {
    let spinner = || output::progress(None, "{spinner} {bytes} read, {bytes_per_sec}");
    let Some(path) = path else {
        if io::stdin().is_terminal() {
            output::note("Type one record a line, and Ctrl-D to end.");
            return Ok((Box::new(io::stdin()), ProgressBar::hidden()));
        }
        return Ok((Box::new(io::stdin()), spinner()));
    };
    let unreadable = |error| failure!("cannot read {path:?}: {error}");
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if metadata.is_dir() {
        return Err(failure!("{path:?} is a directory; name a file in it"));
    }
    let bar = || output::progress(Some(metadata.len()), "{wide_bar} {bytes}/{total_bytes}, {eta}");
    let progress = if metadata.is_file() { bar() } else { spinner() };
    Ok((Box::new(file), progress))
}
