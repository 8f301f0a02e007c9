//! Common sequences of disk calls, each with its syncs in the right order.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::{Disk, DiskFile, OpenMode};

/// Creates a directory and any missing parents, and makes their names durable.
///
/// The directory may exist. Its name is synced all the same, because the process that made it
/// may have been killed before it could do so.
pub fn create_dir_durably(disk: &dyn Disk, path: &Path) -> io::Result<()> {
    if path.file_name().is_none() {
        return Ok(());
    }
    let parent = parent_of(path);
    let created = match disk.create_dir(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            create_dir_durably(disk, parent)?;
            disk.create_dir(path)
        }
        other => other,
    };
    match created {
        Ok(()) => disk.sync_dir(parent),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => sync_foreign_dir(disk, parent),
        Err(error) => Err(error),
    }
}

/// Syncs a directory that may be closed to us or read-only, as the parent of a mount point can be.
fn sync_foreign_dir(disk: &dyn Disk, dir: &Path) -> io::Result<()> {
    disk.sync_dir(dir).or_else(|error| match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem | ErrorKind::InvalidInput => {
            Ok(())
        }
        _ => Err(error),
    })
}

/// Reads a whole file.
pub fn read_file(disk: &dyn Disk, path: &Path) -> io::Result<Vec<u8>> {
    let file = disk.open(path, OpenMode::Read)?;
    let len = usize::try_from(file.size()?).map_err(|_| ErrorKind::FileTooLarge)?;
    let mut bytes = Vec::new();
    file.append_read(&mut bytes, 0, len)?;
    Ok(bytes)
}

/// Replaces a file durably, by way of `<path>.tmp`. A crash leaves the old bytes or the new.
pub fn replace_file(disk: &dyn Disk, path: &Path, bytes: &[u8]) -> io::Result<()> {
    replace_file_with(disk, path, |file| file.write_all_at(bytes, 0))
}

/// As [`replace_file`], with a function that writes the new bytes.
pub fn replace_file_with(
    disk: &dyn Disk,
    path: &Path,
    write: impl FnOnce(&dyn DiskFile) -> io::Result<()>,
) -> io::Result<()> {
    let mut staged = path.as_os_str().to_owned();
    staged.push(".tmp");
    let staged = PathBuf::from(staged);

    let file = disk.open(&staged, OpenMode::Create)?;
    if let Err(error) = write(&*file).and_then(|()| file.sync()) {
        // The disk may be full, so give the space back. The first error is the one to report.
        let _ = disk.remove_file(&staged);
        return Err(error);
    }
    disk.rename(&staged, path)?;
    disk.sync_dir(parent_of(path))
}

/// The outcome of a call on a path, or `None` if there is no such path.
pub fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Removes a file, if there is one. Nothing is synced.
pub fn remove_if_present(disk: &dyn Disk, path: &Path) -> io::Result<()> {
    if_present(disk.remove_file(path)).map(drop)
}

/// Removes a directory and all that is in it. A link is removed, not followed. Nothing is synced.
pub fn remove_tree(disk: &dyn Disk, dir: &Path) -> io::Result<()> {
    clear_dir(disk, dir, None).and_then(|()| disk.remove_dir(dir))
}

pub(crate) fn clear_dir(disk: &dyn Disk, dir: &Path, kept: Option<&str>) -> io::Result<()> {
    for entry in disk.list(dir)?.into_iter().filter(|it| kept != Some(&it.name)) {
        let path = dir.join(entry.name);
        match disk.remove_file(&path) {
            Err(_) if entry.is_dir => remove_tree(disk, &path)?,
            removed => removed?,
        }
    }
    Ok(())
}

pub(crate) fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Durably makes a directory in the quarantine of the data directory `dir`. Its name is `prefix`
/// and the next number.
pub fn new_quarantine(disk: &dyn Disk, dir: &Path, prefix: &str) -> io::Result<PathBuf> {
    let root = dir.join(crate::layout::QUARANTINE);
    create_dir_durably(disk, &root)?;
    let number_of = |name: &str| name.strip_prefix(prefix)?.parse::<u32>().ok();
    let last = disk.list(&root)?.iter().filter_map(|it| number_of(&it.name)).max();
    let made = root.join(format!("{prefix}{}", last.map_or(1, |last| u64::from(last) + 1)));
    create_dir_durably(disk, &made).map(|()| made)
}
