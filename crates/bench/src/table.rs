//! `bench --table`: how soon a large table answers again after `kill -9`.
//!
//! A value is its key's number in 16 hex digits, then random letters.

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use lowwater_client::Client;
use lowwater_command::output::{self, Style, count};
use lowwater_command::{Result, failure};
use lowwater_disk::RealDisk;
use lowwater_table::{Index, Snapshot};
use serde::Serialize;
use serde_json::json;
use tokio::task::yield_now;
use ureq::http::Method;

use super::own_broker::OwnBroker;
use super::report::verdict;
use super::workload::filler;

pub const DEFAULT_KEYS: u64 = 5_000_000;
const GOAL_SECONDS: f64 = 3.0;
const TOPIC: &str = "/v1/topics/bench";
const REQUEST_BYTES: usize = 2 << 20;
const CHECKED_KEYS: usize = 1000;
const PATIENCE: Duration = Duration::from_secs(120);
const SEED: u64 = 1;

#[derive(Serialize)]
pub struct Report {
    keys: u64,
    record_bytes: u64,
    load_seconds: f64,
    restart_seconds: f64,
    goal_seconds: f64,
    keys_checked: u64,
    anonymous_bytes_before_kill: Option<u64>,
    anonymous_bytes_after_restart: Option<u64>,
    /// As the kill left it. Later keys are replayed from the log.
    index_file: IndexFile,
    index_bytes_per_key: Option<f64>,
}

#[derive(Default, Serialize)]
struct IndexFile {
    bytes: u64,
    keys: u64,
}

struct Table {
    /// In the order in which they are written.
    keys: Vec<u32>,
    filler: String,
}

pub async fn measure(parent: &Path, keys: u64, record_bytes: u64) -> Result<Report> {
    let directory = tempfile::Builder::new().prefix("lowwater-bench-").tempdir_in(parent);
    let directory = directory.map_err(|error| {
        failure!("cannot make a directory in {parent:?} ({error}); name another with --sync-dir")
    })?;
    let mut table = Table { keys: (0..keys as u32).collect(), filler: filler(record_bytes) };
    fastrand::Rng::with_seed(SEED).shuffle(&mut table.keys);
    let last = *table.keys.last().expect("--keys is at least 1");

    let (broker, client) = OwnBroker::start(directory.path())?;
    let began = Instant::now();
    table.load(&client).await?;
    table.check(&client, last).await?;
    let load_seconds = began.elapsed().as_secs_f64();
    let anonymous_bytes_before_kill = broker.anonymous_bytes();
    drop(broker);
    let mut index_file = IndexFile::default();
    index_file.add(directory.path()).map_err(|error| failure!("cannot read the index: {error}"))?;

    let began = Instant::now();
    let (broker, client) = OwnBroker::start(directory.path())?;
    table.check(&client, last).await?;
    let restart_seconds = began.elapsed().as_secs_f64();
    let anonymous_bytes_after_restart = broker.anonymous_bytes();

    let mut keys_checked = 0;
    for &key in table.keys.iter().step_by(table.keys.len().div_ceil(CHECKED_KEYS)) {
        table.check(&client, key).await?;
        keys_checked += 1;
    }
    Ok(Report {
        keys,
        record_bytes,
        load_seconds,
        restart_seconds,
        goal_seconds: GOAL_SECONDS,
        keys_checked,
        anonymous_bytes_before_kill,
        anonymous_bytes_after_restart,
        index_bytes_per_key: (index_file.keys > 0)
            .then(|| index_file.bytes as f64 / index_file.keys as f64),
        index_file,
    })
}

impl Table {
    fn value(&self, key: u32) -> String {
        format!("{key:016x}{}", self.filler)
    }

    async fn load(&self, client: &Client) -> Result<()> {
        let config = json!({ "cleanup.policy": "compact", "table": "true" });
        client.send_json(Method::PUT, TOPIC, &json!({ "partitions": 1, "config": config }))?;
        let total = self.keys.len() as u64;
        let progress = output::progress(Some(total), "{wide_bar} {human_pos}/{human_len} keys");
        let mut body = Vec::new();
        for (written, &key) in (1..).zip(&self.keys) {
            writeln!(body, "{{\"key\":\"{key:010}\",\"value_text\":\"{}\"}}", self.value(key))
                .expect("a vector takes any write");
            if body.len() >= REQUEST_BYTES || written == total {
                client.post_lines(&format!("{TOPIC}/records"), &[], &body)?;
                body.clear();
                progress.set_position(written);
                // Lets a signal in.
                yield_now().await;
            }
        }
        Ok(())
    }

    /// Waits while the broker says that it is not ready. A missing or wrong value is a failure.
    async fn check(&self, client: &Client, key: u32) -> Result<()> {
        let began = Instant::now();
        loop {
            match client.get(&format!("{TOPIC}/keys/{key:010}")) {
                Ok(reply) if reply.bytes() == self.value(key).as_bytes() => return Ok(()),
                Ok(_) => return Err(failure!("key {key:010} has a value that was not written")),
                Err(error) if error.status() == Some(503) && began.elapsed() < PATIENCE => {
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
                Err(error) => return Err(failure!("key {key:010} cannot be read: {error}")),
            }
        }
    }
}

impl IndexFile {
    /// Counts every index file at or below `path`.
    fn add(&mut self, path: &Path) -> io::Result<()> {
        if path.is_dir() {
            return path.read_dir()?.try_for_each(|entry| self.add(&entry?.path()));
        }
        if path.extension().is_some_and(|it| it == "keys") {
            self.bytes += path.metadata()?.len();
            // Each offset has a key of its own.
            self.keys += Index::new(Snapshot::open(&RealDisk, path)?).saved_until().0;
        }
        Ok(())
    }
}

impl Report {
    pub fn print(&self, style: Style) -> Result<()> {
        let Self { record_bytes, load_seconds, restart_seconds, .. } = self;
        let [before, after] =
            [self.anonymous_bytes_before_kill, self.anonymous_bytes_after_restart].map(|bytes| {
                bytes.map_or("unknown".into(), |it| format!("{:.1} MB", it as f64 / 1e6))
            });
        let index = match self.index_bytes_per_key {
            Some(bytes) => {
                format!("{}, {bytes:.1} bytes a key", count(self.index_file.keys, "key"))
            }
            None => "none yet, so the whole log was replayed".to_owned(),
        };
        let text = format!(
            "Loaded {} with values of {record_bytes} bytes in {load_seconds:.2}s, and killed the broker.\n\
             Index file at the kill: {index}.\n\
             Resident anonymous memory: {before} before the kill, {after} after the restart.\n\
             First correct GET {restart_seconds:.3}s after the spawn; the goal of {GOAL_SECONDS}s is {}.\n\
             Then checked {}.",
            count(self.keys, "key"),
            verdict(*restart_seconds <= GOAL_SECONDS),
            count(self.keys_checked, "key"),
        );
        style.report(&text, self)
    }
}
