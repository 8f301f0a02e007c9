//! A broker on a simulated disk and clock.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_broker::*;
use lowwater_coordinator::Caller;
use lowwater_disk::{Disk, SimDisk};
use lowwater_store::{Environment, Threads};
use tokio::runtime::{Builder, Runtime};

use crate::clock::SimClock;

/// The data directory.
pub const DATA: &str = "/data";

/// Its clock jumps to the next timer whenever every task waits.
pub(crate) fn paused_runtime(seed: u64) -> Runtime {
    let mut builder = Builder::new_current_thread();
    // `.cargo/config.toml` sets this. Where RUSTFLAGS overrides that, a cluster's seed may not replay.
    #[cfg(tokio_unstable)]
    builder.rng_seed(tokio::runtime::RngSeed::from_bytes(&seed.to_le_bytes()));
    builder.enable_time().start_paused(true).build().expect("a runtime without I/O")
}

/// Runs a story, and then drops every task that it left, as a kill would.
pub fn simulate<T>(story: impl Future<Output = T>) -> T {
    paused_runtime(0).block_on(story)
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
        Self::open_with(disk, settings, SimClock::new(now, error_ms), Threads::Inline, seed).await
    }

    pub(crate) async fn open_with(
        disk: SimDisk,
        settings: Settings,
        clock: Arc<SimClock>,
        threads: Threads,
        seed: u64,
    ) -> Result<Self, OpenError> {
        let environment =
            Environment { disk: Arc::new(disk.clone()), clock: clock.clone(), seed, threads };
        let broker = Broker::open_in(environment, Path::new(DATA), settings).await?;
        Ok(Self { disk, broker, clock })
    }

    /// A broker that was started on this disk in some other way.
    pub fn around(disk: SimDisk, broker: Broker, now: Timestamp) -> Self {
        Self::with_clock(disk, broker, SimClock::new(now, 0))
    }

    pub(crate) fn with_clock(disk: SimDisk, broker: Broker, clock: Arc<SimClock>) -> Self {
        Self { disk, broker, clock }
    }

    /// The same node, if it believes that it coordinates.
    pub(crate) fn as_coordinator(&self) -> Option<Self> {
        Some(Self { broker: self.coordinating()?, ..self.clone() })
    }

    pub(crate) fn is_alone(&self) -> bool {
        self.nodes().list().is_empty()
    }

    /// Commits as a Kafka member does, and gives an outcome for each.
    pub async fn commit_as(
        &self,
        group: &str,
        caller: Caller<'_>,
        commits: Vec<Commit>,
    ) -> Vec<Result<(), Error>> {
        let count = commits.len();
        let outcomes = self.groups().commit(group, CommitBy::Member(caller), commits).await;
        outcomes.unwrap_or_else(|error| vec![Err(error); count])
    }

    /// The true time.
    pub fn now(&self) -> Timestamp {
        self.clock.true_time()
    }

    /// Steps its clock, to be this far ahead of the true time. Zero makes it right.
    pub fn set_clock_error(&self, error_ms: i64) {
        self.clock.set_error(error_ms);
    }

    pub(crate) async fn create(
        &self,
        topic: &str,
        partitions: u32,
        config: &[(&str, &str)],
    ) -> Result<(), Error> {
        let overrides = config.iter().map(|(name, value)| (name.to_string(), value.to_string()));
        self.topics()
            .apply(topic, Change::ensure(Some(partitions), &overrides.collect()))
            .await
            .map(drop)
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
            let chunk = match self.read_partition(topic, partition, start, options).await {
                // Retention runs meanwhile.
                Err(Error::Consume(ConsumeError::OffsetExpired { .. })) => {
                    (start, found) = (Start::Earliest, BTreeMap::new());
                    continue;
                }
                page => page?.chunk,
            };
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
        self.groups()
            .get(group)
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
