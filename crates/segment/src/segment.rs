//! A segment's life: created, appended to, sealed, made durable, and at last retired.

use std::io::ErrorKind;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytes::Bytes;
use lowwater_record::{BatchHeader, Offset, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::append_file::AppendFile;
use crate::indexer::{Indexer, NewEntries};
use crate::open_files::LazyFile;
use crate::{FileKind, FileName, OpenFiles, SegmentError};

/// Index entries contain offsets and positions as signed 32-bit distances.
const MAX_DISTANCE: u64 = i32::MAX as u64;

/// All that is known of a segment without reading it. A snapshot stores this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentInfo {
    /// How often the segment was rewritten.
    pub generation: u32,
    pub is_sealed: bool,
    /// When the broker appended the oldest record. Producers' timestamps play no part.
    pub first_appended_at: Timestamp,
    /// When the broker appended the newest record.
    pub last_appended_at: Timestamp,
    pub(crate) indexer: Indexer,
    /// Whether compaction wrote it. Else it is as the commands made it, and so alike on every node.
    #[serde(default)]
    pub is_compacted: bool,
}

impl SegmentInfo {
    /// The segment as it will be with one more batch, appended at `now`.
    pub fn after(mut self, batch: &BatchHeader, now: Timestamp) -> Self {
        self.add(batch, now);
        self
    }

    fn add(&mut self, batch: &BatchHeader, now: Timestamp) -> NewEntries {
        if self.bytes() == 0 {
            self.first_appended_at = now;
        }
        self.last_appended_at = now;
        self.indexer.add(batch)
    }

    /// The offset in the segment's name: no record has a lower one.
    pub fn base_offset(&self) -> Offset {
        self.indexer.base_offset
    }

    /// The offset after the last batch.
    pub fn next_offset(&self) -> Offset {
        self.indexer.next_offset
    }

    /// The length of the `.log` file.
    pub fn bytes(&self) -> u64 {
        self.indexer.log_bytes
    }

    /// The greatest timestamp of any record.
    pub fn max_timestamp(&self) -> Timestamp {
        self.indexer.greatest.timestamp
    }

    /// How sparse the indexes are. It is fixed for the segment's life.
    pub fn index_interval_bytes(&self) -> u64 {
        self.indexer.interval_bytes
    }

    /// Whether appending could have led to these offsets and lengths.
    pub fn is_possible(&self) -> bool {
        let Indexer { offset_index, time_index, last_entry, .. } = self.indexer;
        let last_position = last_entry.map_or(0, |entry| entry.position);
        (self.base_offset()..=Offset(i64::MAX as u64)).contains(&self.next_offset())
            && self.bytes() <= u32::MAX.into()
            && offset_index.bytes.max(time_index.bytes).max(last_position) <= self.bytes()
    }

    /// Whether the indexes could describe the segment after it grew by this much.
    pub fn can_index(&self, more_bytes: u64, next_offset: Offset) -> bool {
        self.bytes() + more_bytes <= MAX_DISTANCE
            && next_offset.distance_from(self.base_offset()) <= MAX_DISTANCE
    }
}

/// One `.log` with its `.index` and `.timeindex`. One thread appends; any may read or write out.
pub struct Segment {
    info: Mutex<SegmentInfo>,
    pub(crate) log: AppendFile,
    pub(crate) offset_index: AppendFile,
    pub(crate) time_index: AppendFile,
    /// Indexes found on disk are checked on first use, so that a start does not read them.
    pub(crate) are_indexes_checked: Mutex<bool>,
    /// It keeps its info and no bytes, and its files are never touched.
    is_metadata_only: bool,
    pub(crate) is_damaged: AtomicBool,
}

impl Segment {
    /// An empty segment. Past generation 0, its files are staged until [`Self::publish`].
    pub fn create(
        files: &Arc<OpenFiles>,
        dir: &Arc<Path>,
        base_offset: Offset,
        generation: u32,
        index_interval_bytes: u64,
    ) -> Self {
        let info = SegmentInfo {
            generation,
            is_sealed: false,
            first_appended_at: Timestamp::NONE,
            last_appended_at: Timestamp::NONE,
            indexer: Indexer::new(base_offset, index_interval_bytes),
            is_compacted: false,
        };
        Self::new(files, dir, info, (generation > 0).then_some(generation))
    }

    /// A segment that a snapshot names. Nothing is read until it is needed.
    pub fn load(files: &Arc<OpenFiles>, dir: &Arc<Path>, info: SegmentInfo) -> Self {
        Self::new(files, dir, info, None)
    }

    /// A segment whose batches other nodes have. Appending takes only a batch's header.
    pub fn metadata_replica(files: &Arc<OpenFiles>, dir: &Arc<Path>, info: SegmentInfo) -> Self {
        Self { is_metadata_only: true, ..Self::load(files, dir, info) }
    }

    fn new(
        files: &Arc<OpenFiles>,
        dir: &Arc<Path>,
        info: SegmentInfo,
        staged: Option<u32>,
    ) -> Self {
        let file = |kind, len| {
            let name = FileName { base_offset: info.base_offset(), kind, staged };
            AppendFile::new(LazyFile::new(files, dir, name), len)
        };
        Self {
            log: file(FileKind::Log, info.bytes()),
            offset_index: file(FileKind::OffsetIndex, info.indexer.offset_index.bytes),
            time_index: file(FileKind::TimeIndex, info.indexer.time_index.bytes),
            are_indexes_checked: Mutex::new(info.bytes() == 0),
            info: Mutex::new(info),
            is_metadata_only: false,
            is_damaged: AtomicBool::new(false),
        }
    }

    /// The segment as it is now.
    pub fn info(&self) -> SegmentInfo {
        *self.info.lock()
    }

    /// Adds a batch, in memory. It is readable at once.
    pub fn append(&self, header: &BatchHeader, batch: Bytes, now: Timestamp) {
        let mut info = self.info.lock();
        assert!(!info.is_sealed && header.base_offset >= info.next_offset(), "a log only grows");
        assert!(self.is_metadata_only || header.size == batch.len(), "a batch is whole");
        if !self.is_metadata_only {
            self.log.append(batch);
        }
        self.index(info.add(header, now));
    }

    /// Dates a compacted segment like the ones it replaces.
    pub fn backdate(&self, appended: RangeInclusive<Timestamp>) {
        let mut info = self.info.lock();
        (info.first_appended_at, info.last_appended_at) = appended.into_inner();
        info.is_compacted = true;
    }

    /// Gives its appends other dates.
    pub fn redate(&self, date: impl Fn(Timestamp) -> Timestamp) {
        let mut info = self.info.lock();
        info.first_appended_at = date(info.first_appended_at);
        info.last_appended_at = date(info.last_appended_at);
    }

    /// Makes a copy that has all the batches of `original` like it in all but its generation.
    /// False, with nothing changed, if it has other batches.
    pub fn take_after(&self, original: &SegmentInfo) -> bool {
        let mut info = self.info.lock();
        let mut indexer = info.indexer;
        let last = original.is_sealed.then(|| indexer.index_greatest_timestamp());
        let is_alike = indexer == original.indexer;
        if is_alike {
            self.index(last.unwrap_or_default());
            *info = SegmentInfo { generation: info.generation, ..*original };
        }
        is_alike
    }

    /// Ends appending.
    pub fn seal(&self) {
        let mut info = self.info.lock();
        self.index(info.indexer.index_greatest_timestamp());
        info.is_sealed = true;
    }

    fn index(&self, entries: NewEntries) {
        if self.is_metadata_only {
            return;
        }
        entries.offset.inspect(|entry| self.offset_index.append_copy(entry));
        entries.time.inspect(|entry| self.time_index.append_copy(entry));
    }

    fn files(&self) -> [&AppendFile; 3] {
        [&self.log, &self.offset_index, &self.time_index]
    }

    /// Hands what was appended to the kernel, creating the files if need be.
    pub fn write_out(&self) -> Result<(), SegmentError> {
        self.files().into_iter().try_for_each(AppendFile::write_out)
    }

    /// Starts the work of [`Self::sync`] without waiting, so that many files share the wait.
    pub fn start_writeback(&self) {
        self.log.start_writeback();
    }

    /// Makes the batches that were written out durable, and says whether there were any.
    ///
    /// The indexes are left to the kernel: after a power cut their checksums show what was lost.
    pub fn sync(&self) -> Result<bool, SegmentError> {
        self.log.sync()
    }

    /// Cuts off what was written after the snapshot that this segment was loaded from. A log that has
    /// less than the snapshot says is damaged from now on.
    pub fn cut_to_snapshot(&self) -> Result<(), SegmentError> {
        let [log_bytes, ..] = self.files().map(|file| match file.cut_to_len() {
            Err(SegmentError::Io { source, .. }) if source.kind() == ErrorKind::NotFound => Ok(0),
            size => size,
        });
        let (found, expected) = (log_bytes?, self.info().bytes());
        if found < expected {
            self.note_damage();
            let path = self.log.file.path();
            tracing::error!(
                ?path,
                found,
                expected,
                "a segment is cut short; restore it from a backup, or see `lowwater verify` and \
                 `lowwater repair`"
            );
        }
        Ok(())
    }

    /// Gives staged files their final names, and says whether any was staged.
    pub fn publish(&self) -> Result<bool, SegmentError> {
        self.files().into_iter().try_fold(false, |any, file| Ok(file.file.publish()? | any))
    }

    /// Hard-links its files into `dir` under their published names, staged or not. What was written
    /// out stays readable there, whatever becomes of the segment. A missing index is passed over.
    pub fn link_into(&self, dir: &Path) -> Result<(), SegmentError> {
        let is_missing = |error: &SegmentError| matches!(error, SegmentError::Io { source, .. } if source.kind() == ErrorKind::NotFound);
        self.log.file.link_into(dir).inspect_err(|error| {
            // Other failures say nothing of the log: the volume may have no hard links.
            if is_missing(error) {
                self.note_fault(error);
            }
        })?;
        [&self.offset_index, &self.time_index].into_iter().try_for_each(|index| {
            match index.file.link_into(dir) {
                Err(error) if is_missing(&error) => Ok(()),
                linked => linked,
            }
        })
    }

    /// Unlinks the files. Reads that have them open finish; later ones get [`SegmentError::Retired`].
    pub fn retire(&self) -> Result<(), SegmentError> {
        self.files().into_iter().try_for_each(|file| file.file.retire())
    }
}
