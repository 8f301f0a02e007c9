//! A broker on a simulated disk and clock, on one thread, so that a seed replays a run.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use lowwater_broker::*;
use lowwater_disk::{Disk, OpenMode, SimDisk};
use lowwater_record::Marker;
use lowwater_retention::Overrides;
pub use lowwater_simulator::{DATA, OUTSIDER, caller, consumer, simulate};
use lowwater_state::ProducerEpoch;

pub const START: Timestamp = Timestamp(1_800_000_000_000);
pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3600);

pub type Pairs<'a> = &'a [(&'a str, &'a str)];

pub const TABLE: Pairs = &[("cleanup.policy", "compact"), ("table", "true")];

pub fn overrides(pairs: Pairs) -> Overrides {
    pairs.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()
}

pub fn settings(pairs: Pairs) -> Settings {
    let mut settings = Settings::default();
    pairs.iter().for_each(|(name, value)| settings.set(name, value).unwrap());
    settings
}

pub fn waiting(wait: Duration) -> ReadOptions {
    ReadOptions { wait, ..ReadOptions::default() }
}

pub fn text(bytes: Option<&[u8]>) -> String {
    String::from_utf8_lossy(bytes.unwrap_or(b"-")).into_owned()
}

/// The code of the error that a call must give.
pub fn code<T>(result: Result<T, Error>) -> &'static str {
    result.err().expect("it should have been refused").code()
}

#[derive(Clone)]
pub struct Node {
    node: lowwater_simulator::Node,
    starts: Arc<AtomicU64>,
}

impl Deref for Node {
    type Target = lowwater_simulator::Node;

    fn deref(&self) -> &Self::Target {
        &self.node
    }
}

impl Node {
    pub async fn start(pairs: Pairs<'_>) -> Self {
        Self::open(SimDisk::new(), settings(pairs), START, 0).await.unwrap()
    }

    pub async fn open(
        disk: SimDisk,
        settings: Settings,
        now: Timestamp,
        seed: u64,
    ) -> Result<Self, OpenError> {
        let node = lowwater_simulator::Node::open(disk, settings, now, seed).await?;
        Ok(Self { node, starts: Arc::new(AtomicU64::new(seed)) })
    }

    pub fn around(disk: SimDisk, broker: Broker) -> Self {
        Self { node: lowwater_simulator::Node::around(disk, broker, START), starts: Arc::default() }
    }

    /// Another broker with the same settings, on `disk`, after `downtime`.
    pub async fn successor(&self, disk: SimDisk, downtime: Duration) -> Result<Self, OpenError> {
        self.successor_with_wrong_clock(disk, downtime, 0).await
    }

    pub async fn successor_with_wrong_clock(
        &self,
        disk: SimDisk,
        downtime: Duration,
        error_ms: i64,
    ) -> Result<Self, OpenError> {
        let seed = self.starts.fetch_add(1 << 32, Ordering::Relaxed) * 31 % (1 << 48) + 1;
        let (settings, now) = (self.settings().clone(), self.now() + downtime);
        let node =
            lowwater_simulator::Node::open_with_wrong_clock(disk, settings, now, error_ms, seed);
        Ok(Self { node: node.await?, starts: Arc::new(AtomicU64::new(seed)) })
    }

    /// The broker that starts after a power cut now.
    pub async fn after_power_cut(&self, seed: u64) -> Self {
        let disk = self.disk.after_power_cut(&mut fastrand::Rng::with_seed(seed));
        self.successor(disk, Duration::ZERO).await.unwrap()
    }

    pub async fn after_kill(&self) -> Self {
        self.successor(self.disk.after_kill(), Duration::ZERO).await.unwrap()
    }

    pub async fn after_restart(&self) -> Self {
        self.close().await.unwrap();
        self.successor(self.disk.clone(), Duration::ZERO).await.unwrap()
    }

    pub async fn create(&self, topic: &str, partitions: u32, config: Pairs<'_>) -> Arc<Topic> {
        self.topics()
            .apply(topic, Change::ensure(Some(partitions), &overrides(config)))
            .await
            .unwrap()
            .topic
    }

    pub async fn set(&self, topic: &str, config: Pairs<'_>) -> Result<Arc<Topic>, Error> {
        self.topics().apply(topic, Change::alter(None, &changes(config))).await.map(|it| it.topic)
    }

    /// Produces `key=value` or `value` for each word. The value `-` is a tombstone.
    pub async fn send(&self, topic: &str, partition: u32, words: &str) -> Result<Vec<u64>, Error> {
        let mut draft = self.draft(topic)?;
        for word in words.split(' ') {
            draft.push(NewRecord { partition: Some(partition), ..record(word) })?;
        }
        Ok(self.produce(draft).await?.iter().map(|placed| placed.offset.0).collect())
    }

    /// All records of a partition by offset, in the words of [`Self::send`].
    pub async fn contents(
        &self,
        topic: &str,
        partition: u32,
    ) -> Result<BTreeMap<u64, String>, Error> {
        let (mut start, mut contents) = (Start::Earliest, BTreeMap::new());
        loop {
            let page = self.read_partition(topic, partition, start, ReadOptions::default()).await?;
            if page.chunk.is_empty() {
                return Ok(contents);
            }
            contents.extend(page.chunk.records().map(|record| (record.offset.0, word(record))));
            start = Start::Offset(page.chunk.next_offset);
        }
    }

    pub async fn words(&self, topic: &str, partition: u32) -> String {
        Vec::from_iter(self.contents(topic, partition).await.unwrap().into_values()).join(" ")
    }

    pub async fn commit_at(&self, group: &str, topic: &str, offsets: &[u64]) -> Result<(), Error> {
        let commit = |(partition, offset): (u32, &u64)| commit(topic, partition, *offset);
        self.groups()
            .commit(group, CommitBy::Outsider, (0..).zip(offsets).map(commit).collect())
            .await
            .map(drop)
    }

    /// The first partition of a topic.
    pub fn info(&self, topic: &str) -> PartitionInfo {
        self.topics().get(topic).unwrap().describe()[0]
    }

    /// Whether these bytes are in any file of the broker.
    pub fn has_on_disk(&self, needle: &str) -> bool {
        let partitions = self.files("topics").into_keys().map(|name| format!("topics/{name}"));
        partitions.chain(["journal".into(), "tables".into()]).any(|dir| {
            self.files(&dir).keys().any(|name| {
                let bytes =
                    lowwater_disk::read_file(&self.disk, &Path::new(DATA).join(&dir).join(name));
                match bytes {
                    // A node of a cluster runs on other threads, and may just have removed it.
                    Err(error) if error.kind() == std::io::ErrorKind::NotFound => false,
                    bytes => bytes.unwrap().windows(needle.len()).any(|it| it == needle.as_bytes()),
                }
            })
        })
    }

    pub fn positions(&self, group: &str) -> Vec<u64> {
        self.groups()
            .get(group)
            .map_or(Vec::new(), |group| group.offsets.iter().map(|it| it.offset.0).collect())
    }

    /// The names and sizes of what is in a directory below the data directory.
    pub fn files(&self, dir: &str) -> BTreeMap<String, u64> {
        let dir = Path::new(DATA).join(dir);
        let size = |name: &str| {
            self.disk.open(&dir.join(name), OpenMode::Read).and_then(|file| file.size())
        };
        let entries = self.disk.list(&dir).unwrap_or_default().into_iter();
        entries.map(|entry| (entry.name.clone(), size(&entry.name).unwrap_or(0))).collect()
    }
}

pub fn word(record: Record) -> String {
    let value = text(record.value);
    record.key.map_or(value.clone(), |key| format!("{}={value}", text(Some(key))))
}

pub fn words<'a>(chunks: impl IntoIterator<Item = &'a Chunk>) -> String {
    Vec::from_iter(chunks.into_iter().flat_map(Chunk::records).map(word)).join(" ")
}

pub fn changes(config: Pairs) -> BTreeMap<String, Option<String>> {
    overrides(config).into_iter().map(|(name, value)| (name, Some(value))).collect()
}

pub fn record(word: &str) -> NewRecord<'_> {
    let (key, value) = word.split_once('=').map_or((None, word), |(key, value)| (Some(key), value));
    let (key, value) = (key.map(str::as_bytes), (value != "-").then_some(value.as_bytes()));
    NewRecord { key, value, ..NewRecord::default() }
}

pub fn commit(topic: &str, partition: u32, offset: u64) -> Commit {
    Commit::new(topic, partition, Offset(offset))
}

pub fn anonymous(broker: &Broker) -> Broker {
    broker.acting_as(&broker.access().anonymous())
}

/// `assert_eq!` for outcomes, since errors cannot be compared.
#[track_caller]
pub fn assert_same<T: std::fmt::Debug>(found: T, expected: T) {
    assert_eq!(format!("{found:?}"), format!("{expected:?}"));
}

/// A producer that holds transactions open, as a Kafka client does.
pub struct Producer {
    pub name: &'static str,
    pub id: ProducerEpoch,
    sequences: BTreeMap<(String, u32), i32>,
}

impl Producer {
    pub async fn init(node: &Node, name: &'static str) -> Result<Self, Error> {
        Ok(Self {
            name,
            id: node.transactions().init(name, MINUTE, None).await?,
            sequences: BTreeMap::new(),
        })
    }

    pub async fn send(
        &mut self,
        node: &Node,
        topic: &str,
        partition: u32,
        word: &str,
    ) -> Result<(), Error> {
        node.transactions()
            .add_partitions(self.name, self.id, &[(node.topics().get(topic)?, partition)])
            .await?;
        self.send_unannounced(node, topic, partition, word).await
    }

    pub async fn send_unannounced(
        &mut self,
        node: &Node,
        topic: &str,
        partition: u32,
        word: &str,
    ) -> Result<(), Error> {
        let sequence = self.sequences.entry((topic.into(), partition)).or_default();
        let mut batch = lowwater_record::BatchBuilder::with_capacity(0);
        batch.producer(self.id.id, self.id.epoch, *sequence, true);
        batch.push(START, record(word).key, record(word).value, &[]);
        let batch = batch.finish(lowwater_record::Compression::None);
        node.producer()
            .append_batches(vec![node.producer().check_batch(
                node.topics().get(topic)?,
                partition,
                &batch,
            )?])
            .await
            .await
            .remove(0)?;
        *sequence += 1;
        Ok(())
    }

    pub async fn commit_offset(
        &self,
        node: &Node,
        group: &str,
        commit: Commit,
    ) -> Result<(), Error> {
        node.transactions().add_group(self.name, self.id, group).await?;
        let anyone = lowwater_coordinator::Caller { generation: -1, identity: Default::default() };
        node.transactions()
            .commit_offsets(self.name, self.id, group, anyone, vec![commit])
            .await?
            .remove(0)
            .unwrap();
        Ok(())
    }

    pub async fn end(&self, node: &Node, marker: Marker) -> Result<(), Error> {
        node.transactions().end(self.name, self.id, marker).await
    }
}
