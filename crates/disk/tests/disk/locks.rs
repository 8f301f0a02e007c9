//! Real locks. Another host is played by a handle that locks only the regular file, since that is
//! all that a network file system passes on.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use lowwater_disk::{Disk, RealDisk, Staging, StagingError};
use tempfile::tempdir;

fn lock_from_afar(dir: &Path) -> Option<File> {
    let file = File::options().append(true).create(true).open(dir.join("lock")).unwrap();
    file.try_lock().is_ok().then_some(file)
}

fn names(dir: &Path) -> Vec<String> {
    RealDisk.list(dir).unwrap().into_iter().map(|entry| entry.name).collect()
}

#[test]
fn hosts_keep_each_other_out() {
    let directory = tempdir().unwrap();
    let dir = directory.path();
    for lock in [RealDisk::lock, RealDisk::lock_to_read] {
        let other = lock_from_afar(dir).unwrap();
        assert_eq!(lock(&RealDisk, dir).unwrap_err().kind(), ErrorKind::WouldBlock);
        drop(other);
        let _guard = lock(&RealDisk, dir).unwrap();
        assert!(lock_from_afar(dir).is_none());
    }
}

#[test]
fn a_directory_is_locked_on_this_host_even_with_no_file_to_lock() {
    let directory = tempdir().unwrap();
    let dir = directory.path();
    let reader = RealDisk.lock_to_read(dir).unwrap();
    assert!(RealDisk.lock(dir).is_err() && names(dir).is_empty());
    drop(reader);

    fs::create_dir(dir.join("lock")).unwrap();
    let _writer = RealDisk.lock(dir).unwrap();
    assert_eq!(RealDisk.lock(dir).unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn a_directory_under_construction_keeps_other_hosts_out_and_leaves_no_file_if_it_is_given_up() {
    let directory = tempdir().unwrap();
    let (root, begin) = (directory.path(), |dir: &Path| Staging::begin(Arc::new(RealDisk), dir));
    let staging = begin(&root.join("new")).unwrap();
    assert!(lock_from_afar(staging.path()).is_none());
    drop(staging);
    let staging = begin(root).unwrap();
    assert!(lock_from_afar(root).is_none());
    drop(staging);
    fs::write(root.join("mine"), "").unwrap();
    assert!(matches!(begin(root), Err(StagingError::NotEmpty(_))));
    assert_eq!(names(root), ["mine"]);

    fs::remove_file(root.join("mine")).unwrap();
    let other = lock_from_afar(root).unwrap();
    assert!(matches!(begin(root), Err(StagingError::InUse(_))));
    drop(other);
    begin(root).unwrap().publish().unwrap();
    assert_eq!(names(root), ["journal", "lock", "topics"]);
}
