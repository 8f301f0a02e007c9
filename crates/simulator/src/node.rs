//! A broker on a simulated disk and clock.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use lowwater_broker::*;
use lowwater_disk::{Disk, SimDisk};
use tokio::time::Instant;

/// The data directory.
pub const DATA: &str = "/data";

/// Follows tokio's paused clock, which jumps to the next timer whenever every task waits.
struct SimClock {
    started: Instant,
    then: Timestamp,
    /// How far ahead it is.
    error_ms: AtomicI64,
}

impl SimClock {
    fn new(then: Timestamp, error_ms: i64) -> Arc<Self> {
        Arc::new(Self { started: Instant::now(), then, error_ms: error_ms.into() })
    }

    fn true_time(&self) -> Timestamp {
        self.then + self.started.elapsed()
    }
}

impl Clock for SimClock {
    fn now(&self) -> Timestamp {
        Timestamp(self.true_time().0 + self.error_ms.load(Relaxed))
    }
}

/// Runs a story, and then drops every task that it left, as a kill would.
pub fn simulate<T>(story: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().expect("a runtime without I/O").block_on(story)
}

/// A running broker, and its disk.
#[derive(Clone)]
pub struct Node {
    pub disk: SimDisk,
    broker: Broker,
    clock: Arc<SimClock>,
}

impl Deref for Node {
    type Target = Broker;

    fn deref(&self) -> &Broker {
        &self.broker
    }
}

impl Node {
    /// Starts a broker whose clock reads `now`.
    pub async fn open(
        disk: SimDisk,
        settings: Settings,
        now: Timestamp,
        seed: u64,
    ) -> Result<Self, OpenError> {
        Self::open_with_wrong_clock(disk, settings, now, 0, seed).await
    }

    /// Starts a broker at `now`, whose clock is ahead by `error_ms`.
    pub async fn open_with_wrong_clock(
        disk: SimDisk,
        settings: Settings,
        now: Timestamp,
        error_ms: i64,
        seed: u64,
    ) -> Result<Self, OpenError> {
        let clock = SimClock::new(now, error_ms);
        let environment = Environment {
            disk: Arc::new(disk.clone()),
            clock: clock.clone(),
            seed,
            threads: Threads::Inline,
        };
        Ok(Self {
            broker: Broker::open_in(environment, Path::new(DATA), settings).await?,
            disk,
            clock,
        })
    }

    /// A broker that was started on this disk in some other way.
    pub fn around(disk: SimDisk, broker: Broker, now: Timestamp) -> Self {
        Self { disk, broker, clock: SimClock::new(now, 0) }
    }

    /// The true time.
    pub fn now(&self) -> Timestamp {
        self.clock.true_time()
    }

    /// Steps its clock, to be this far ahead of the true time. Zero makes it right.
    pub fn set_clock_error(&self, error_ms: i64) {
        self.clock.error_ms.store(error_ms, Relaxed);
    }

    pub(crate) async fn create(
        &self,
        topic: &str,
        partitions: u32,
        config: &[(&str, &str)],
    ) -> Result<(), Error> {
        let overrides = config.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        self.create_topic(topic, Some(partitions), &overrides.collect()).await.map(drop)
    }

    pub(crate) async fn append(
        &self,
        topic: &str,
        partition: u32,
        values: &[String],
    ) -> Result<u64, Error> {
        let mut draft = self.draft(topic)?;
        values.iter().try_for_each(|value| draft.push(record(partition, value)))?;
        Ok(self.produce(draft).await?[0].offset.0)
    }

    /// The committed records of a partition: each offset's value and timestamp.
    pub(crate) async fn records(
        &self,
        topic: &str,
        partition: u32,
    ) -> Result<BTreeMap<u64, (String, Timestamp)>, Error> {
        let (mut start, mut found) = (Start::Earliest, BTreeMap::new());
        loop {
            // Small pages start inside segments, and so go through the indexes.
            let options = ReadOptions { max_records: 7, ..ReadOptions::default() };
            let chunk = self.read_partition(topic, partition, start, options).await?.chunk;
            if chunk.is_empty() {
                return Ok(found);
            }
            found.extend(chunk.records().map(|it| (it.offset.0, (text(it.value), it.timestamp))));
            start = Start::Offset(chunk.next_offset);
        }
    }

    pub(crate) async fn values(&self, topic: &str, partition: u32) -> Result<Vec<String>, Error> {
        Ok(self.records(topic, partition).await?.into_values().map(|(value, _)| value).collect())
    }

    pub(crate) fn positions(&self, group: &str) -> Vec<u64> {
        self.group(group)
            .map_or(Vec::new(), |group| group.offsets.iter().map(|it| it.offset.0).collect())
    }
}

pub(crate) fn record(partition: u32, value: &str) -> NewRecord<'_> {
    NewRecord { partition: Some(partition), value: Some(value.as_bytes()), ..NewRecord::default() }
}

pub(crate) fn text(bytes: Option<&[u8]>) -> String {
    String::from_utf8_lossy(bytes.unwrap_or_default()).into_owned()
}

/// Every file below a directory.
pub(crate) fn files(disk: &SimDisk, dir: &Path) -> Vec<PathBuf> {
    let entries = disk.list(dir).unwrap_or_default().into_iter();
    entries
        .flat_map(
            |it| if it.is_dir { files(disk, &dir.join(it.name)) } else { vec![dir.join(it.name)] },
        )
        .collect()
}
