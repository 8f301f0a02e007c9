//! A data directory that is built out of sight, until it is whole.
//!
//! - For a new one the place is a sibling, `.NAME.unfinished`, and one rename publishes it.
//! - One that exists may be a mount point, so there it is `.unfinished` inside. `topics` moves out
//!   first and `journal` last; a broker refuses the one without the other.
//! - It is removed after a failure, or by the next run if this one is killed.

use std::any::Any;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::durable::{clear_dir, parent_of};
use crate::layout::{CLUSTER_ID, JOURNAL, LOCK, TOPICS};
use crate::{Disk, OpenMode, create_dir_durably, ignores_case, remove_tree};

const SUFFIX: &str = ".unfinished";

/// Why a data directory cannot be made.
#[derive(Debug, thiserror::Error)]
pub enum StagingError {
    #[error("{0:?} is not empty; nothing was changed; give --data-dir a new or an empty directory")]
    NotEmpty(PathBuf),
    #[error("another process is using {0:?}; stop it, or give --data-dir another place")]
    InUse(PathBuf),
    #[error(
        "the volume ignores case, so {0:?} and {1:?} would share their files; nothing was changed; \
         give --data-dir a place on a volume that tells case apart"
    )]
    IgnoresCase(String, String),
    #[error("cannot {action} {path:?}: {source}; check the path, its permissions and the volume")]
    Io { action: &'static str, path: PathBuf, source: io::Error },
}

type Result<T> = std::result::Result<T, StagingError>;

fn failed(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> StagingError {
    move |source| StagingError::Io { action, path: path.into(), source }
}

/// A directory's lock, which takes the lock's file away again if it brought it.
struct Lock {
    disk: Arc<dyn Disk>,
    new_file: Option<PathBuf>,
    _guard: Box<dyn Any + Send + Sync>,
}

impl Lock {
    fn take(disk: &Arc<dyn Disk>, dir: &Path) -> io::Result<Self> {
        let file = dir.join(LOCK);
        let found = disk.open(&file, OpenMode::Read).map(drop);
        let _guard = disk.lock(dir)?;
        let is_new = found.is_err_and(|error| error.kind() == ErrorKind::NotFound)
            && disk.open(&file, OpenMode::Read).is_ok();
        Ok(Self { disk: disk.clone(), new_file: is_new.then_some(file), _guard })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        self.new_file.iter().for_each(|file| _ = self.disk.remove_file(file));
    }
}

/// The place where a data directory is built. Dropping it removes what was not published.
pub struct Staging {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    data_dir: PathBuf,
    _lock: Lock,
}

impl Staging {
    /// Begins with an empty `topics` and `journal`. `data_dir` must be missing or empty.
    pub fn begin(disk: Arc<dyn Disk>, data_dir: &Path) -> Result<Self> {
        let make = |dir: &Path| create_dir_durably(&*disk, dir).map_err(failed("create", dir));
        let lock = |dir: &Path| {
            Lock::take(&disk, dir).map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => StagingError::InUse(data_dir.into()),
                _ => failed("lock", dir)(error),
            })
        };
        let (path, _lock) = match disk.list(data_dir).map_err(|error| error.kind()) {
            Err(ErrorKind::NotADirectory) => return Err(StagingError::NotEmpty(data_dir.into())),
            Err(ErrorKind::NotFound) => {
                let name =
                    [".".as_ref(), data_dir.file_name().unwrap_or_default(), SUFFIX.as_ref()];
                let path = data_dir.with_file_name(OsString::from_iter(name));
                make(&path)?;
                let lock = lock(&path)?;
                (path, lock)
            }
            _ => {
                let (path, lock) = (data_dir.join(SUFFIX), lock(data_dir)?);
                take_back(&*disk, data_dir, &path)?;
                if names(&*disk, data_dir)?.iter().any(|name| name != SUFFIX) {
                    return Err(StagingError::NotEmpty(data_dir.into()));
                }
                make(&path)?;
                (path, lock)
            }
        };
        let staging = Self { disk: disk.clone(), path, data_dir: data_dir.into(), _lock };
        clear_dir(&*disk, &staging.path, Some(LOCK)).map_err(failed("empty", &staging.path))?;
        make(&staging.topics())?;
        make(&staging.journal())?;
        Ok(staging)
    }

    /// What will be the data directory.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Its directory of partitions.
    pub fn topics(&self) -> PathBuf {
        self.path.join(TOPICS)
    }

    /// Its journal's directory.
    pub fn journal(&self) -> PathBuf {
        self.path.join(JOURNAL)
    }

    /// Refuses unless each of these names gets a directory of its own in [`Self::topics`].
    pub fn check_distinct<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> Result<()> {
        let mut seen = BTreeMap::new();
        let pair = names.into_iter().find_map(|name| {
            let other = seen.insert(name.to_ascii_lowercase(), name)?;
            (other != name).then(|| StagingError::IgnoresCase(other.into(), name.into()))
        });
        pair.filter(|_| ignores_case(&*self.disk, &self.topics())).map_or(Ok(()), Err)
    }

    /// Makes it the data directory. All that it contains must be durable by now.
    pub fn publish(&self) -> Result<()> {
        let (disk, data_dir) = (&*self.disk, &self.data_dir);
        if !self.path.starts_with(data_dir) {
            return move_durably(disk, &self.path, data_dir);
        }
        let mut names = names(disk, &self.path)?;
        names.sort_by_key(|name| (name != TOPICS, name == JOURNAL));
        names.iter().try_for_each(|it| move_durably(disk, &self.path.join(it), &data_dir.join(it)))
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        // What cannot be removed now is removed by the next run.
        if take_back(&*self.disk, &self.data_dir, &self.path).is_ok() {
            _ = remove_tree(&*self.disk, &self.path);
        }
    }
}

/// Undoes the moves out of `staging`, if the first was made and the last was not.
fn take_back(disk: &dyn Disk, data_dir: &Path, staging: &Path) -> Result<()> {
    let (moved, left) = (names(disk, data_dir)?, names(disk, staging)?);
    let has = |names: &[String], name: &str| names.iter().any(|it| it == name);
    let is_half_moved = has(&moved, TOPICS) && !has(&left, TOPICS);
    if !(is_half_moved && has(&left, JOURNAL) && !has(&moved, JOURNAL)) {
        return Ok(());
    }
    let mut ours = [CLUSTER_ID, TOPICS].into_iter().filter(|name| has(&moved, name));
    ours.try_for_each(|name| move_durably(disk, &data_dir.join(name), &staging.join(name)))
}

/// What is in a directory, apart from what a file system or a lock puts there.
fn names(disk: &dyn Disk, dir: &Path) -> Result<Vec<String>> {
    let entries = match disk.list(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        listed => listed.map_err(failed("list", dir))?,
    };
    let names = entries.into_iter().map(|entry| entry.name);
    Ok(names.filter(|name| name != "lost+found" && name != LOCK).collect())
}

fn move_durably(disk: &dyn Disk, from: &Path, to: &Path) -> Result<()> {
    disk.rename(from, to).map_err(failed("create", to))?;
    let mut parents = [to, from].into_iter().map(parent_of);
    parents.try_for_each(|dir| disk.sync_dir(dir).map_err(failed("sync", dir)))
}
