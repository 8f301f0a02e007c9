//! `lowwater restore`: makes a data directory from a backup or an archive.

use std::ffi::OsString;
use std::path::PathBuf;

use lowwater_backup::{Moment, Patience, Plan, Vault, format_time};
use lowwater_client::time;
use lowwater_command::output::{self, Style, count};
use lowwater_command::{Error, Result, failure, path, process};
use lowwater_state::Timeline;
use lowwater_store::Until;
use serde_json::json;

use crate::backup::{locate, until_signal};

const EXAMPLES: &str = "\
Examples:
  lowwater restore /mnt/backups/shop --data-dir restored
  lowwater restore s3://backups/shop --data-dir restored --until '2026-12-21 14:05:09'
  lowwater restore s3://backups/shop --data-dir restored --until '15m ago'

`lowwater backup URL --list` shows the moments that can be restored.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where backups are kept: a directory, file:///PATH or s3://BUCKET/PREFIX
    #[arg(value_name = "URL")]
    store: OsString,
    /// The data directory to make; it must be missing or empty
    #[arg(long, value_name = "DIR", value_parser = path::parser())]
    data_dir: PathBuf,
    /// Keep what was written by this time, or below this LSN (N or lsn:N) [default: all]
    #[arg(long, value_name = "TIME|LSN", value_parser = parse_until)]
    until: Option<Until>,
    /// Whose backups to use, if several brokers wrote here [default: the one running at the time,
    /// if it comes from all before it]
    #[arg(long, value_name = "ID", value_parser = str::parse::<Timeline>)]
    timeline: Option<Timeline>,
}

fn parse_until(text: &str) -> Result<Until, String> {
    let text = text.trim();
    match text.strip_prefix("lsn:").unwrap_or(text).parse() {
        Ok(lsn) => Ok(Until::Lsn(lsn)),
        Err(_) => time::parse(text).map(Until::Time).map_err(|why| why + ", or an LSN"),
    }
}

pub fn run(args: Args, style: Style) -> Result<()> {
    process::raise_open_file_limit();
    until_signal(restore(&args, style), "nothing was restored")
}

async fn restore(args: &Args, style: Style) -> Result<()> {
    let location = locate(&args.store).map_err(|why| failure!("the backup's URL: {why}"))?;
    let vault = Vault::open(&location, Patience::Long).map_err(Error::other)?;
    let plan = Plan::make(&vault, args.timeline, args.until.unwrap_or(Until::End))
        .await
        .map_err(Error::other)?;
    let template = "restoring {wide_bar} {bytes}/{total_bytes} {eta}";
    let bar = output::progress(Some(plan.base_bytes()), template);
    let (restored, unread) =
        lowwater_backup::restore(&vault, &plan, &args.data_dir, &|it| bar.inc(it))
            .await
            .map_err(Error::other)?;
    drop(bar);

    let moment = Moment { lsn: restored.lsn, at: restored.at };
    if plan.ends_early {
        output::note(&format!("note: the store has nothing between {moment} and that time"));
    }
    if args.timeline.is_none() && !plan.other_timelines.is_empty() {
        let others = count(plan.other_timelines.len() as u64, "other timeline");
        output::note(&format!(
            "note: this is timeline {}, and the store has {others}; --timeline chooses",
            plan.timeline
        ));
    }
    if !restored.revoked_users.is_empty() {
        let users = restored.revoked_users.join(", ");
        output::note(&format!("note: these users were deleted later, and stay deleted: {users}"));
    }
    if let Some(error) = unread.first() {
        output::note(&format!(
            "warning: {} after that moment could not be read, so a user who was deleted there is \
             back; check `lowwater user list`. The first: {error}",
            count(unread.len() as u64, "object")
        ));
    }
    let sentence = format!(
        "restored {} to {}, as of {moment}\n\
         Retention is paused there until `lowwater retention --resume`.",
        count(restored.topics as u64, "topic"),
        args.data_dir.display(),
    );
    let json = json!({
        "lsn": restored.lsn, "time": format_time(restored.at), "topics": restored.topics,
        "timeline": restored.timeline.to_string(), "from_timeline": plan.timeline.to_string(),
        "ends_early": plan.ends_early, "revoked_users": restored.revoked_users,
    });
    style.report(&sentence, &json)
}
