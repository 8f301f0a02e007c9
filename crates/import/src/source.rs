//! Finds the partitions' folders, and their segments. No record is read here.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use lowwater_disk::{DirEntry, Disk, OpenMode};
use lowwater_partition::TopicId;
use lowwater_record::Offset;
use lowwater_segment::{FileKind, FileName};

use crate::Request;
use crate::checkpoints::{Checkpoint, Checkpoints, read_text};
use crate::error::{Error, Result};

pub(crate) const METADATA: &str = "__cluster_metadata";
pub(crate) const OFFSETS: &str = "__consumer_offsets";
pub(crate) const TRANSACTIONS: &str = "__transaction_state";
/// Kafka's own topics that are read for what they tell, and not copied.
const CONSULTED: [&str; 3] = [METADATA, OFFSETS, TRANSACTIONS];
/// Kafka's own topics for what this broker does not do.
const UNUSED: [&str; 2] = ["__share_group_state", "__remote_log_metadata"];

pub(crate) fn is_kafkas_own(topic: &str) -> bool {
    CONSULTED.contains(&topic) || UNUSED.contains(&topic)
}

/// A file of batches.
pub(crate) struct LogFile {
    pub path: PathBuf,
    pub base_offset: Offset,
    pub bytes: u64,
}

/// One copy of a partition.
pub(crate) struct Folder {
    pub path: PathBuf,
    pub topic: String,
    pub index: u32,
    pub topic_id: Option<TopicId>,
    pub checkpoint: Checkpoint,
    /// Oldest first, without those that lie wholly below the start.
    pub segments: Vec<LogFile>,
    /// The newest snapshot of KRaft's metadata, with the offset at which it ends.
    pub snapshot: Option<(Offset, LogFile)>,
}

/// All that was found.
#[derive(Default)]
pub(crate) struct Source {
    pub partitions: BTreeMap<(String, u32), Folder>,
    /// Those of Kafka's own topics, by path. There may be several replicas of one.
    consulted: BTreeMap<PathBuf, Folder>,
    pub node_id: Option<String>,
    /// Whether a log directory was named, and not just the folders that are wanted.
    pub is_whole_broker: bool,
}

impl Source {
    pub fn find(disk: &dyn Disk, request: &Request, notes: &mut Vec<String>) -> Result<Self> {
        let mut finder = Finder { disk, request, notes, source: Self::default() };
        for path in &request.sources {
            finder.check_outside(path)?;
            let entries = list(disk, path)?;
            if entries.iter().any(|entry| segment_base(entry).is_some()) {
                finder.add_lone_folder(path)?;
            } else {
                let checkpoints = Checkpoints::read(disk, path)?.unwrap_or_default();
                finder.source.is_whole_broker = true;
                finder.add_log_dir(path, &checkpoints, |_| true)?;
            }
        }
        Ok(finder.source)
    }

    /// The folders of one of Kafka's own topics.
    pub fn consulted(&self, topic: &str) -> impl Iterator<Item = &Folder> {
        self.consulted.values().filter(move |folder| folder.topic == topic)
    }

    pub fn bytes(&self) -> u64 {
        self.partitions.values().chain(self.consulted.values()).map(Folder::bytes).sum()
    }
}

struct Finder<'a> {
    disk: &'a dyn Disk,
    request: &'a Request,
    notes: &'a mut Vec<String>,
    source: Source,
}

impl Finder<'_> {
    fn check_outside(&self, kafka: &Path) -> Result<()> {
        let data_dir = &self.request.data_dir;
        if data_dir.starts_with(kafka) {
            return Err(Error::InsideSource { data_dir: data_dir.clone(), kafka: kafka.into() });
        }
        Ok(())
    }

    /// A folder that still lies in its log directory has its start, settings and groups there.
    fn add_lone_folder(&mut self, path: &Path) -> Result<()> {
        let parent = path.parent().unwrap_or(path);
        let checkpoints = Checkpoints::read(self.disk, parent)?;
        if let Some(checkpoints) = &checkpoints {
            self.check_outside(parent)?;
            self.add_log_dir(parent, checkpoints, |topic| CONSULTED.contains(&topic))?;
        }
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let (topic, index) = split_name(&name).unwrap_or((&name, 0));
        self.add(path, topic, index, &checkpoints.unwrap_or_default())
    }

    fn add_log_dir(
        &mut self,
        dir: &Path,
        checkpoints: &Checkpoints,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<()> {
        self.source.node_id = self.source.node_id.take().or(checkpoints.node_id.clone());
        for DirEntry { name, is_dir } in list(self.disk, dir)? {
            let (path, partition) = (dir.join(&name), split_name(&name));
            if !is_dir || name == "lost+found" || !is_wanted(partition.map_or(&name, |it| it.0)) {
                continue;
            }
            match (partition, name.rsplit_once('-')) {
                (Some((topic, index)), _) => self.add(&path, topic, index, checkpoints)?,
                (_, Some((_, "delete" | "stray"))) => self.skip(&path, "Kafka had deleted it"),
                (_, Some((_, "future"))) => self.skip(&path, "it is a move that had not finished"),
                _ => self.skip(&path, "its name is not TOPIC-PARTITION"),
            }
        }
        Ok(())
    }

    fn skip(&mut self, path: &Path, reason: &str) {
        self.notes.push(format!("{path:?} is left out: {reason}"));
    }

    fn add(&mut self, path: &Path, topic: &str, index: u32, known: &Checkpoints) -> Result<()> {
        if UNUSED.contains(&topic) || self.request.excluded.matches(topic) {
            return Ok(());
        }
        let folder = Folder::read(self.disk, path, topic, index, known.of(topic, index))?;
        if folder.segments.is_empty() && folder.snapshot.is_none() {
            self.skip(path, "it has no segment");
        } else if CONSULTED.contains(&topic) {
            self.source.consulted.insert(path.into(), folder);
        } else if let Some(first) = self.source.partitions.insert((topic.into(), index), folder)
            && first.path != path
        {
            return Err(Error::Twice { first: first.path, second: path.into() });
        }
        Ok(())
    }
}

impl Folder {
    fn read(
        disk: &dyn Disk,
        path: &Path,
        topic: &str,
        index: u32,
        mut checkpoint: Checkpoint,
    ) -> Result<Self> {
        let (mut segments, mut snapshot) = (Vec::new(), None);
        // Names sort as their offsets do.
        for entry in list(disk, path)? {
            let path = path.join(&entry.name);
            if entry.name.ends_with(".log.swap") {
                return Err(Error::Swap(path));
            } else if let Some(base_offset) = segment_base(&entry) {
                segments.push(LogFile::measure(disk, path, base_offset)?);
            } else if let Some(end) = snapshot_end(&entry.name) {
                snapshot = Some((end, LogFile::measure(disk, path, Offset::ZERO)?));
            }
        }
        let first = segments.first().map(|first| first.base_offset);
        checkpoint.start = checkpoint.start.max(first.unwrap_or_default());
        let begun = segments.partition_point(|it| it.base_offset <= checkpoint.start);
        segments.drain(..begun.saturating_sub(1));
        let topic_id = read_text(disk, &path.join("partition.metadata"))?;
        let topic_id = topic_id.and_then(|text| parse_topic_id(&text));
        let (path, topic) = (path.into(), topic.into());
        Ok(Self { path, topic, index, topic_id, checkpoint, segments, snapshot })
    }

    pub fn bytes(&self) -> u64 {
        let snapshot = self.snapshot.iter().map(|(_, file)| file);
        self.segments.iter().chain(snapshot).map(|file| file.bytes).sum()
    }
}

impl LogFile {
    fn measure(disk: &dyn Disk, path: PathBuf, base_offset: Offset) -> Result<Self> {
        let bytes = disk.open(&path, OpenMode::Read).and_then(|file| file.size());
        Ok(Self { bytes: bytes.map_err(Error::io("read", &path))?, path, base_offset })
    }
}

fn list(disk: &dyn Disk, dir: &Path) -> Result<Vec<DirEntry>> {
    disk.list(dir).map_err(Error::io("list", dir))
}

/// `orders-3` is partition 3 of `orders`.
fn split_name(name: &str) -> Option<(&str, u32)> {
    let (topic, index) = name.rsplit_once('-')?;
    Some((topic, index.parse().ok()?))
}

fn segment_base(entry: &DirEntry) -> Option<Offset> {
    let name = FileName::parse(&entry.name)?;
    let is_log = name.kind == FileKind::Log && name.staged.is_none();
    (is_log && i64::try_from(name.base_offset.0).is_ok()).then_some(name.base_offset)
}

/// A snapshot is named `<end offset>-<epoch>.checkpoint`.
fn snapshot_end(name: &str) -> Option<Offset> {
    let (end, _epoch) = name.strip_suffix(".checkpoint")?.split_once('-')?;
    end.parse().ok().map(Offset)
}

fn parse_topic_id(text: &str) -> Option<TopicId> {
    let encoded = text.lines().find_map(|line| line.strip_prefix("topic_id:"))?;
    let bytes = URL_SAFE_NO_PAD.decode(encoded.trim()).ok()?.try_into().ok()?;
    Some(TopicId(u128::from_be_bytes(bytes))).filter(|id| id.0 != 0)
}
