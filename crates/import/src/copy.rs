//! Copies partitions side by side, and indexes them on the way.
//!
//! The drive is told to write as the copy goes, and a file is synced only some files later, so
//! that reading, checking and writing overlap.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::{DiskFile, OpenMode};
use lowwater_partition::PartitionSnapshot;
use lowwater_record::{Batch, Marker, Offset, Timestamp, marker_batch, place};
use lowwater_retention::TopicConfig;
use lowwater_segment::inspect::Reindex;
use lowwater_segment::{FileKind, FileName, SegmentInfo};
use lowwater_store::{Environment, Threads};
use parking_lot::Mutex;

use crate::Context;
use crate::error::{Error, Result};
use crate::log::{Reader, Verdict};
use crate::plan::Plan;
use crate::source::Folder;
use crate::transactions::Committing;

/// They mostly wait for the drive, so this does not follow the number of cores.
const COPIERS: usize = 4;
/// How many files each copier keeps open for a later sync.
const MAX_UNSYNCED: usize = 30;
const WRITEBACK_BYTES: u64 = 4 << 20;

/// Fills the plan's partitions under `topics`, durably. Returns the highest leader epoch.
pub(crate) fn all(
    env: &Environment,
    context: Context,
    plan: &mut Plan,
    committing: &Committing,
    topics: &Path,
    notes: &mut Vec<String>,
) -> Result<u64> {
    let Plan { image, now, configs, folders, .. } = plan;
    let queue = Mutex::new(Vec::from_iter(image.partitions_mut()));
    let work = || {
        let (unsynced, last_epoch, highest_epoch, notes) = Default::default();
        let mut copier =
            Copier { context, committing, now: *now, unsynced, last_epoch, highest_epoch, notes };
        let next = || queue.lock().pop();
        while let Some(partition) = next() {
            let (config, folder) = (&configs[&partition.id.topic], folders.get(&partition.id));
            let copied = copier.partition(partition, config, folder, topics);
            copied.inspect_err(|_| queue.lock().clear())?;
        }
        copier.sync_down_to(0)?;
        Ok((copier.highest_epoch, copier.notes))
    };
    let outcomes: Vec<Result<_>> = match env.threads {
        Threads::Inline | Threads::Scheduled(_) => vec![work()],
        Threads::Dedicated => std::thread::scope(|scope| {
            let copiers = [(); COPIERS].map(|()| scope.spawn(work));
            let joined = copiers.into_iter().map(|copier| copier.join());
            joined.map(|it| it.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
        }),
    };
    let (mut highest, known) = (0, notes.len());
    for outcome in outcomes {
        let (epoch, more) = outcome?;
        highest = highest.max(epoch);
        notes.extend(more);
    }
    notes[known..].sort();
    context.disk.sync_dir(topics).map_err(Error::io("sync", topics))?;
    Ok(highest.unsigned_abs().into())
}

struct Copier<'a> {
    context: Context<'a>,
    committing: &'a Committing,
    now: Timestamp,
    unsynced: VecDeque<Output>,
    /// The leader epoch of the last batch, and the highest of any.
    last_epoch: i32,
    highest_epoch: i32,
    notes: Vec<String>,
}

/// A file that is being written.
struct Output {
    path: PathBuf,
    file: Arc<dyn DiskFile>,
    bytes: u64,
    written_back_bytes: u64,
}

/// A segment that is being written.
struct Draft {
    log: Output,
    index: Reindex,
}

impl Output {
    fn create(context: Context, path: PathBuf) -> Result<Self> {
        let file =
            context.disk.open(&path, OpenMode::Create).map_err(Error::io("create", &path))?;
        Ok(Self { path, file, bytes: 0, written_back_bytes: 0 })
    }

    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all_at(bytes, self.bytes).map_err(Error::io("write to", &self.path))?;
        self.bytes += bytes.len() as u64;
        // In whole pages, since a page that is being written cannot always be added to.
        self.write_back_to(self.bytes - self.bytes % WRITEBACK_BYTES);
        Ok(())
    }

    fn write_back_to(&mut self, end: u64) {
        if end > self.written_back_bytes {
            self.file.start_writeback(self.written_back_bytes..end);
            self.written_back_bytes = end;
        }
    }
}

impl Copier<'_> {
    fn partition(
        &mut self,
        partition: &mut PartitionSnapshot,
        config: &TopicConfig,
        folder: Option<&Folder>,
        topics: &Path,
    ) -> Result<()> {
        let (context, dir) = (self.context, topics.join(partition.directory_name()));
        context.disk.create_dir(&dir).map_err(Error::io("create", &dir))?;
        let (start, now) = (partition.active.base_offset(), self.now);
        let begin = |base_offset| -> Result<Draft> {
            let log = Output::create(context, dir.join(file_name(base_offset, FileKind::Log)))?;
            let info = SegmentInfo::empty(base_offset, config.index_interval_bytes, now);
            Ok(Draft { log, index: Reindex::new(&info) })
        };

        let mut last = None;
        for reader in folder.into_iter().flat_map(|folder| Reader::each(context, folder)) {
            let mut reader = reader?;
            last.take().map_or(Ok(()), |draft| self.seal(draft, partition))?;
            let draft = last.insert(begin(reader.base_offset())?);
            let mut notes = Vec::new();
            loop {
                let note = |batch: &Batch| self.note(batch, &mut draft.index, partition);
                match reader.next_run(&mut notes, note)? {
                    [] => break,
                    run => draft.log.append(run)?,
                }
            }
            self.notes.extend(notes);
        }
        // As in Kafka, a log that ends below its start goes on from the start.
        let mut active = match last {
            Some(draft) if draft.index.info.next_offset() >= start => draft,
            last => {
                last.map_or(Ok(()), |draft| self.seal(draft, partition))?;
                begin(start)?
            }
        };
        self.end_transactions(&mut active, partition)?;
        partition.active = self.finish(active)?;

        if let Some(folder) = folder {
            let cleaned = folder.checkpoint.cleaned_until.filter(|_| config.cleanup.compact);
            let sealed = Offset(1)..=partition.active.base_offset();
            if let Some(until) = cleaned.filter(|until| sealed.contains(until)) {
                partition.note_compacted(until, config, now);
            }
            self.notes.extend(doubts(partition, config, folder));
        }
        context.disk.sync_dir(&dir).map_err(Error::io("sync", &dir))
    }

    fn note(
        &mut self,
        batch: &Batch,
        index: &mut Reindex,
        partition: &mut PartitionSnapshot,
    ) -> Verdict {
        let header = batch.header();
        if !index.info.can_index(header.size as u64, header.next_offset()) {
            return Err(format!("offset {} is too far into its segment", header.base_offset));
        }
        index.add(header);
        partition.note_rescued(header, batch.marker(), self.now);
        self.last_epoch = header.leader_epoch;
        self.highest_epoch = self.highest_epoch.max(header.leader_epoch);
        Ok(())
    }

    /// Writes the markers that Kafka's coordinator would have written after its next start.
    fn end_transactions(
        &mut self,
        active: &mut Draft,
        partition: &mut PartitionSnapshot,
    ) -> Result<()> {
        for (producer_id, epoch, _) in Vec::from_iter(partition.enlisted()) {
            let marker = self.committing.outcome(producer_id);
            let mut bytes = marker_batch(producer_id, epoch, marker, 0, self.now);
            place(&mut bytes, active.index.info.next_offset(), self.last_epoch);
            let noted = Batch::parse(&bytes)
                .map_err(|fault| fault.to_string())
                .and_then(|batch| self.note(&batch, &mut active.index, partition));
            let (path, position) = (active.log.path.clone(), active.log.bytes);
            noted.map_err(|fault| Error::Damaged { path, position, fault })?;
            active.log.append(&bytes)?;
            self.notes.push(format!(
                "{}: the open transaction of producer {producer_id} is {}",
                partition.directory_name(),
                match marker {
                    Marker::Commit => "committed, as Kafka had decided",
                    Marker::Abort => "aborted",
                }
            ));
        }
        Ok(())
    }

    fn seal(&mut self, mut draft: Draft, partition: &mut PartitionSnapshot) -> Result<()> {
        if draft.log.bytes == 0 {
            let path = &draft.log.path;
            return self.context.disk.remove_file(path).map_err(Error::io("remove", path));
        }
        draft.index.seal();
        partition.sealed.push(self.finish(draft)?);
        Ok(())
    }

    fn finish(&mut self, Draft { log, index }: Draft) -> Result<SegmentInfo> {
        let indexes =
            [(FileKind::OffsetIndex, index.offset_index), (FileKind::TimeIndex, index.time_index)];
        for (kind, bytes) in indexes {
            let path = log.path.with_file_name(file_name(index.info.base_offset(), kind));
            let mut output = Output::create(self.context, path)?;
            output.append(&bytes)?;
            self.sync_later(output)?;
        }
        self.sync_later(log)?;
        Ok(index.info)
    }

    fn sync_later(&mut self, mut output: Output) -> Result<()> {
        output.write_back_to(output.bytes);
        self.unsynced.push_back(output);
        self.sync_down_to(MAX_UNSYNCED)
    }

    fn sync_down_to(&mut self, left: usize) -> Result<()> {
        let mut due = self.unsynced.drain(..self.unsynced.len().saturating_sub(left));
        due.try_for_each(|it| it.file.sync().map_err(Error::io("sync", &it.path)))
    }
}

fn file_name(base_offset: Offset, kind: FileKind) -> String {
    FileName { base_offset, kind, staged: None }.to_string()
}

/// What Kafka would accept in a partition that ends at `end`, but its owner should hear of.
fn doubts(partition: &PartitionSnapshot, config: &TopicConfig, folder: &Folder) -> Vec<String> {
    let (name, mut doubts) = (partition.directory_name(), Vec::new());
    let segments = Vec::from_iter(partition.sealed.iter().chain([&partition.active]));
    let has_gaps = segments.iter().any(|it| it.has_gaps())
        || segments.windows(2).any(|pair| pair[0].next_offset() < pair[1].base_offset());
    if has_gaps && !config.cleanup.compact && folder.checkpoint.cleaned_until.is_none() {
        doubts.push(format!(
            "{name} has gaps in its offsets; unless it was compacted, check that no segment is \
             missing"
        ));
    }
    let later_bytes: u64 = segments.iter().skip(1).map(|it| it.bytes()).sum();
    let kept_bytes = config.retention_bytes.filter(|_| config.cleanup.delete);
    if segments.len() > 1 && kept_bytes.is_some_and(|kept| later_bytes >= kept) {
        doubts.push(format!(
            "{name} is over its retention.bytes, so its oldest segments will go, as in Kafka"
        ));
    }
    doubts
}
