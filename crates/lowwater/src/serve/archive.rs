//! `serve --archive`: its options, and its place in a start and a stop.

use std::time::Duration;

use lowwater_backup::{Archive, ArchiveOptions, Location, Patience, Vault};
use lowwater_broker::Broker;
use lowwater_command::{Result, failure, process};
use lowwater_retention::units::{parse_bytes, parse_duration};
use tracing::info;

use super::config::Sources;
use crate::backup::{locate, parse_window};

#[derive(clap::Args, Default)]
pub struct Flags {
    /// Keep a base and the journal here, to restore any moment: a directory or s3://BUCKET/PREFIX
    #[arg(long, value_name = "URL")]
    archive: Option<String>,
    /// How far behind the archive may be [default: 1s]
    #[arg(long, value_name = "TIME")]
    archive_interval: Option<String>,
    /// How much journal is kept for an archive that is down [default: 4GiB]
    #[arg(long, value_name = "SIZE")]
    archive_cap: Option<String>,
    /// How often the archive gets a new base [default: 6h]
    #[arg(long, value_name = "TIME")]
    archive_base_interval: Option<String>,
    /// Prune what no moment this recent needs, such as 7d [default: keep all]
    #[arg(long, value_name = "TIME")]
    archive_window: Option<String>,
}

pub struct Config {
    location: Location,
    pub options: ArchiveOptions,
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(10)..=Duration::from_secs(365 * 24 * 60 * 60);
    let interval = parse_duration(text).map_err(|error| error.to_string())?;
    if allowed.contains(&interval) { Ok(interval) } else { Err("give 10ms to 365d".into()) }
}

fn parse_cap(text: &str) -> Result<u64, String> {
    let bytes = parse_bytes(text).map_err(|error| error.to_string())?;
    if bytes >= 1 << 20 { Ok(bytes) } else { Err("give 1MiB or more".into()) }
}

impl Config {
    pub fn load(flags: Flags, sources: &Sources) -> Result<Option<Self>> {
        let interval =
            sources.option("archive-interval", flags.archive_interval, parse_interval)?;
        let cap_bytes = sources.option("archive-cap", flags.archive_cap, parse_cap)?;
        let base_interval =
            sources.option("archive-base-interval", flags.archive_base_interval, parse_interval)?;
        let window = sources.option("archive-window", flags.archive_window, parse_window)?;
        let Some(location) = sources.option("archive", flags.archive, |it| locate(it.as_ref()))?
        else {
            if interval.or(base_interval).or(window).is_some() || cap_bytes.is_some() {
                return Err(failure!(
                    "an archive-* option is set, but no archive; add --archive URL"
                ));
            }
            return Ok(None);
        };
        let default = ArchiveOptions::default();
        let options = ArchiveOptions {
            interval: interval.unwrap_or(default.interval),
            cap_bytes: cap_bytes.unwrap_or(default.cap_bytes),
            base_interval: base_interval.unwrap_or(default.base_interval),
            window,
        };
        Ok(Some(Self { location, options }))
    }

    /// Finds what is wrong with the options. A store that is only down is no error.
    pub fn open(&self) -> Result<(Vault, ArchiveOptions)> {
        let vault = Vault::create(&self.location, Patience::Short)
            .map_err(|error| failure!("--archive: {error}"))?;
        Ok((vault, self.options))
    }
}

pub async fn start(
    broker: &Broker,
    opened: Option<(Vault, ArchiveOptions)>,
) -> Result<Option<Archive>> {
    let Some((vault, options)) = opened else { return Ok(None) };
    let started = Archive::start(broker, vault, options).await;
    started.map(Some).map_err(|error| failure!("--archive: {error}"))
}

/// Ships what a closed broker has left, unless another signal comes first.
pub async fn finish(archive: Option<Archive>) -> Result<()> {
    let Some(archive) = archive else { return Ok(()) };
    let signal = process::stop_signal()?;
    let shipped = tokio::select! {
        shipped = archive.finish() => shipped.map_err(|error| error.to_string()),
        name = signal => Err(format!("{name} came first")),
    };
    shipped.map(|()| info!("the archive is complete")).map_err(|why| {
        failure!(
            "the archive lacks the last changes: {why}\n\
             They are safe in the data directory, and the next start with --archive ships them."
        )
    })
}
