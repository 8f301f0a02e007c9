//! Choosing a byte of a machine's files to damage.

use std::path::{Path, PathBuf};

use fastrand::Rng;
use lowwater_disk::{SimDisk, layout, read_file};
use lowwater_journal::inspect::{self, Frames};

use crate::DATA;
use crate::node::files;

const FRAME_BYTES: u64 = 48;

/// Any byte of any file, each kind of file being as likely as the next.
pub(super) fn any_byte(disk: &SimDisk, rng: &mut Rng) -> Option<(PathBuf, u64)> {
    let kind_of = |path: &PathBuf| path.extension().or(path.file_name()).map(ToOwned::to_owned);
    let mut all = files(disk, Path::new(DATA));
    let mut kinds = Vec::from_iter(all.iter().map(kind_of));
    kinds.sort();
    kinds.dedup();
    let kind = rng.choice(kinds)?;
    all.retain(|path| kind_of(path) == kind);
    let path = rng.choice(all)?;
    let last = read_file(disk, &path).ok()?.iter().rposition(|byte| *byte != 0)?;
    Some((path, rng.u64(..=last as u64)))
}

/// The file that has the journal's last group, where that begins, and the size of its payloads.
pub(super) fn last_group(disk: &SimDisk) -> Option<(PathBuf, u64, u64)> {
    let (paths, _) = inspect::files(disk, &Path::new(DATA).join(layout::JOURNAL)).ok()?;
    paths.into_iter().rev().find_map(|path| {
        let mut frames = Frames::open(disk, &path).ok()?;
        let all = std::iter::from_fn(|| frames.read().ok()?);
        let group = all.filter(|frame| !frame.entries.is_empty()).last()?;
        let payloads: usize = group.entries.iter().map(|entry| entry.payload.len()).sum();
        Some((path, group.position, payloads as u64))
    })
}

/// A byte of that group, which is the one that a torn write would have spoilt.
pub(super) fn tail_byte(disk: &SimDisk, rng: &mut Rng) -> Option<(PathBuf, u64)> {
    let (path, position, payloads) = last_group(disk)?;
    let reach = [4, FRAME_BYTES, FRAME_BYTES + payloads][rng.usize(..3)];
    Some((path, position + rng.u64(..reach)))
}
