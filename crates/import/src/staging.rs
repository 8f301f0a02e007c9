//! The directory in which an import is built, until it is whole.
//!
//! - For a new data directory it is a sibling, `.NAME.importing`, and one rename publishes it.
//! - One that exists may be a mount point, so there it is `.importing` inside. `topics` moves out
//!   first and `journal` second; a broker refuses the one without the other.
//! - It is removed after a failure, or by the next import if this one is killed.

use std::any::Any;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use lowwater_disk::{Disk, create_dir_durably};

use crate::error::{Error, Result, if_present};

const SUFFIX: &str = ".importing";
const TOPICS: &str = "topics";
const JOURNAL: &str = "journal";

pub(crate) struct Staging<'a> {
    disk: &'a dyn Disk,
    path: PathBuf,
    data_dir: &'a Path,
    _lock: Box<dyn Any + Send + Sync>,
}

impl<'a> Staging<'a> {
    pub fn begin(disk: &'a dyn Disk, data_dir: &'a Path) -> Result<Self> {
        let lock = |dir: &Path| {
            disk.lock(dir).map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => Error::InUse(data_dir.into()),
                _ => Error::io("lock", dir)(error),
            })
        };
        let (path, _lock) = if if_present(disk.list(data_dir), data_dir)?.is_some() {
            let (path, lock) = (data_dir.join(SUFFIX), lock(data_dir)?);
            take_back_topics(disk, data_dir, &path)?;
            if names(disk, data_dir)?.iter().any(|name| name != SUFFIX) {
                return Err(Error::NotEmpty(data_dir.into()));
            }
            make_dir(disk, &path)?;
            (path, lock)
        } else {
            let name = data_dir.file_name().unwrap_or_default();
            let path =
                data_dir.with_file_name(OsString::from_iter([".".as_ref(), name, SUFFIX.as_ref()]));
            make_dir(disk, &path)?;
            let lock = lock(&path)?;
            (path, lock)
        };
        let staging = Self { disk, path, data_dir, _lock };
        clear(disk, &staging.path).map_err(Error::io("empty", &staging.path))?;
        make_dir(disk, &staging.topics())?;
        Ok(staging)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn topics(&self) -> PathBuf {
        self.path.join(TOPICS)
    }

    pub fn make_journal(&self) -> Result<PathBuf> {
        let journal = self.path.join(JOURNAL);
        make_dir(self.disk, &journal).map(|()| journal)
    }

    /// Makes it the data directory. All that it holds is durable by now.
    pub fn publish(self) -> Result<()> {
        let (disk, data_dir) = (self.disk, self.data_dir);
        if !self.path.starts_with(data_dir) {
            return move_durably(disk, &self.path, data_dir);
        }
        let move_out = |name| move_durably(disk, &self.path.join(name), &data_dir.join(name));
        move_out(TOPICS).and_then(|()| move_out(JOURNAL))
    }
}

impl Drop for Staging<'_> {
    fn drop(&mut self) {
        // What cannot be removed now is removed by the next import.
        if take_back_topics(self.disk, self.data_dir, &self.path).is_ok() {
            _ = clear(self.disk, &self.path).and_then(|()| self.disk.remove_dir(&self.path));
        }
    }
}

/// Undoes the first of the two moves, if only that was made.
fn take_back_topics(disk: &dyn Disk, data_dir: &Path, staging: &Path) -> Result<()> {
    if names(disk, data_dir)? == [SUFFIX, TOPICS] && names(disk, staging)? == [JOURNAL] {
        return move_durably(disk, &data_dir.join(TOPICS), &staging.join(TOPICS));
    }
    Ok(())
}

/// What is in a directory, in order, apart from what a file system puts there.
fn names(disk: &dyn Disk, dir: &Path) -> Result<Vec<String>> {
    let entries = if_present(disk.list(dir), dir)?.unwrap_or_default();
    Ok(entries.into_iter().map(|entry| entry.name).filter(|name| name != "lost+found").collect())
}

fn make_dir(disk: &dyn Disk, dir: &Path) -> Result<()> {
    create_dir_durably(disk, dir).map_err(Error::io("create", dir))
}

fn move_durably(disk: &dyn Disk, from: &Path, to: &Path) -> Result<()> {
    disk.rename(from, to).map_err(Error::io("create", to))?;
    let mut parents = [to, from].into_iter().filter_map(Path::parent);
    parents.try_for_each(|dir| disk.sync_dir(dir).map_err(Error::io("sync", dir)))
}

/// Removes all that is in a directory. A link is removed, not followed.
fn clear(disk: &dyn Disk, dir: &Path) -> io::Result<()> {
    for entry in disk.list(dir)? {
        let path = dir.join(entry.name);
        match disk.remove_file(&path) {
            Err(_) if entry.is_dir => clear(disk, &path).and_then(|()| disk.remove_dir(&path))?,
            removed => removed?,
        }
    }
    Ok(())
}
