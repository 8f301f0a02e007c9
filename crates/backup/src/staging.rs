//! A data directory that is made out of sight, and then published whole.
//!
//! A new directory is staged beside its place and renamed. One that exists may be a mount point, so
//! it is staged inside itself. What a killed run left is cleared by the next.

use std::any::Any;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use lowwater_disk::{Disk, RealDisk, create_dir_durably};

use crate::Error;

const SUFFIX: &str = ".restoring";

pub struct Staging {
    path: PathBuf,
    target: PathBuf,
    is_inside: bool,
    _lock: Box<dyn Any + Send + Sync>,
}

fn names(dir: &Path) -> io::Result<Vec<String>> {
    Ok(RealDisk.list(dir)?.into_iter().map(|entry| entry.name).collect())
}

impl Staging {
    pub fn begin(dir: &Path) -> Result<Self, Error> {
        let target = std::path::absolute(dir).map_err(Error::io("find", dir))?;
        let is_inside = target.symlink_metadata().is_ok();
        let is_empty = |it: Vec<String>| it.iter().all(|it| it == SUFFIX || it == "lost+found");
        let path = match target.file_name() {
            Some(name) if !is_inside => {
                target.with_file_name(format!(".{}{SUFFIX}", name.display()))
            }
            _ if target.is_dir() && is_empty(names(dir).map_err(Error::io("list", dir))?) => {
                target.join(SUFFIX)
            }
            _ => return Err(Error::NotEmpty(dir.to_owned())),
        };
        // The lock keeps a broker and a second restore out. The work is a level below it, since a
        // replay takes its own.
        let locked = if is_inside { &target } else { &path };
        create_dir_durably(&RealDisk, locked).map_err(Error::io("create", locked))?;
        let lock = RealDisk.lock(locked).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => Error::Unusable {
                location: dir.display().to_string(),
                why: "another process is writing to it; wait, or name another directory".into(),
            },
            _ => Error::io("lock", locked)(error),
        })?;
        let path = if is_inside { path } else { path.join(SUFFIX) };
        let staging = Self { path, target, is_inside, _lock: lock };
        match fs::remove_dir_all(&staging.path) {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => fs::create_dir(&staging.path),
        }
        .map_err(Error::io("create", &staging.path))?;
        Ok(staging)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// All that is staged must be synced.
    pub fn publish(&self) -> Result<(), Error> {
        let moved = if self.is_inside {
            self.move_up()
        } else {
            let parent = self.target.parent().unwrap_or(&self.target);
            fs::rename(&self.path, &self.target).and_then(|()| RealDisk.sync_dir(parent))
        };
        moved.map_err(Error::io("move the restored files to", &self.target))
    }

    /// The journal goes last, since a broker refuses topics that come with no snapshot.
    fn move_up(&self) -> io::Result<()> {
        let mut names = names(&self.path)?;
        names.sort_by_key(|name| (name != "topics", name == "journal"));
        names.iter().try_for_each(|name| {
            fs::rename(self.path.join(name), self.target.join(name))?;
            RealDisk.sync_dir(&self.target)
        })
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        // What cannot be removed now is cleared by the next run.
        _ = fs::remove_dir_all(&self.path);
        if let (false, Some(outer)) = (self.is_inside, self.path.parent()) {
            _ = fs::remove_dir(outer);
        }
    }
}
