//! A partition's state in memory, and the part of it that a snapshot stores.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use lowwater_record::Offset;
use lowwater_retention::{Cleanings, Landmarks, OffsetSet, Progress, TopicConfig};
use lowwater_segment::{OpenFiles, Segment, SegmentInfo};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::epochs::Epochs;
use crate::marks::Marks;
use crate::producers::Producers;
use crate::transactions::{AbortedTransactions, OpenTransactions};
use crate::{PartitionId, Replicas, Watchers, stored};

/// The offsets that a partition holds: from `low` up to, but not including, `high`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    pub low: Offset,
    pub high: Offset,
}

/// A partition as a checkpoint saw it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "stored::v2::Partition", into = "stored::v2::Partition")]
pub struct PartitionSnapshot {
    pub id: PartitionId,
    pub topic_name: Arc<str>,
    pub sealed: Vec<SegmentInfo>,
    pub active: SegmentInfo,
    pub(crate) ledger: Ledger,
    pub(crate) progress: Progress,
    pub(crate) aborted: AbortedTransactions,
    pub(crate) custody: Custody,
}

/// What a node of a cluster has of a partition. No command decides this.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Custody {
    /// It knows the segments, and other nodes keep their records.
    pub(crate) is_metadata_only: bool,
    /// Below this offset, tombstones may have gone that this node never had.
    pub(crate) compacted_elsewhere: Offset,
}

impl PartitionSnapshot {
    /// Whether other nodes keep its records, so that it has no files here.
    pub fn is_metadata_only(&self) -> bool {
        self.custody.is_metadata_only
    }

    /// Its segments, oldest first. The last is the active one.
    pub fn segments(&self) -> impl Iterator<Item = &SegmentInfo> {
        self.sealed.iter().chain([&self.active])
    }

    /// Whether a checkpoint could have seen these segments and counts.
    pub fn is_possible(&self) -> bool {
        self.segments().all(SegmentInfo::is_possible)
            && !self.active.is_sealed
            && i64::try_from(self.ledger.appended_bytes.max(self.ledger.config_version)).is_ok()
    }
}

/// What commands have decided about a partition, apart from its records.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ledger {
    pub(crate) config: Arc<TopicConfig>,
    pub(crate) marks: Marks,
    pub(crate) config_version: u64,
    pub(crate) rolls_since_mark_moved: u32,
    pub(crate) cleanings: Cleanings,
    pub(crate) appended_bytes: u64,
    pub(crate) freed_bytes: u64,
    pub(crate) epochs: Epochs,
    pub(crate) producers: Producers,
    pub(crate) open: OpenTransactions,
    /// Transactions' markers and aborted records, which are never unread and never lost.
    pub(crate) hidden: OffsetSet,
    pub(crate) landmarks: Landmarks,
}

pub(crate) struct State {
    pub(crate) ledger: Ledger,
    pub(crate) sealed: VecDeque<Arc<Segment>>,
    pub(crate) sealed_bytes: u64,
    pub(crate) progress: Progress,
    pub(crate) aborted: AbortedTransactions,
    pub(crate) active: Arc<Segment>,
    /// Sealed segments that may still have bytes in memory.
    pub(crate) unwritten: Vec<Arc<Segment>>,
    /// Segments that left the log, and whose files wait for a checkpoint.
    pub(crate) garbage: Vec<Arc<Segment>>,
    pub(crate) is_deleted: bool,
    pub(crate) custody: Custody,
    /// How often its segments were replaced by those of another node, or given up.
    pub(crate) replacements: u32,
}

impl State {
    pub(crate) fn bounds(&self) -> Bounds {
        Bounds { low: self.ledger.marks.low(), high: self.active.info().next_offset() }
    }

    /// All segments, oldest first.
    pub(crate) fn segments(&self) -> impl Iterator<Item = &Arc<Segment>> {
        self.sealed.iter().chain([&self.active])
    }
}

/// Counts that its owner keeps with a partition. They are not stored.
#[derive(Default)]
pub struct Tallies {
    /// Stored bytes that were read for clients.
    pub read_bytes: AtomicU64,
    /// Records that a hard cap took from under a group's hold.
    pub lost_to_caps: AtomicU64,
    /// Reads that failed here, and that another node served.
    pub reads_past_damage: AtomicU64,
}

/// One ordered log.
pub struct Partition {
    id: PartitionId,
    topic_name: Arc<str>,
    pub(crate) dir: Arc<Path>,
    pub(crate) files: Arc<OpenFiles>,
    pub(crate) replicas: Arc<OnceLock<Box<dyn Replicas>>>,
    pub(crate) state: RwLock<State>,
    /// Held while files are created or removed. True once the directory is ready for them.
    pub(crate) has_directory: Mutex<bool>,
    pub(crate) awaits_write_out: AtomicBool,
    pub(crate) needs_directory_sync: AtomicBool,
    watchers: Watchers,
    pub tallies: Tallies,
}

impl Partition {
    pub(crate) fn load(
        files: &Arc<OpenFiles>,
        replicas: Arc<OnceLock<Box<dyn Replicas>>>,
        dir: Arc<Path>,
        snapshot: PartitionSnapshot,
    ) -> Self {
        let open =
            if snapshot.is_metadata_only() { Segment::metadata_replica } else { Segment::load };
        let load = |info| Arc::new(open(files, &dir, info));
        let state = State {
            ledger: snapshot.ledger,
            progress: snapshot.progress,
            aborted: snapshot.aborted,
            sealed_bytes: snapshot.sealed.iter().map(SegmentInfo::bytes).sum(),
            sealed: snapshot.sealed.into_iter().map(load).collect(),
            active: load(snapshot.active),
            unwritten: Vec::new(),
            garbage: Vec::new(),
            is_deleted: false,
            custody: snapshot.custody,
            replacements: 0,
        };
        Self {
            id: snapshot.id,
            topic_name: snapshot.topic_name,
            dir,
            files: files.clone(),
            replicas,
            state: RwLock::new(state),
            has_directory: Mutex::new(false),
            awaits_write_out: AtomicBool::new(false),
            needs_directory_sync: AtomicBool::new(false),
            watchers: Watchers::default(),
            tallies: Tallies::default(),
        }
    }

    /// The partition's id.
    pub fn id(&self) -> PartitionId {
        self.id
    }

    /// The name of its topic.
    pub fn topic_name(&self) -> &Arc<str> {
        &self.topic_name
    }

    pub(crate) fn directory_key(&self) -> (Arc<str>, u32) {
        (self.topic_name.clone(), self.id.index)
    }

    /// Its low-water and high-water marks.
    pub fn bounds(&self) -> Bounds {
        self.state.read().bounds()
    }

    /// Its segments, oldest first. The last is the active one.
    pub fn segments(&self) -> Vec<SegmentInfo> {
        self.state.read().segments().map(|segment| segment.info()).collect()
    }

    /// The size of its segments.
    pub fn bytes(&self) -> u64 {
        self.state.read().bytes()
    }

    /// How many bytes were ever appended to it.
    pub fn appended_bytes(&self) -> u64 {
        self.state.read().ledger.appended_bytes
    }

    /// The settings that it runs under.
    pub fn config(&self) -> Arc<TopicConfig> {
        self.state.read().ledger.config.clone()
    }

    /// Applies new settings.
    pub fn configure(&self, config: Arc<TopicConfig>) {
        let ledger = &mut self.state.write().ledger;
        ledger.config = config;
        ledger.config_version += 1;
    }

    /// Whether its topic was deleted.
    pub fn is_deleted(&self) -> bool {
        self.state.read().is_deleted
    }

    /// Those who wait for it to change.
    pub fn watchers(&self) -> &Watchers {
        &self.watchers
    }
}
