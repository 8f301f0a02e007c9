//! `lowwater dump`, `verify`, `repair` and `detach`: the commands that work on a stopped broker's files.

use std::path::{Path, PathBuf};

use lowwater_broker::Broker;
use lowwater_disk::RealDisk;
use lowwater_inspect::{Progress, Repair, Report, Row};
use lowwater_store::Environment;
use serde_json::{Value, json};

use lowwater_command::output::{self, Lines, Style, count, escape};
use lowwater_command::{Error, Result, failure, path};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lowwater dump data/topics/orders-0/00000000000000000000.log --records
  lowwater dump data/journal/snapshot --json")]
pub struct DumpArgs {
    /// A .log, .index, .timeindex, .wal or .keys file, a snapshot or a cluster-id
    #[arg(value_parser = path::parser())]
    path: PathBuf,
    /// Print a .log's records, not its batches
    #[arg(long)]
    records: bool,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  lowwater verify data")]
pub struct VerifyArgs {
    /// The data directory of a stopped broker
    #[arg(value_parser = path::parser())]
    dir: PathBuf,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  lowwater repair data\n  lowwater repair data --yes")]
pub struct RepairArgs {
    /// The data directory of a stopped broker
    #[arg(value_parser = path::parser())]
    dir: PathBuf,
    /// Make the changes. Without this they are only shown
    #[arg(long)]
    yes: bool,
}

#[derive(clap::Args)]
#[command(after_help = "\
Stop all nodes first, and keep a copy of the directory. The survivor of two nodes has all that was
acknowledged. One of three may lack the last writes, and so a part of a transaction.

Examples:
  lowwater detach node-1 --yes")]
pub struct DetachArgs {
    /// The data directory of a stopped node that has every shard
    #[arg(value_parser = path::parser())]
    dir: PathBuf,
    /// Make the change, which cannot be undone
    #[arg(long)]
    yes: bool,
}

/// A row as one JSON object, with its fields in order.
fn object(row: &Row) -> String {
    let fields = row.fields.iter().map(|(name, value)| format!(",\"{name}\":{value}"));
    format!("{{\"type\":\"{}\"{}}}", row.kind, String::from_iter(fields))
}

/// Rows are printed as they are read, so a column's width follows from its name alone.
fn columns(row: &Row, cell: impl Fn(&str, &Value) -> String) -> String {
    let cells = row.fields.iter().map(|(name, value)| {
        let least = match *name {
            "id" => 32,
            "producer_id" | "key" | "partition" | "topic" => 19,
            "timestamp" | "content" | "codec" => 13,
            _ => 7,
        };
        format!("{:1$}", cell(name, value), name.len().max(least))
    });
    Vec::from_iter(cells).join("  ").trim_end().to_owned()
}

fn cell(name: &str, value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        // Users' text keeps its quotes, so that it cannot pass for a null or for two cells.
        Value::String(text) if !matches!(name, "key" | "value") => text.clone(),
        other => other.to_string(),
    }
}

pub fn dump(args: DumpArgs, style: Style) -> Result<()> {
    let (mut lines, mut kind) = (Lines::new(), None);
    let mut print = |row: Row| {
        if style == Style::Json {
            return lines.write(escape(object(&row).as_bytes()).as_bytes());
        }
        let previous = kind.replace(row.kind);
        if previous != kind {
            previous.map_or(Ok(()), |_| lines.write(b""))?;
            lines.write(columns(&row, |name, _| name.to_uppercase()).as_bytes())?;
        }
        lines.write(escape(columns(&row, cell).as_bytes()).as_bytes())
    };
    let mut emit = |row| print(row).map_err(Box::<dyn std::error::Error>::from);
    let dumped = lowwater_inspect::dump(&RealDisk, &args.path, args.records, &mut emit);
    // Our own errors stay what they are, since a closed pipe is no failure.
    let dumped =
        dumped.map_err(|error| error.downcast().map_or_else(|it| failure!("{it}"), |it| *it));
    if dumped.is_ok() && kind.is_none() && style != Style::Json {
        let sentence = format!("{} has no entries", args.path.display());
        lines.write(escape(sentence.as_bytes()).as_bytes())?;
    }
    dumped.and(lines.flush())
}

fn with_bar<T>(work: impl FnOnce(Progress) -> T) -> T {
    let bar = output::progress(Some(0), "checking {wide_bar} {bytes}/{total_bytes} {eta}");
    work(&mut |done, total| {
        bar.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        })
    })
}

/// Prints the findings. A reader that leaves early must not change the exit status.
fn show(report: &Report, style: Style, with_repairs: bool) -> Result<()> {
    let mut lines = Vec::from_iter(report.notes.iter().map(|note| format!("note: {note}")));
    for fault in &report.faults {
        lines.push(format!("fault: {fault}"));
        lines.extend(
            fault.repair.iter().filter(|_| with_repairs).map(|it| format!("  repair: {it}")),
        );
    }
    lines.push(format!(
        "checked {} in {} of {}: {}",
        count(report.records, "record"),
        count(report.segments, "segment"),
        count(report.partitions, "partition"),
        count(report.faults.len() as u64, "fault"),
    ));
    let text = Vec::from_iter(lines.iter().map(|line| escape(line.as_bytes()))).join("\n");
    match style.report(&text, report) {
        Err(Error::ClosedPipe) => Ok(()),
        printed => printed,
    }
}

fn faults(report: &Report, dir: &Path) -> String {
    format!("{} has {}", dir.display(), count(report.faults.len() as u64, "fault"))
}

pub fn verify(VerifyArgs { dir }: VerifyArgs, style: Style) -> Result<()> {
    let report = with_bar(|bar| lowwater_inspect::verify(&Environment::real(), &dir, bar))
        .map_err(Error::other)?;
    show(&report, style, false)?;
    if report.faults.is_empty() {
        return Ok(());
    }
    let remedy = match report.is_clustered {
        true => lowwater_inspect::HOW_A_NODE_MENDS,
        false => "restore the files from a backup, or see what `lowwater repair` would give up",
    };
    Err(failure!("{}; {remedy}", faults(&report, &dir)))
}

pub fn repair(RepairArgs { dir, yes }: RepairArgs, style: Style) -> Result<()> {
    let repair =
        with_bar(|bar| Repair::plan(&Environment::real(), &dir, bar)).map_err(Error::other)?;
    show(repair.report(), style, true)?;
    repair.check_possible().map_err(Error::other)?;
    if !yes && !repair.report().faults.is_empty() {
        let faults = faults(repair.report(), &dir);
        return Err(failure!("{faults}; nothing was changed; add --yes to make these repairs"));
    }
    let done = repair
        .carry_out()
        .map_err(|error| failure!("{error}\nIt is safe to run the repair again."))?;
    let sentence = done.as_ref().map_or("nothing to repair".into(), |quarantine| {
        format!("repaired; what was removed is in {}", quarantine.display())
    });
    style.report(&sentence, &json!({ "repaired": done.is_some(), "quarantine": done.map(|it| it.display().to_string()) }))
}

pub fn detach(DetachArgs { dir, yes }: DetachArgs, style: Style) -> Result<()> {
    let shown = escape(dir.as_os_str().as_encoded_bytes());
    if !yes {
        return Err(failure!(
            "{} could never rejoin its cluster, and may lack writes that other nodes took; \
             nothing was changed; if the cluster is lost for good, add --yes",
            dir.display()
        ));
    }
    let runtime = tokio::runtime::Runtime::new()
        .map_err(|error| failure!("cannot start threads: {error}"))?;
    runtime
        .block_on(Broker::detach(Environment::real(), &dir))
        .map_err(|error| failure!("{error}"))?;
    let sentence =
        format!("detached {shown}; serve it alone, or as the first node of a new cluster");
    style.report(&sentence, &json!({ "detached": true }))
}
