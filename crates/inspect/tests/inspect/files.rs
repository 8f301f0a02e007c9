//! Looking at, and spoiling, the files on a simulated disk.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use lowwater_broker::{Environment, Threads};
use lowwater_disk::{Disk, SimDisk, create_dir_durably, read_file, replace_file};
use lowwater_inspect::{Error, Repair, Report};

use crate::sim::{DATA, START};

/// Every name, with its bytes unless it is a directory.
pub type Tree = BTreeMap<PathBuf, Option<Bytes>>;

pub fn environment(disk: &SimDisk) -> Environment {
    let (disk, clock) = (Arc::new(disk.clone()), Arc::new(START));
    Environment { disk, clock, seed: 7, threads: Threads::Inline }
}

pub fn path(name: &str) -> PathBuf {
    Path::new(DATA).join(name)
}

pub fn tree(disk: &SimDisk) -> Tree {
    let (mut tree, mut dirs) = (Tree::new(), vec![PathBuf::from(DATA)]);
    while let Some(dir) = dirs.pop() {
        for entry in disk.list(&dir).unwrap() {
            let path = dir.join(entry.name);
            dirs.extend(entry.is_dir.then(|| path.clone()));
            let bytes = (!entry.is_dir).then(|| read_file(disk, &path).unwrap().into());
            tree.insert(path, bytes);
        }
    }
    tree
}

pub fn plant(tree: &Tree) -> SimDisk {
    let disk = SimDisk::new();
    for (path, bytes) in tree {
        match bytes {
            Some(bytes) => replace_file(&disk, path, bytes).unwrap(),
            None => create_dir_durably(&disk, path).unwrap(),
        }
    }
    disk
}

pub fn edit(disk: &SimDisk, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = read_file(disk, &path(name)).unwrap();
    change(&mut bytes);
    replace_file(disk, &path(name), &bytes).unwrap();
}

/// Also checks that nothing is written.
pub fn verify(disk: &SimDisk) -> Result<Report, Error> {
    let before = disk.operations();
    let report = lowwater_inspect::verify(&environment(disk), Path::new(DATA), &mut |_, _| {});
    assert_eq!(disk.operations(), before);
    report
}

pub fn faults(disk: &SimDisk) -> String {
    Vec::from_iter(verify(disk).unwrap().faults.iter().map(|it| it.to_string())).join("\n")
}

pub fn repair(disk: &SimDisk) -> Result<Option<PathBuf>, Error> {
    let before = disk.operations();
    let repair = Repair::plan(&environment(disk), Path::new(DATA), &mut |_, _| {})?;
    assert_eq!(disk.operations(), before, "planning changes nothing");
    repair.carry_out()
}
