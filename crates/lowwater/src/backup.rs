//! `lowwater backup`: pulls a base from a running broker into a store, and lists and prunes a store.

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use lowwater_backup::{
    BaseSource, History, Location, Moment, Patience, Vault, format_time, time_to_send,
};
use lowwater_retention::units::{format_bytes, parse_duration};
use lowwater_store::{BaseManifest, Environment};
use serde_json::{Value, json};
use tokio::runtime::Builder;
use ureq::http::Method;

use lowwater_client::{Client, encode};
use lowwater_command::output::{self, Style, count};
use lowwater_command::{Error, Result, failure, path, process};

const EXAMPLES: &str = "\
Examples:
  lowwater backup /mnt/backups/shop
  lowwater backup s3://backups/shop
  lowwater backup s3://backups/shop --list
  lowwater backup s3://backups/shop --prune 30d

S3 is set up by AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION and AWS_ENDPOINT_URL.";

/// Keeps a base pinned while a slow store is listed or written.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
/// The broker checks this much before it begins a reply. Of damage further on, it could only hang up.
const READ_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Where backups are kept: a directory, file:///PATH or s3://BUCKET/PREFIX
    #[arg(value_name = "URL")]
    store: OsString,
    /// Make no backup; show the moments that can be restored
    #[arg(long, conflicts_with = "prune")]
    list: bool,
    /// Make no backup; remove what no moment in the last WINDOW needs, such as 30d
    #[arg(long, value_name = "WINDOW", value_parser = parse_window)]
    prune: Option<Duration>,
}

/// Not left to clap, which would quote a URL that contains a key.
pub fn locate(text: &OsStr) -> Result<Location, String> {
    match text.to_str().map_or_else(|| Ok(Location::Directory(text.into())), str::parse)? {
        Location::Directory(path) => path::expand(path).map(Location::Directory),
        bucket => Ok(bucket),
    }
}

/// A bare `7` would be milliseconds, and remove a week that was meant to be kept.
pub fn parse_window(text: &str) -> Result<Duration, String> {
    if !text.contains(char::is_alphabetic) {
        return Err(format!("{text:?} has no unit; give a window such as 7d or 12h"));
    }
    parse_duration(text).map_err(|error| error.to_string())
}

/// Runs `work` to its end, or drops it at SIGINT or SIGTERM, so that it clears up after itself.
pub fn until_signal<T>(work: impl Future<Output = Result<T>>, outcome: &str) -> Result<T> {
    process::runtime(Builder::new_multi_thread())?.block_on(async {
        let signal = process::stop_signal()?;
        tokio::select! {
            done = work => done,
            name = signal => Err(failure!("stopped by {name}; {outcome}")),
        }
    })
}

pub fn run(args: Args, client: impl FnOnce() -> Result<Client>, style: Style) -> Result<()> {
    let location = locate(&args.store).map_err(|why| failure!("the backup's URL: {why}"))?;
    match args.prune {
        Some(window) => until_signal(prune(&location, window, style), "run it again to finish"),
        None if args.list => until_signal(list(&location, style), "nothing was changed"),
        None => back_up(&location, &client()?, style),
    }
}

/// A base that the broker keeps for us until this is dropped.
struct Pinned {
    client: Client,
    path: String,
    manifest: BaseManifest,
}

impl Pinned {
    fn new(client: &Client) -> Result<Self> {
        let reply = client.send_json(Method::POST, "/v1/bases", &json!({}))?;
        let path = format!("/v1/bases/{}", encode(&reply.parse::<lowwater_api::Base>()?.id));
        Ok(Self { client: client.clone(), path, manifest: reply.parse()? })
    }

    async fn keep_alive(&self) -> ! {
        loop {
            tokio::time::sleep(KEEP_ALIVE).await;
            if let Some(file) = self.manifest.files.iter().find(|file| file.bytes > 0) {
                // If the base is gone, the next real read says so.
                _ = self.read(&file.path, 0..1).await;
            }
        }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        // It lapses by itself if this fails.
        _ = self.client.with_timeout(Duration::from_secs(10)).delete(&self.path);
    }
}

impl BaseSource for Pinned {
    fn manifest(&self) -> &BaseManifest {
        &self.manifest
    }

    fn read<'a>(
        &'a self,
        path: &'a str,
        range: Range<u64>,
    ) -> BoxFuture<'a, Result<Bytes, lowwater_backup::Error>> {
        let file = Vec::from_iter(path.split('/').map(encode)).join("/");
        let client = self.client.with_timeout(time_to_send(READ_BYTES));
        let path = format!("{}/files/{file}", self.path);
        let read = move || {
            let mut content = Vec::with_capacity((range.end - range.start) as usize);
            for from in range.clone().step_by(READ_BYTES as usize) {
                let bytes = READ_BYTES.min(range.end - from);
                let reply = client.get(&format!("{path}?from={from}&bytes={bytes}"))?;
                content.extend_from_slice(reply.bytes());
            }
            Ok(Bytes::from(content))
        };
        async move {
            let content: Result<_> = Environment::real().blocking(read).await;
            content.map_err(|it| lowwater_backup::Error::Source(it.to_string()))
        }
        .boxed()
    }
}

fn back_up(location: &Location, client: &Client, style: Style) -> Result<()> {
    const RESUME: &str = "no backup was added, and the next run goes on from what was sent";
    // The broker comes first, so that a wrong --url leaves no directory behind.
    let base = Pinned::new(client)?;
    let vault = Vault::create(location, Patience::Long).map_err(Error::other)?;
    let BaseManifest { timeline, lsn, taken_at, files } = &base.manifest;
    let total = files.iter().fold(0, |total, file| file.bytes.saturating_add(total));
    let bar = output::progress(Some(total), "backing up {wide_bar} {bytes}/{total_bytes} {eta}");
    let advance = |bytes| bar.inc(bytes);
    let upload = async {
        tokio::select! {
            done = lowwater_backup::upload(&vault, &base, &advance) => done.map_err(Error::other),
            never = base.keep_alive() => never,
        }
    };
    let uploaded = until_signal(upload, RESUME)?;
    drop(bar);
    let sentence = format!(
        "backed up {} to {location}: {} in {}, of which {} was new",
        Moment { lsn: *lsn, at: *taken_at },
        format_bytes(uploaded.bytes),
        count(uploaded.files as u64, "file"),
        format_bytes(uploaded.sent_bytes),
    );
    let json = json!({
        "timeline": timeline.to_string(), "lsn": lsn, "time": format_time(*taken_at),
        "files": uploaded.files, "bytes": uploaded.bytes, "sent_bytes": uploaded.sent_bytes,
    });
    style.report(&sentence, &json)
}

async fn list(location: &Location, style: Style) -> Result<()> {
    let all = History::read_all(&Vault::open(location, Patience::Long).map_err(Error::other)?)
        .await
        .map_err(Error::other)?;
    if style == Style::Json {
        let moment = |it: Moment| json!({ "lsn": it.lsn, "time": format_time(it.at) });
        let timelines = all.iter().map(|history| {
            let spans = history.spans().into_iter().map(
                |it| json!({ "from": moment(it.from), "to": moment(it.to), "bases": it.bases }),
            );
            json!({ "timeline": history.timeline.to_string(), "spans": Value::from_iter(spans) })
        });
        return output::print_json(&json!({ "timelines": Value::from_iter(timelines) }));
    }
    let rows = all.iter().flat_map(|history| {
        history.spans().into_iter().map(|span| {
            let [from, to] = [span.from, span.to].map(|it| format_time(it.at));
            let lsns = format!("{}-{}", span.from.lsn, span.to.lsn);
            [history.timeline.to_string(), from, to, lsns, span.bases.to_string()]
        })
    });
    output::print_table(["TIMELINE", "FROM", "TO", "LSNS", "BASES"], rows)
}

async fn prune(location: &Location, window: Duration, style: Style) -> Result<()> {
    let since = Environment::real().clock.now() - window;
    let pruned = lowwater_backup::prune(
        &Vault::open(location, Patience::Long).map_err(Error::other)?,
        None,
        since,
    )
    .await
    .map_err(Error::other)?;
    let sentence = format!(
        "removed {}: {} in {}",
        count(pruned.bases as u64, "base"),
        format_bytes(pruned.bytes),
        count(pruned.objects as u64, "object"),
    );
    style.report(&sentence, &pruned)
}
