//! Checking one partition's files, and planning what a repair does to them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::{Path, PathBuf};

use lowwater_disk::Disk;
use lowwater_partition::{PartitionId, PartitionSnapshot};
use lowwater_record::{Offset, Timestamp};
use lowwater_segment::inspect::{Reindex, offset_entry};
use lowwater_segment::{FileKind, FileName, SegmentInfo};

use crate::log::Log;
use crate::scan::{Damage, Scan};
use crate::scratch::{Tails, tail_of};
use crate::{Finding, Report, Result, list};

/// All of a file, as a range of its bytes.
pub(crate) const WHOLE: Range<u64> = 0..u64::MAX;

/// A partition's directory.
pub(crate) struct Directory {
    pub path: PathBuf,
    names: BTreeSet<String>,
    /// The generation of each `.log` by base offset: 0 unless there is only a staged one.
    pub logs: BTreeMap<Offset, u32>,
}

impl Directory {
    pub fn read(disk: &dyn Disk, path: PathBuf) -> Result<Self> {
        let names = BTreeSet::from_iter(list(disk, &path)?.into_iter().map(|entry| entry.name));
        let mut logs = BTreeMap::new();
        for name in names.iter().filter_map(|name| FileName::parse(name)) {
            if name.kind == FileKind::Log {
                logs.entry(name.base_offset).or_insert(name.staged.unwrap_or(0));
            }
        }
        Ok(Self { path, names, logs })
    }

    /// Where a segment's file is now: still staged, or under its final name.
    fn file(&self, info: &SegmentInfo, kind: FileKind) -> PathBuf {
        let name =
            FileName { base_offset: info.base_offset(), kind, staged: Some(info.generation) };
        let is_staged = self.names.contains(&name.to_string());
        self.path.join(if is_staged { name } else { name.published() }.to_string())
    }
}

/// The files of one segment, as a repair leaves them.
pub(crate) struct Rewrite {
    pub info: SegmentInfo,
    /// The `.log`, `.index` and `.timeindex` as they are now.
    pub files: [PathBuf; 3],
    /// The good parts of the log, if they must move to a new generation to lie side by side.
    pub moved: Option<Vec<Range<u64>>>,
}

/// What a repair writes, and what it takes away.
#[derive(Default)]
pub(crate) struct Plan {
    pub rewrites: Vec<Rewrite>,
    pub quarantine: Vec<(PathBuf, Range<u64>)>,
    /// Files that are made again when they are needed.
    pub removals: Vec<PathBuf>,
    /// The partitions that lose records.
    pub thinned: BTreeSet<PartitionId>,
    /// The highest leader epoch of a rescued batch.
    pub epoch: u64,
}

pub(crate) struct Checker<'a> {
    pub disk: &'a dyn Disk,
    pub saved: &'a BTreeMap<(PartitionId, Offset), SegmentInfo>,
    pub tails: &'a Tails,
    /// Whether the files may have records that the snapshot and the journal have lost.
    pub rescues: bool,
    pub was_clean: bool,
    pub now: Timestamp,
    pub report: &'a mut Report,
    pub plan: &'a mut Plan,
    pub advance: &'a mut dyn FnMut(u64),
}

/// A segment after its scan.
struct Scanned {
    index: Reindex,
    files: [PathBuf; 3],
    kept: Vec<Range<u64>>,
    needs_writing: bool,
    /// The offset after all that it ever had, as far as is known.
    high: Offset,
}

impl Checker<'_> {
    /// Checks a partition, and changes its snapshot to what a repair would leave.
    pub fn partition(&mut self, partition: &mut PartitionSnapshot, dir: &Directory) -> Result<()> {
        self.report.partitions += 1;
        let mut used = BTreeSet::new();
        for info in std::mem::take(&mut partition.sealed) {
            let scanned = self.scan(partition, dir, info, false)?;
            used.insert(scanned.files[0].clone());
            partition.sealed.extend(self.finish(scanned, true));
        }
        let active = partition.active;
        let mut last = self.scan(partition, dir, active, self.rescues)?;
        used.insert(last.files[0].clone());
        let empty = |base, now| SegmentInfo::empty(base, active.index_interval_bytes(), now);
        for (&base, &generation) in &dir.logs {
            if self.rescues && base > active.base_offset() && base >= last.index.info.next_offset()
            {
                let mut info = empty(base, self.now);
                info.generation = generation;
                let mut next = self.scan(partition, dir, info, true)?;
                next.high = next.high.max(last.high);
                used.insert(next.files[0].clone());
                partition.sealed.extend(self.finish(std::mem::replace(&mut last, next), true));
            }
        }
        // The next offset never falls, so a log that lost its end goes on in a new segment.
        let (high, must_roll) = (last.high, last.high > last.index.info.next_offset());
        match self.finish(last, must_roll) {
            Some(info) if !must_roll => partition.active = info,
            sealed => {
                partition.sealed.extend(sealed);
                partition.active = empty(high, self.now);
            }
        }
        for name in &dir.names {
            let path = dir.path.join(name);
            match FileName::parse(name) {
                None => self.report.unknown(&path),
                Some(it) if it.kind == FileKind::Log && self.rescues && !used.contains(&path) => {
                    self.plan.quarantine.push((path, WHOLE))
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    fn finish(&mut self, scanned: Scanned, is_sealed: bool) -> Option<SegmentInfo> {
        let Scanned { mut index, files, kept, mut needs_writing, .. } = scanned;
        if is_sealed {
            needs_writing |= !index.info.is_sealed;
            index.seal();
        }
        let mut info = index.info;
        if is_sealed && info.bytes() == 0 {
            return None;
        }
        let moved = Some(kept).filter(|kept| kept.last().is_some_and(|it| it.start > 0));
        info.generation += u32::from(moved.is_some());
        if needs_writing {
            self.plan.rewrites.push(Rewrite { info, files, moved });
        }
        Some(info)
    }

    /// The index, if it is what the snapshot describes.
    fn index(
        &mut self,
        saved: &SegmentInfo,
        kind: FileKind,
        path: &Path,
    ) -> Result<Option<Vec<u8>>> {
        let (mut file, len) = (Log::open(self.disk, path, None)?, saved.file_bytes(kind));
        let what = match file.size {
            _ if len > 0 && file.is_missing() => "the index is missing",
            size if size < len => "the index is cut short",
            _ if saved.is_index(kind, file.read(0..len)?) => {
                return Ok(Some(file.read(0..len)?.into()));
            }
            _ => "the index fails its checksum",
        };
        self.plan.quarantine.push((path.into(), WHOLE));
        if self.was_clean {
            let offsets = saved.base_offset()..saved.next_offset();
            self.report
                .fault(Finding::new(path, what).touching(offsets), "rebuild it from the .log");
        } else {
            self.report
                .note(path, format!("{what}, as a power cut may leave it; the broker rebuilds it"));
        }
        Ok(None)
    }

    /// Reads a segment. If it `is_open_ended`, batches past its known end are rescued.
    fn scan(
        &mut self,
        partition: &mut PartitionSnapshot,
        dir: &Directory,
        mut info: SegmentInfo,
        is_open_ended: bool,
    ) -> Result<Scanned> {
        let (base, now) = (info.base_offset(), self.now);
        let saved = self.saved.get(&(partition.id, base)).copied();
        if saved.is_none() && is_open_ended && info.bytes() == 0 {
            info.generation = dir.logs.get(&base).copied().unwrap_or(0);
        }
        let files = [FileKind::Log, FileKind::OffsetIndex, FileKind::TimeIndex]
            .map(|it| dir.file(&info, it));
        let tail = tail_of(self.tails, &files[0], base);
        let mut log = Log::open(self.disk, &files[0], tail)?;
        // Without the journal's bytes, only those that the snapshot counts can be checked.
        let known = match saved {
            _ if tail.is_some() => info,
            Some(saved) => saved,
            None => Reindex::new(&info).info,
        };
        let (mut offset_index, mut are_indexes_sound) = (None, false);
        if let Some(saved) = saved.as_ref() {
            offset_index = self.index(saved, FileKind::OffsetIndex, &files[1])?;
            let time_index = self.index(saved, FileKind::TimeIndex, &files[2])?;
            are_indexes_sound = offset_index.is_some() && time_index.is_some();
        }
        let entries = offset_index.as_deref().unwrap_or_default().as_chunks().0.iter();
        let witnesses = entries.map(|it| offset_entry(*it, base)).map(|(last, at)| (at, last));
        let reach = base + i32::MAX as u64;
        let successor = dir.logs.range(base + 1..).next().filter(|_| info.generation == 0);
        let limit = successor.map_or(reach, |(next, _)| reach.min(*next)).max(known.next_offset());
        let scan = Scan {
            end: if is_open_ended { log.size.max(known.bytes()) } else { known.bytes() },
            offsets: base..if is_open_ended { limit } else { known.next_offset() },
            witnesses: witnesses.collect(),
            may_jump: offset_index.is_none() && (known.has_gaps() || known.bytes() == 0),
        };

        let (mut index, mut kept) = (Reindex::new(&info), Vec::<Range<u64>>::new());
        let mut rescued: Option<Range<Offset>> = None;
        let damages = scan.run(&mut log, |position, batch| {
            let header = batch.header();
            index.add(header);
            let start = kept.pop_if(|run| run.end == position).map_or(position, |run| run.start);
            kept.push(start..position + header.size as u64);
            self.report.batches += 1;
            self.report.records += u64::from(header.record_count);
            (self.advance)(header.size as u64);
            if position >= known.bytes() {
                partition.note_rescued(header, batch.marker(), now);
                self.plan.epoch = self.plan.epoch.max(header.leader_epoch.max(0) as u64);
                rescued.get_or_insert(header.base_offset..base).end = header.next_offset();
            }
        })?;
        self.report.segments += 1;
        if let Some(offsets) = rescued.clone() {
            index.info.last_appended_at = now;
            if known.bytes() == 0 {
                index.info.first_appended_at = now;
            }
            let finding =
                Finding::new(&log.path, "only this file has these records; a repair keeps them");
            self.report.notes.push(finding.at(known.bytes()).touching(offsets));
        }
        if known.is_sealed {
            index.seal();
        }
        let mut high = info.next_offset().max(index.info.next_offset());
        for damage in &damages {
            let claimed = damage.claimed_until.min(scan.offsets.end);
            let until = damage.until.unwrap_or(known.next_offset().max(claimed));
            high = high.max(until);
            self.give_up(&log, damage, until, known.bytes());
        }
        if !damages.is_empty() {
            self.plan.thinned.insert(partition.id);
            self.plan.quarantine.extend(files[1..].iter().map(|index| (index.clone(), WHOLE)));
        }
        let is_same = |it: SegmentInfo| {
            (it.next_offset(), it.has_gaps()) == (index.info.next_offset(), index.info.has_gaps())
                && it.is_index(FileKind::OffsetIndex, &index.offset_index)
                && it.is_index(FileKind::TimeIndex, &index.time_index)
        };
        if damages.is_empty() && rescued.is_none() && !is_same(known) {
            let finding = Finding::new(&log.path, "the batches' offsets differ from those written");
            let finding = finding.touching(base..known.next_offset());
            self.report.fault(finding, "keep the batches at the offsets that they now claim");
        }
        if let Some(tail) = tail {
            self.plan.quarantine.push((
                log.path.clone(),
                tail.start..if is_open_ended { tail.range().end } else { u64::MAX },
            ));
        }
        let needs_writing = !are_indexes_sound
            || !damages.is_empty()
            || !saved.is_some_and(is_same)
            || tail.is_some()
            || rescued.is_some();
        Ok(Scanned { index, files, kept, needs_writing, high })
    }

    fn give_up(&mut self, log: &Log, damage: &Damage, until: Offset, known_bytes: u64) {
        let Damage { bytes, from, fault, .. } = damage;
        let what = match log.size {
            _ if log.is_missing() => "the file is missing".into(),
            size if size < bytes.end.min(known_bytes) => {
                format!("the file is cut short: it has {size} of {known_bytes} bytes")
            }
            _ => fault.clone(),
        };
        let repair = match until.distance_from(*from) {
            0 => format!("give up {} bytes", bytes.end - bytes.start),
            _ => format!(
                "give up offsets {from} to {} ({} bytes)",
                until.0 - 1,
                bytes.end - bytes.start
            ),
        };
        let finding = Finding::new(&log.path, what).at(bytes.start).touching(*from..until);
        self.report.fault(finding, repair);
        self.plan.quarantine.push((log.path.clone(), bytes.clone()));
    }
}
