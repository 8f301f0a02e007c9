//! Reading the snapshot and the journal, as far as they can be trusted.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lowwater_disk::{Disk, layout, read_file};
use lowwater_journal::inspect::{self, Frames};
use lowwater_journal::{Entry, JournalError, Lsn, OpenError, snapshot};
use lowwater_partition::PartitionId;
use lowwater_record::Offset;
use lowwater_segment::SegmentInfo;
use lowwater_state::Snapshot;
use lowwater_store::{Access, Environment};

use crate::clues::Clues;
use crate::logged::Logged;
use crate::replay::Replay;
use crate::scratch::{Scratch, Tails};
use crate::{Error, Finding, Report, Result, if_present, list};

/// In `journal/` while a repair replaces the journal. It contains the LSN of the repair's snapshot.
pub(crate) const UNDER_REPAIR: &str = "under-repair";

/// How much of the state is gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lost {
    Nothing,
    /// The commands after some point.
    Latest,
    Everything,
}

pub(crate) struct Metadata {
    /// The state after the replay.
    pub image: Snapshot,
    /// The segments before it, which are all that the files must have.
    pub saved: BTreeMap<(PartitionId, Offset), SegmentInfo>,
    pub tails: Tails,
    pub lost: Lost,
    pub clues: Clues,
    pub was_clean: bool,
    pub slots: Vec<PathBuf>,
    /// Above every LSN in the directory.
    pub fresh_lsn: Lsn,
}

/// Visits each entry that precedes its own file's first damage, oldest first.
fn salvage(disk: &dyn Disk, slots: &[PathBuf], mut visit: impl FnMut(Entry)) -> Result<()> {
    for path in slots {
        let read = Frames::open(disk, path).and_then(|mut frames| {
            while let Some(frame) = frames.read()? {
                frame.entries.into_iter().for_each(&mut visit);
            }
            Ok(())
        });
        read.or_else(|error| describe(path, error).map(drop))?;
    }
    Ok(())
}

/// Damage as a finding. An I/O error or a later version is no damage, and ends the work.
fn describe(dir: &Path, error: OpenError) -> Result<Finding> {
    Ok(match error {
        OpenError::Journal(JournalError::Damaged { path, position }) => {
            Finding::new(&path, "what was written here is missing or fails its checksum")
                .at(position)
        }
        OpenError::MissingFile { after, generation } => {
            Finding::new(&after, format!("the next file, generation {generation}, is missing"))
        }
        OpenError::DuplicateFile { first, second, generation } => {
            Finding::new(&second, format!("{} is generation {generation} too", first.display()))
        }
        OpenError::StartsTooLate { from, .. } => {
            Finding::new(dir, format!("no file has entry {from}, where replay begins"))
        }
        OpenError::EndsTooEarly { path, position, end, from } => {
            let what = format!("the journal ends at entry {end}, and the snapshot is at {from}");
            Finding::new(&path, what).at(position)
        }
        other => return Err(other.into()),
    })
}

impl Metadata {
    pub fn read(
        env: &Environment,
        dir: &Path,
        keeps_tails: bool,
        report: &mut Report,
    ) -> Result<Self> {
        let (disk, journal) = (&*env.disk, dir.join(layout::JOURNAL));
        let path = journal.join(layout::SNAPSHOT);
        let found = match snapshot::read(disk, &path) {
            Ok(found) => found.ok_or_else(|| Finding::new(&path, "the file is missing")),
            Err(error) => Err(describe(&path, error)?),
        };
        let has_files = !list(disk, &journal)?.is_empty();
        let (slots, beyond) =
            if has_files { inspect::files(disk, &journal)? } else { Default::default() };
        let (from, image) = match &found {
            Ok((lsn, body)) => {
                let unreadable = |cause| Error::later_release(&path, "its contents", cause);
                (*lsn, Snapshot::decode(body.version, &body.bytes).map_err(unreadable)?)
            }
            Err(_) => (Lsn(0), Snapshot::empty(env.clock.now())),
        };
        let saved = (image.partitions())
            .flat_map(|it| it.sealed.iter().chain([&it.active]).map(|info| (it.id, *info)))
            .map(|(id, info)| ((id, info.base_offset()), info))
            .collect();

        let scratch = Arc::new(Scratch { keeps_tails, tails: Arc::default() });
        let mut replay = Replay::begin(image, scratch.clone(), dir)?;
        let (mut next, mut stop) = (from, None);
        let mut apply = |entry: Entry| {
            if stop.is_none() && entry.lsn >= next {
                match replay.apply(&entry) {
                    Ok(()) => next = Lsn(entry.lsn.0 + 1),
                    Err(cause) => stop = Some((entry, cause)),
                }
            }
        };
        let checked = match has_files {
            true => inspect::check(disk, &journal, from, &mut apply),
            false => Err(OpenError::StartsTooLate { dir: journal.clone(), from }),
        };
        let mut checked = match checked {
            Ok(recovery) => Ok(recovery),
            Err(error) => Err(describe(&journal, error)?),
        };
        if checked.is_err() && found.is_ok() {
            let mut expected = from;
            salvage(disk, &slots, |entry| {
                if entry.lsn == expected {
                    expected.0 += 1;
                    apply(entry);
                }
            })?;
        }
        if let Some((entry, cause)) = stop {
            let what = format!("entry {}", entry.lsn);
            Logged::read(&entry).map_err(|cause| Error::later_release(&journal, &what, cause))?;
            checked = checked.and(Err(Finding::new(&journal, format!("{what}: {cause}"))));
        }
        report.journal_entries = next.0 - from.0;

        let marker = journal.join(UNDER_REPAIR);
        let marked = if_present(read_file(disk, &marker), &marker)?;
        let is_under_repair = marked.is_some_and(|it| it == from.to_string().as_bytes());
        let was_clean = checked.as_ref().is_ok_and(|recovery| recovery.was_clean);
        let is_new = || -> Result<bool> {
            let has_topics = list(disk, &dir.join(layout::TOPICS))?.iter().any(|it| it.is_dir);
            let is_unused =
                || matches!(lowwater_journal::Journal::has_entries(disk, &journal), Ok(false));
            Ok(!has_topics && (!has_files || is_unused()))
        };
        let lost = match (found, checked) {
            (Ok(_), Ok(recovery)) => {
                if !was_clean {
                    let (entries, torn) = (recovery.entries, recovery.torn_bytes);
                    let what = format!(
                        "the stop was not clean; a start replays {entries} entries, and cuts \
                         {torn} bytes of a torn write"
                    );
                    report.note(&journal, what);
                }
                Lost::Nothing
            }
            (Ok(_), Err(_)) if is_under_repair && next == from => {
                let finding = Finding::new(&journal, "a repair was interrupted");
                report.fault(finding, "finish it, which gives up nothing more");
                Lost::Nothing
            }
            (Ok(_), Err(finding)) => {
                let repair = format!(
                    "keep the entries before {next}, and the later records that the segment files \
                     hold; give up later commits, settings and idempotency keys, and records that \
                     were only in the journal; give up later users, and their deletions if those cannot be read; \
                     abort open transactions"
                );
                report.fault(finding, repair);
                Lost::Latest
            }
            (Err(missing), _) if missing.byte.is_none() && is_new()? => Lost::Nothing,
            (Err(finding), Ok(_)) if next > from => {
                report.fault(finding, "make it again from the journal, which has every entry");
                Lost::Nothing
            }
            (Err(finding), _) => {
                let repair = "rebuild it from the segments, with retention.ms=-1 for each topic; \
                     give up topic ids, settings and committed offsets that the journal no longer \
                     has, users, groups' members, transactional ids, idempotency keys, trims within a segment, \
                     producers with no batch left, and records that were only in the journal; \
                     abort open transactions";
                report.fault(finding, repair);
                Lost::Everything
            }
        };
        let (mut image, mut clues) = (replay.finish()?, Clues::default());
        if lost != Lost::Nothing {
            let mut later = Access::of(image.metadata(), next);
            salvage(disk, &slots, |entry| {
                clues.note(&entry);
                later.follow(&entry);
            })?;
            clues.keep_protection(&mut image, &later);
        }
        for entry in list(disk, &journal)? {
            let path = journal.join(&entry.name);
            let is_ours = [layout::SNAPSHOT, layout::WITNESS, UNDER_REPAIR]
                .contains(&entry.name.trim_end_matches(".tmp"));
            if !is_ours && !slots.contains(&path) {
                report.unknown(&path);
            }
        }
        // With its snapshot lost, only its entries tell.
        report.is_clustered = image.notes.is_some() || clues.is_clustered;
        let (tails, fresh_lsn) =
            (std::mem::take(&mut *scratch.tails.lock()), Lsn(beyond.max(from).0.saturating_add(1)));
        Ok(Self { image, saved, tails, lost, clues, was_clean, slots, fresh_lsn })
    }
}
