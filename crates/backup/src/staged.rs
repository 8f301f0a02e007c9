//! Half-written objects in a directory.
//!
//! The library writes an object as `<name>#<number>`, renames it when it is whole, and hides such
//! files from listings, so those of a killed process would stay for ever. Each write shares a lock
//! on the vault's directory. Whoever has that lock alone knows that no staged file is in use.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;

use lowwater_state::Timeline;

use crate::Error;
use crate::names::{BaseName, JournalName, Name, PieceName};
use crate::prune::ORPHAN_GRACE;

/// Keeps staged files from being removed until it is dropped. `None` on a volume with no locks,
/// where only their age can get them removed.
pub fn protect(root: &Path) -> Option<File> {
    File::open(root).ok().filter(|it| it.lock_shared().is_ok())
}

/// Removes the staged files of a timeline that nobody is writing, and gives their sizes.
pub fn sweep(root: &Path, timeline: Timeline) -> Result<Vec<u64>, Error> {
    let alone = File::open(root).ok().filter(|it| it.try_lock().is_ok());
    let (dir, is_alone) = (root.join(timeline.to_string()), alone.is_some());
    let swept = [sweep_folder::<BaseName>, sweep_folder::<PieceName>, sweep_folder::<JournalName>]
        .map(|sweep| sweep(&dir, is_alone));
    let sizes = swept.into_iter().collect::<io::Result<Vec<_>>>();
    Ok(sizes.map_err(Error::io("remove unfinished objects from", &dir))?.concat())
}

fn sweep_folder<N: Name>(timeline: &Path, is_alone: bool) -> io::Result<Vec<u64>> {
    let mut sizes = Vec::new();
    for entry in if_there(fs::read_dir(timeline.join(N::FOLDER)))?.into_iter().flatten() {
        let entry = entry?;
        let name = entry.file_name();
        let parts = name.to_str().and_then(|name| name.split_once('#'));
        if parts
            .is_some_and(|(name, number)| N::parse(name).is_some() && number.parse::<u32>().is_ok())
            && let Some(metadata) = if_there(entry.metadata())?
            && (is_alone || metadata.modified()?.elapsed().is_ok_and(|age| age > ORPHAN_GRACE))
        {
            sizes.extend(if_there(fs::remove_file(entry.path()))?.map(|()| metadata.len()));
        }
    }
    Ok(sizes)
}

fn if_there<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
