//! What the small files at the top of a log directory say. Each `*-checkpoint` is text:
//!
//! ```text
//! 0              the version
//! 1              how many lines follow
//! clicks 0 45    topic, partition, offset
//! ```

use std::collections::BTreeMap;
use std::path::Path;

use lowwater_disk::{Disk, read_file};
use lowwater_record::Offset;

use crate::error::{Error, Result, if_present};

const STARTS: &str = "log-start-offset-checkpoint";
const CLEANED: &str = "cleaner-offset-checkpoint";
const FLUSHED: &str = "recovery-point-offset-checkpoint";
const PROPERTIES: &str = "meta.properties";
const CLEAN_SHUTDOWN: &str = ".kafka_cleanshutdown";

type Offsets = BTreeMap<(String, u32), Offset>;

/// What a log directory says of all its partitions. The default says nothing.
#[derive(Default)]
pub(crate) struct Checkpoints {
    starts: Offsets,
    cleaned: Offsets,
    flushed: Offsets,
    pub node_id: Option<String>,
    pub was_stopped_cleanly: bool,
}

/// What a log directory says of one partition.
#[derive(Clone, Copy, Default)]
pub(crate) struct Checkpoint {
    /// Records below it were deleted, though their segment may be there.
    pub start: Offset,
    pub cleaned_until: Option<Offset>,
    pub flushed_until: Offset,
    pub was_stopped_cleanly: bool,
}

impl Checkpoints {
    /// `None` if `dir` has none of a log directory's files.
    pub fn read(disk: &dyn Disk, dir: &Path) -> Result<Option<Self>> {
        let [starts, cleaned, flushed] =
            [STARTS, CLEANED, FLUSHED].map(|name| read_offsets(disk, &dir.join(name)));
        let (starts, cleaned, flushed) = (starts?, cleaned?, flushed?);
        let properties = read_text(disk, &dir.join(PROPERTIES))?;
        if starts.is_none() && cleaned.is_none() && flushed.is_none() && properties.is_none() {
            return Ok(None);
        }
        let node_id = |text: String| {
            text.lines().find_map(|line| Some(line.strip_prefix("node.id=")?.trim().to_owned()))
        };
        Ok(Some(Self {
            starts: starts.unwrap_or_default(),
            cleaned: cleaned.unwrap_or_default(),
            flushed: flushed.unwrap_or_default(),
            node_id: properties.and_then(node_id),
            was_stopped_cleanly: read_text(disk, &dir.join(CLEAN_SHUTDOWN))?.is_some(),
        }))
    }

    pub fn of(&self, topic: &str, index: u32) -> Checkpoint {
        let key = (topic.to_owned(), index);
        Checkpoint {
            start: self.starts.get(&key).copied().unwrap_or_default(),
            cleaned_until: self.cleaned.get(&key).copied(),
            flushed_until: self.flushed.get(&key).copied().unwrap_or_default(),
            was_stopped_cleanly: self.was_stopped_cleanly,
        }
    }
}

pub(crate) fn read_text(disk: &dyn Disk, path: &Path) -> Result<Option<String>> {
    let bytes = if_present(read_file(disk, path), path)?;
    Ok(bytes.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()))
}

fn read_offsets(disk: &dyn Disk, path: &Path) -> Result<Option<Offsets>> {
    let parsed = read_text(disk, path)?.map(|text| parse(&text)).transpose();
    parsed.map_err(|line| Error::BadCheckpoint { path: path.into(), line })
}

/// The error is the number of a line.
fn parse(text: &str) -> Result<Offsets, usize> {
    let lines = Vec::from_iter(text.trim_end().lines().map(str::trim));
    let entries = match &lines[..] {
        // Kafka makes the file before it has anything to say.
        [] => return Ok(Offsets::new()),
        ["0", count, entries @ ..] if count.parse() == Ok(entries.len()) => entries,
        ["0", ..] => return Err(2),
        _ => return Err(1),
    };
    let entry = |line: &str| {
        let [topic, index, offset] = Vec::from_iter(line.split_whitespace())[..] else {
            return None;
        };
        let offset = u64::try_from(offset.parse::<i64>().ok()?).ok()?;
        Some(((topic.to_owned(), index.parse().ok()?), Offset(offset)))
    };
    (3..).zip(entries).map(|(number, line)| entry(line).ok_or(number)).collect()
}
