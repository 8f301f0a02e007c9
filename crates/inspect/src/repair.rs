//! A repair is a recovery and a checkpoint, made offline. Each step is durable before the next:
//!
//! 1. Copy all that will be removed or overwritten to `quarantine/<number>/`.
//! 2. Write the journal's records to their segments, stage those that lose batches, and index them.
//! 3. Replace the snapshot, at an LSN beyond the old journal. This is the commit.
//! 4. Start an empty journal there, and give the staged files their names.
//!
//! Killed before the commit, it has lost nothing and starts over. After it, a second run finishes.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::{Path, PathBuf};

use lowwater_disk::{
    Disk, DiskFile, OpenMode, create_dir_durably, layout, new_quarantine, remove_if_present,
    replace_file,
};
use lowwater_segment::inspect::Reindex;
use lowwater_segment::{FileKind, FileName};
use lowwater_store::{Environment, files};

use crate::log::Log;
use crate::metadata::{Lost, Metadata, UNDER_REPAIR};
use crate::scratch::{Tail, Tails, tail_of};
use crate::segments::{Rewrite, WHOLE};
use crate::survey::Survey;
use crate::{Error, Progress, Report, Result};

/// A planned repair. It holds the directory's lock.
pub struct Repair {
    env: Environment,
    dir: PathBuf,
    survey: Survey,
}

impl Repair {
    /// Finds the faults, and what mending each would give up. Changes nothing.
    pub fn plan(env: &Environment, dir: &Path, progress: Progress) -> Result<Self> {
        Ok(Self {
            env: env.clone(),
            dir: dir.into(),
            survey: Survey::take(env, dir, true, progress)?,
        })
    }

    /// What was found, and what would be done.
    pub fn report(&self) -> &Report {
        &self.survey.report
    }

    /// Refuses if a file could not be read: its bytes could not be kept, and may yet be rescued.
    pub fn check_possible(&self) -> Result<()> {
        self.survey.unreadable.clone().map_or(Ok(()), |path| Err(Error::BadSector(path)))
    }

    /// Mends every fault, and says where the removed bytes are. A sound directory is left alone.
    pub fn carry_out(self) -> Result<Option<PathBuf>> {
        self.check_possible()?;
        let Self { env, dir, survey: Survey { report, metadata, mut plan, _lock, .. } } = self;
        if report.faults.is_empty() {
            return Ok(None);
        }
        let Metadata { mut image, tails, lost, clues, slots, fresh_lsn, .. } = metadata;
        let (disk, journal, topics) =
            (&*env.disk, dir.join(layout::JOURNAL), dir.join(layout::TOPICS));
        make_dir(disk, &journal)?;
        make_dir(disk, &topics)?;

        let whole =
            slots.into_iter().chain([journal.join(layout::SNAPSHOT)]).chain(plan.removals.clone());
        plan.quarantine.extend(whole.map(|path| (path, WHOLE)));
        let quarantine = quarantine(disk, &dir, &plan.quarantine)?;

        let mut changed = BTreeSet::from([topics.as_path()]);
        for path in &plan.removals {
            remove_if_present(disk, path).map_err(Error::io("remove", path))?;
            changed.extend(path.parent());
        }
        for rewrite in &plan.rewrites {
            let parent = rewrite.files[0].parent().unwrap_or(&topics);
            if changed.insert(parent) {
                make_dir(disk, parent)?;
            }
            write_segment(disk, rewrite, &tails)?;
        }
        changed.iter().try_for_each(|dir| disk.sync_dir(dir).map_err(Error::io("sync", dir)))?;

        if lost != Lost::Nothing {
            image.abandon_transactions();
        }
        if lost == Lost::Everything {
            clues.commits.into_values().for_each(|commit| _ = image.restore_commit(commit));
        }
        image.raise_terms(clues.term.max(plan.epoch));
        // Backups no longer lead up to these files.
        image.timeline = image.timeline.map(|ended| env.draw_timeline(Some(ended)));
        let marker = journal.join(UNDER_REPAIR);
        let marked = replace_file(disk, &marker, fresh_lsn.to_string().as_bytes());
        marked.map_err(Error::io("write", &marker))?;
        files::write_snapshot(disk, &dir, fresh_lsn, &image)?;

        lowwater_journal::inspect::restart(env.disk.clone(), &journal, fresh_lsn, env.seed)?;
        disk.remove_file(&marker).map_err(Error::io("remove", &marker))?;
        disk.sync_dir(&journal).map_err(Error::io("sync", &journal))?;
        for Rewrite { info, files: [log, ..], .. } in
            plan.rewrites.iter().filter(|it| it.moved.is_none())
        {
            let cut =
                |file: &dyn DiskFile| file.set_size(info.bytes()).map_err(Error::io("cut", log));
            write_file(disk, log, OpenMode::Write, cut)?;
        }
        // Does to the segment files what a start would.
        files::load(image, &files::manager(env.disk.clone(), &dir))?;
        Ok(Some(quarantine))
    }
}

fn make_dir(disk: &dyn Disk, dir: &Path) -> Result<()> {
    create_dir_durably(disk, dir).map_err(Error::io("create", dir))
}

/// Opens a file, lets `write` at it, and syncs it.
fn write_file(
    disk: &dyn Disk,
    path: &Path,
    mode: OpenMode,
    write: impl FnOnce(&dyn DiskFile) -> Result<()>,
) -> Result<()> {
    let file = disk.open(path, mode).map_err(Error::io("open", path))?;
    write(&*file)?;
    file.sync().map_err(Error::io("sync", path))
}

/// Copies parts of files to a new directory. A part's name says which bytes it has.
fn quarantine(disk: &dyn Disk, dir: &Path, parts: &[(PathBuf, Range<u64>)]) -> Result<PathBuf> {
    let made = new_quarantine(disk, dir, "");
    let root = made.map_err(Error::io("create", &dir.join(layout::QUARANTINE)))?;
    let mut parents = BTreeSet::new();
    for (path, range) in parts {
        let mut source = Log::open(disk, path, None)?;
        let range = range.start..range.end.min(source.size);
        if range.is_empty() {
            continue;
        }
        let mut target = root.join(path.strip_prefix(dir).expect("every file was found under it"));
        if range != (0..source.size) {
            target.as_mut_os_string().push(format!(".bytes-{}-{}", range.start, range.end - 1));
        }
        let parent = target.parent().unwrap_or(&root);
        if parents.insert(parent.to_owned()) {
            make_dir(disk, parent)?;
        }
        write_file(disk, &target, OpenMode::Create, |file| source.copy(range, (file, &target), 0))?;
    }
    parents.iter().try_for_each(|dir| disk.sync_dir(dir).map_err(Error::io("sync", dir)))?;
    Ok(root)
}

fn write_segment(
    disk: &dyn Disk,
    Rewrite { info, files, moved }: &Rewrite,
    tails: &Tails,
) -> Result<()> {
    let tail = tail_of(tails, &files[0], info.base_offset());
    let mut source = Log::open(disk, &files[0], tail)?;
    let staged = [FileKind::Log, FileKind::OffsetIndex, FileKind::TimeIndex].map(|kind| {
        let name =
            FileName { base_offset: info.base_offset(), kind, staged: Some(info.generation) };
        files[0].with_file_name(name.to_string())
    });
    let [log, offset_index, time_index] = if moved.is_some() { &staged } else { files };
    let mode =
        if moved.is_some() || source.is_missing() { OpenMode::Create } else { OpenMode::Write };
    write_file(disk, log, mode, |file| {
        let Some(runs) = moved else {
            let range = tail.map_or(0..0, Tail::range);
            return source.copy(range.clone(), (file, log), range.start);
        };
        let mut position = 0;
        for run in runs {
            source.copy(run.clone(), (file, log), position)?;
            position += run.end - run.start;
        }
        Ok(())
    })?;

    let (mut written, mut index) = (Log::open(disk, log, None)?, Reindex::new(info));
    while index.info.bytes() < info.bytes() {
        let position = index.info.bytes();
        let header = written.header(position, info.bytes())?;
        index.add(&header.map_err(|fault| Error::damaged(log, position, fault))?);
    }
    if info.is_sealed {
        index.seal();
    }
    if index.info != *info {
        return Err(Error::damaged(log, 0, "it reads differently each time; check the drive"));
    }
    for (path, bytes) in [(offset_index, index.offset_index), (time_index, index.time_index)] {
        let write =
            |file: &dyn DiskFile| file.write_all_at(&bytes, 0).map_err(Error::io("write to", path));
        write_file(disk, path, OpenMode::Create, write)?;
    }
    Ok(())
}
