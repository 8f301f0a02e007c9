//! Writes directories as Kafka does, and imports them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_broker::{Offset, Timestamp};
use lowwater_disk::{Disk, SimDisk, create_dir_durably, read_file, replace_file};
use lowwater_import::{Error, Progress, Report, Request};
use lowwater_record::{BatchBuilder, Compression, Marker, marker_batch, place};
use lowwater_retention::Patterns;
use lowwater_store::{Environment, Threads};

use crate::sim::{DATA, Node, Pairs, START, record, settings};

pub const LEADER_EPOCH: i32 = 5;
/// Years before [`START`].
pub const WRITTEN_AT: Timestamp = Timestamp(1_600_000_000_000);
pub const FIRST: &str = "t-0/00000000000000000000.log";

pub fn environment(disk: &SimDisk) -> Environment {
    let (disk, clock) = (Arc::new(disk.clone()), Arc::new(START));
    Environment { disk, clock, seed: 7, threads: Threads::Inline }
}

/// A key and a value.
pub type Pair = (Option<Vec<u8>>, Option<Vec<u8>>);

/// One segment.
#[derive(Default)]
pub struct Log {
    base: u64,
    next: u64,
    pub bytes: Vec<u8>,
}

impl Log {
    pub fn at(base: u64) -> Self {
        Self { base, next: base, bytes: Vec::new() }
    }

    /// A batch of `key=value` or `value` for each word.
    pub fn words(self, words: &str) -> Self {
        self.batch(None, pairs(words))
    }

    /// A batch, in the transaction of `producer` if there is one.
    pub fn batch(self, producer: Option<i64>, records: impl IntoIterator<Item = Pair>) -> Self {
        let mut batch = BatchBuilder::with_capacity(0);
        producer.inspect(|id| batch.producer(*id, 0, self.next as i32, true));
        for (key, value) in records {
            batch.push(WRITTEN_AT, key.as_deref(), value.as_deref(), &[]);
        }
        let count = batch.len() as u64;
        self.append(&mut batch.finish(Compression::None), count)
    }

    pub fn end(self, producer: i64, marker: Marker) -> Self {
        self.append(&mut marker_batch(producer, 0, marker, 0, WRITTEN_AT), 1)
    }

    pub fn gap(self, offsets: u64) -> Self {
        Self { next: self.next + offsets, ..self }
    }

    fn append(mut self, batch: &mut [u8], offsets: u64) -> Self {
        place(batch, Offset(self.next), LEADER_EPOCH);
        self.bytes.extend(&*batch);
        self.gap(offsets)
    }
}

pub fn pairs(words: &str) -> Vec<Pair> {
    let records = words.split(' ').map(record);
    records.map(|it| (it.key.map(Vec::from), it.value.map(Vec::from))).collect()
}

fn string(text: &str) -> Vec<u8> {
    [&(text.len() as i16).to_be_bytes(), text.as_bytes()].concat()
}

fn compact(text: &str) -> Vec<u8> {
    [&[text.len() as u8 + 1], text.as_bytes()].concat()
}

/// A commit in partition 0 of `topic`, with the note `vN` for its version, or its removal.
pub fn commit_record(group: &str, topic: &str, offset: Option<i64>, version: u8) -> Pair {
    let key = [vec![0, 1], string(group), string(topic), vec![0; 4]].concat();
    let note = [string, compact][usize::from(version >= 4)](&format!("v{version}"));
    let epoch = vec![0xff; if version >= 3 { 4 } else { 0 }];
    let value =
        |offset: i64| [vec![0, version], offset.to_be_bytes().into(), epoch, note, vec![0; 9]];
    (Some(key), offset.map(|offset| value(offset).concat()))
}

pub fn transaction_record(producer: i64, state: u8) -> Pair {
    let key = [vec![0, 0], string(&format!("id-{producer}"))].concat();
    (Some(key), Some([&[0, 0][..], &producer.to_be_bytes(), &[0; 6], &[state], &[0; 20]].concat()))
}

pub fn metadata_record(kind: u8, fields: &[&[u8]]) -> Pair {
    (None, Some([&[1, kind, 0][..], &fields.concat(), &[0]].concat()))
}

pub fn topic_record(name: &str, id: u128) -> Pair {
    metadata_record(2, &[&compact(name), &id.to_be_bytes()])
}

pub fn partition_record(index: i32, topic: u128) -> Pair {
    metadata_record(3, &[&index.to_be_bytes(), &topic.to_be_bytes()])
}

/// `resource` is 2 for a topic and 4 for a broker.
pub fn setting_record(resource: u8, of: &str, name: &str, value: Option<&str>) -> Pair {
    let value = value.map_or(vec![0], compact);
    metadata_record(4, &[&[resource], &compact(of), &compact(name), &value])
}

/// The log directory `/kafka`.
#[derive(Default)]
pub struct Kafka {
    pub disk: SimDisk,
}

impl Kafka {
    pub fn file(&self, name: &str, bytes: impl AsRef<[u8]>) -> &Self {
        let path = Path::new("/kafka").join(name);
        create_dir_durably(&self.disk, path.parent().unwrap()).unwrap();
        replace_file(&self.disk, &path, bytes.as_ref()).unwrap();
        self
    }

    pub fn log(&self, folder: &str, log: Log) -> &Self {
        self.file(&format!("{folder}/{:020}.log", log.base), log.bytes)
    }

    pub fn metadata(&self, records: impl IntoIterator<Item = Pair>) -> &Self {
        self.log("__cluster_metadata-0", Log::at(0).batch(None, records))
    }

    pub fn run(&self, request: &Request) -> Result<Report, Error> {
        lowwater_import::import(&environment(&self.disk), request, &Progress::default())
    }

    /// Imports, sees that the result is sound, and gives the notes.
    pub fn import_as(&self, request: &Request) -> String {
        let before = tree(&self.disk, "/kafka");
        let report = self.run(request).unwrap();
        assert!(tree(&self.disk, "/kafka") == before, "the source was changed");
        let found =
            lowwater_inspect::verify(&environment(&self.disk), DATA.as_ref(), &mut |_, _| {});
        let faults = Vec::from_iter(found.unwrap().faults.iter().map(ToString::to_string));
        assert!(faults.is_empty(), "{faults:?}");
        report.notes.join("\n")
    }

    pub fn import(&self) -> String {
        self.import_as(&request(&["/kafka"]))
    }

    /// The error of an import that must fail, and leave the disk as it was.
    pub fn refusal_of(&self, request: &Request) -> String {
        let before = tree(&self.disk, "/");
        let error = self.run(request).unwrap_err().to_string();
        assert!(tree(&self.disk, "/") == before, "something was left behind: {error}");
        error
    }

    pub fn refusal(&self) -> String {
        self.refusal_of(&request(&["/kafka"]))
    }

    /// A broker on the result, after a power cut.
    pub async fn serve(&self, pairs: Pairs<'_>) -> Node {
        let disk = self.disk.after_power_cut(&mut fastrand::Rng::with_seed(1));
        Node::open(disk, settings(pairs), START, 1).await.unwrap()
    }
}

pub fn request(sources: &[&str]) -> Request {
    Request {
        sources: sources.iter().map(PathBuf::from).collect(),
        data_dir: DATA.into(),
        excluded: Patterns::new(""),
        defaults: BTreeMap::new(),
        allows_partial: false,
    }
}

pub fn partial() -> Request {
    Request { allows_partial: true, ..request(&["/kafka"]) }
}

/// Every name below `dir`, with its bytes unless it is a directory.
pub fn tree(disk: &SimDisk, dir: &str) -> BTreeMap<PathBuf, Option<Vec<u8>>> {
    let (mut tree, mut dirs) = (BTreeMap::new(), vec![PathBuf::from(dir)]);
    while let Some(dir) = dirs.pop() {
        for entry in disk.list(&dir).unwrap_or_default() {
            let path = dir.join(entry.name);
            dirs.extend(entry.is_dir.then(|| path.clone()));
            let bytes = (!entry.is_dir).then(|| read_file(disk, &path).unwrap());
            tree.insert(path, bytes);
        }
    }
    tree
}

/// Each committed record of a topic's first partition, as its offset and its word.
pub async fn listing(node: &Node, topic: &str) -> String {
    let contents = node.contents(topic, 0).await.unwrap();
    Vec::from_iter(contents.iter().map(|(offset, word)| format!("{offset}{word}"))).join(" ")
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in: {text}");
}
