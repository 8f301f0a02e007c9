//! `lowwater consume`. Each way of reading fetches pages and hands them to one [`Printer`].

mod group;
mod lease;
mod pipe;

use std::time::Duration;

use clap::builder::NonEmptyStringValueParser as Name;
use indicatif::ProgressBar;
use lowwater_retention::units::parse_duration;

use lowwater_api::Partition;
use lowwater_client::{Client, Position, Record, Reply, one_partition, topic_path};
use lowwater_command::Result;
use lowwater_command::output::{self, Lines, Style};

const EXAMPLES: &str = "\
Examples:
  lowwater consume orders > orders.txt
  lowwater consume orders --from latest --follow
  lowwater consume orders --from 15m --json
  lowwater consume orders --group billing --follow
  lowwater consume orders --partition 2 --from 1500 --max-records 10";

const PAGE_RECORDS: u64 = 10_000;
const LONG_POLL: &str = "wait=25s";
/// How often a command that waits for a transaction or for other workers looks whether it is done.
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// How long a cluster may be without a leader.
const RETRY_FOR: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[arg(value_parser = Name::new())]
    topic: String,
    /// earliest, latest, an offset (42), a count from the end of each partition (-10),
    /// a time ('2026-01-31 09:00', 2026-01-31T09:00:00Z) or an age ('15m ago')
    #[arg(
        long,
        value_name = "POSITION",
        default_value = "earliest",
        allow_negative_numbers = true
    )]
    from: Position,
    /// Read only this partition
    #[arg(short, long, value_name = "N")]
    partition: Option<u32>,
    /// Wait for new records instead of ending at the end of the log
    #[arg(short, long)]
    follow: bool,
    /// Stop after this many records
    #[arg(short = 'n', long, value_name = "N")]
    max_records: Option<u64>,
    /// Read as this group, and commit what the reader has taken. --from then says only where a
    /// new subscription starts
    #[arg(short, long, value_parser = Name::new(), conflicts_with = "partition")]
    group: Option<String>,
    /// With --group, how long others wait for this command's partitions if it is killed
    #[arg(long, value_name = "TIME", default_value = "10s", requires = "group")]
    #[arg(value_parser = parse_lease)]
    lease: Duration,
}

fn parse_lease(text: &str) -> Result<Duration, String> {
    match parse_duration(text).map_err(|error| error.to_string())? {
        lease if (100..=86_400_000).contains(&lease.as_millis()) => Ok(lease),
        _ => Err("give from 100ms to 1d, with its unit, such as 10s".to_owned()),
    }
}

pub fn run(mut args: Args, client: &Client, style: Style) -> Result<()> {
    let client = &client.retrying(RETRY_FOR);
    if let Some(name) = args.group.take() {
        return group::run(args, name, client, style);
    }
    let topic = client.topic(&args.topic)?;
    let needs_one_partition = match args.from {
        Position::Offset(_) => Some("an offset"),
        Position::Back(_) if args.follow => Some("following from a count"),
        _ => args.partition.map(|_| "--partition"),
    };
    let partitions = match needs_one_partition {
        Some(purpose) => std::slice::from_ref(one_partition(&topic, args.partition, purpose)?),
        None => &topic.partitions,
    };
    let wanted = args.max_records.unwrap_or(u64::MAX);
    // A bar would be drawn over records at a terminal, or over what a pipe's reader prints there.
    let progress = if args.follow || !output::goes_to_a_file() {
        ProgressBar::hidden()
    } else if args.from == Position::Earliest {
        let total = partitions.iter().map(|partition| partition.span()).sum();
        output::progress(Some(wanted.min(total)), "{wide_bar} {human_pos}/{human_len} records")
    } else {
        output::progress(None, "{spinner} {human_pos} records")
    };
    let mut printer = Printer { lines: Lines::new(), style, wanted, progress };
    let path = topic_path(&args.topic);
    if args.follow && needs_one_partition.is_none() {
        return follow_topic(client, &path, args.from, &mut printer);
    }
    for partition in partitions {
        if args.follow {
            follow_partition(client, &path, partition, args.from, &mut printer)?;
        } else {
            read_to_end(client, &args.topic, partition, args.from, &mut printer)?;
        }
    }
    Ok(())
}

/// Reads up to the high-water mark in `partition`, which was fixed as the command began, so that a
/// busy producer cannot keep it reading for ever. Waits for the transactions below that mark.
fn read_to_end(
    client: &Client,
    topic: &str,
    partition: &Partition,
    mut from: Position,
    printer: &mut Printer,
) -> Result<()> {
    let (number, end) = (partition.partition, partition.high_water_mark);
    if printer.wanted == 0 || matches!(from, Position::Latest | Position::Back(0)) {
        return Ok(());
    }
    let mut has_said_so = false;
    let mut wait = || {
        if !std::mem::replace(&mut has_said_so, true) {
            output::note(&format!("Waiting for an open transaction in {topic}/{number}."));
        }
        std::thread::sleep(LOOK_EVERY);
    };
    let records = format!("{}/partitions/{number}/records", topic_path(topic));
    // The broker finds these places among the records that can be read, so all must be readable.
    if matches!(from, Position::Back(_) | Position::Time(_)) && partition.last_stable_offset < end {
        loop {
            let page = client.get_lines(&format!("{records}?offset=latest&max_records=1"))?;
            if has_reached(&page, end)? {
                break;
            }
            wait();
        }
    }
    while printer.wanted > 0 {
        let query = format!("{}&{}", from.parameter(), printer.parameters());
        let page = client.get_lines(&format!("{records}?{query}"))?;
        printer.print(page.lines())?;
        if has_reached(&page, end)? {
            break;
        } else if page.bytes().is_empty() {
            wait();
        }
        from = Position::Offset(page.next_offset()?);
    }
    Ok(())
}

/// A log that was made again or restored meanwhile may now end before `end`.
fn has_reached(page: &Reply, end: u64) -> Result<bool> {
    Ok(page.next_offset()? >= end.min(page.high_water_mark()?))
}

fn follow_partition(
    client: &Client,
    path: &str,
    partition: &Partition,
    mut from: Position,
    printer: &mut Printer,
) -> Result<()> {
    let records = format!("{path}/partitions/{}/records", partition.partition);
    while printer.wanted > 0 {
        let query = format!("{}&{LONG_POLL}&{}", from.parameter(), printer.parameters());
        let page = client.get_lines(&format!("{records}?{query}"))?;
        printer.print(page.lines())?;
        from = Position::Offset(page.next_offset()?);
    }
    Ok(())
}

fn follow_topic(client: &Client, path: &str, from: Position, printer: &mut Printer) -> Result<()> {
    let mut cursor = None::<String>;
    while printer.wanted > 0 {
        let query = format!("{LONG_POLL}&{}", printer.parameters());
        let mut page = match &cursor {
            Some(cursor) => client.get_lines_after(&format!("{path}/records/read?{query}"), cursor),
            None => client.get_lines(&format!("{path}/records?{}&{query}", from.parameter())),
        }?;
        cursor = Some(page.take_cursor()?);
        printer.print(page.lines())?;
    }
    Ok(())
}

struct Printer {
    lines: Lines,
    style: Style,
    /// How many more records to print.
    wanted: u64,
    progress: ProgressBar,
}

impl Printer {
    /// The query parameters that ask for a page which [`Printer::print`] can take.
    fn parameters(&self) -> String {
        let values = if self.style == Style::Text { "&values=text" } else { "" };
        format!("max_records={}{values}", self.wanted.min(PAGE_RECORDS))
    }

    /// When this returns, the page has left this process.
    fn print<'a>(&mut self, page: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        let mut printed = 0;
        for line in page {
            match self.style {
                Style::Json => self.lines.write(line)?,
                Style::Text => {
                    self.lines.write(&lowwater_client::parse::<Record>(line)?.value()?)?
                }
            }
            printed += 1;
        }
        self.lines.flush()?;
        self.wanted = self.wanted.saturating_sub(printed);
        self.progress.inc(printed);
        Ok(())
    }
}
